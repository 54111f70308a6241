"""What an event that passes, or is newly found, may do to the gauges without being drift."""

import math
from collections.abc import Sequence

from volfeed.market.instants import SECOND
from volfeed.surface.vol_clock import Event

_SETTLING = 900 * SECOND  # for the quotes to take an event in


class EventWatch:
    def __init__(self) -> None:
        self._seen: dict[int, float] | None = None  # each event's variance, by its last moment
        self._changed, self._since = 0.0, 0

    @property
    def settling(self) -> bool:
        return self._changed > 0

    def follow(self, events: Sequence[Event], now: int) -> bool:
        """Whether the quotes have just had their time to settle after a change."""
        ahead = {own.until: own.variance for own in events if own.variance >= 0}
        if self._seen is not None:
            gone = sum(size for at, size in self._seen.items() if at not in ahead)
            new = sum(e.variance for e in events if e.found and e.until not in self._seen)
            if gone + new > 0:
                self._changed, self._since = self._changed + gone + new, now
        self._seen = ahead
        settled = self.settling and now - self._since >= _SETTLING
        self._changed *= not settled
        return settled

    def allowance(self, vol: float, years: float) -> float:
        """What the changed events are worth in a volatility to that maturity."""
        return math.sqrt(vol**2 + self._changed / years) - vol
