"""What a source's trading hours mean for its connection."""

from collections.abc import Iterable

from volfeed.adapters.context import SpecOf
from volfeed.adapters.live.backoff import LONGEST_PAUSE, pause_after
from volfeed.config.venues import LiveSource
from volfeed.market.instants import SECOND
from volfeed.market.trading_hours import TradingHours

_PAUSE_WHILE_CLOSED = 600.0
_BEFORE_THE_OPEN = 120.0  # seconds, from which a connection should be up
_LONG_REST = 7200.0  # seconds, which a connection may not have outlived


class Schedule:
    """`now` is the wall clock's instant, and `silence` the seconds since the source last quoted."""

    def __init__(self, source: LiveSource, spec_of: SpecOf) -> None:
        self._source, self._spec_of = source, spec_of
        self._hours: dict[str, TradingHours] = {}

    def add(self, underlyings: Iterable[str], now: int) -> None:
        """A calendar takes a second to load, so call this away from the connection's thread."""
        for name in set(underlyings) - self._hours.keys():
            # A stock has its hours only from its market, which the source may know.
            spec = self._spec_of(name, self._source.market_of(name))
            hours = TradingHours(spec, self._source.sessions)
            hours.session(now)
            self._hours = self._hours | {name: hours}

    def owed_for(self, now: int, silence: float) -> float | None:
        """The seconds for which any of its markets has been open with no quote. None if closed."""
        if not self._hours:
            return silence
        last = now - int(silence * SECOND)
        dues = (hours.due_since(last, now) for hours in self._hours.values())
        return max(((now - since) / SECOND for since in dues if since is not None), default=None)

    def is_resting(self, now: int, silence: float) -> bool:
        """Whether its markets are closed, and it is not quoting outside their hours."""
        if self.owed_for(now, silence) is not None:
            return False
        last = now - int(silence * SECOND)
        closed = any(hours.closed_since(last, now) for hours in self._hours.values())
        return closed or silence > self._source.silence_seconds

    def opens(self, now: int) -> int:
        """When the first of its markets next opens, or has opened."""
        return min((hours.session(now).opens for hours in self._hours.values()), default=0)

    def pause(self, now: int, failures: int) -> float:
        """Before connecting again. A closed venue is seldom tried."""
        wait = (self.opens(now) - now) / SECOND - _BEFORE_THE_OPEN
        return pause_after(failures, min(max(wait, LONGEST_PAUSE), _PAUSE_WHILE_CLOSED))

    def wants_renewal(self, now: int, idle: float) -> bool:
        """Shortly before an open, of a connection that has long been idle."""
        return idle > _LONG_REST and 0 < self.opens(now) - now < _BEFORE_THE_OPEN * SECOND
