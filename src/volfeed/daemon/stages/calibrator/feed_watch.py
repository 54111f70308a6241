"""Whether a live feed is keeping up with the wall clock, in the hours when it should."""

import time
from typing import NamedTuple

import numpy as np

from volfeed.daemon.stages.calibrator.context import Context
from volfeed.daemon.stages.calibrator.engine_state import EngineState
from volfeed.market.instants import DAY, SECOND, to_iso
from volfeed.market.quotes import Batch, Kind
from volfeed.market.trading_hours import ALWAYS, Session
from volfeed.numerics.arrays import Codes, Records
from volfeed.store.writes import Writes

_HISTORY = 30 * DAY
_STEP_SECONDS = 1.0  # by which the clock must go back, for it to be a step
_NO_NIGHT = ", in the night session: set contract.night = [] if this feed has none"


class Condition(NamedTuple):
    """What a surface published now would say of its feed."""

    session: dict[str, str | None]
    fresh_at: float  # when its quotes were last known to hold, by the server's clock
    silent: bool = False
    late: frozenset[int] = frozenset()  # expiries whose newest quotes came too late
    lag: float | None = None

    @property
    def stale(self) -> bool:
        return self.silent or bool(self.late)


class FeedWatch:
    """Its times are seconds by the server's clock, and move with it when that steps back."""

    def __init__(self, context: Context, state: EngineState, earlier: "FeedWatch | None") -> None:
        """`earlier` is this worker's last watch on the underlying."""
        self._context, self._state, self._most = context, state, context.settings.stale_seconds
        self._clocks, stored = (context.store.now(), time.monotonic()), context.stored
        self.recorded = stored.get("recorded") == b"1"  # a file's quotes go by their own clock
        heard = float(stored.get("heard_at", 0))
        # When the last sound quote arrived, and the last of an option or a structure.
        self.heard_at, self._quoted_at = heard, float(stored.get("quoted_at", heard))
        if earlier and (earlier.heard_at == heard or "counted" not in stored):
            self.heard_at, self._quoted_at = earlier.heard_at, earlier._quoted_at
            self.recorded, self._clocks = earlier.recorded, earlier._clocks
        now = self._now()
        if self.heard_at > now + _STEP_SECONDS:  # so how long ago that was is unknown
            self._shift(now - self._most - self.heard_at)
        self._stamp = 0  # the book's time then
        self._lag: float | None = None
        self._changes_at: float | None = None
        self._late: dict[str, float] = {}  # the sources that lag beyond their delays

    @property
    def silence(self) -> float:
        """The seconds since a live feed was last heard, as of the last look at the clock."""
        return (
            0.0 if self.recorded or not self.heard_at else max(self._clocks[0] - self.heard_at, 0)
        )

    def resume(self) -> None:
        """Once the book is back."""
        self._stamp = self._state.engine.book.now
        self._late = self._state.monitored.staleness.lateness

    def is_ahead_of_clock(self) -> bool:
        """Whether the book holds times that are yet to come, and so would refuse each new quote."""
        engine = self._state.engine
        return (
            engine.book.now / SECOND > self._now() + engine.settings.filter.max_clock_ahead_seconds
        )

    def hear(self, batch: Batch, reasons: Codes, arrived: float) -> None:
        """Call it when a batch with sound quotes has gone into the book."""
        book, records = self._state.engine.book, batch.records
        arrived, stamp, self._stamp = min(arrived, self._now()), self._stamp, book.now
        history = self.recorded or self._is_history(arrived)
        if history and not self.recorded and book.now == stamp:
            return
        options = (reasons[: len(records)] == 0) & (records["kind"] <= Kind.PUT)
        quoting, self.heard_at = bool(options.any()), arrived
        if quoting or (batch.structures and self._quoted_at):
            self._quoted_at = arrived
        if history:
            self._late, self._lag = {}, None if self.recorded else arrived - book.now / SECOND
        elif quoting:
            times, sources = records["time"][options], records["source"][options]
            for number in np.bincount(sources).nonzero()[0].tolist():
                self._note_lag(batch.sources[number], int(times[sources == number].max()))

    def condition(self) -> Condition:
        return self._judge()[0]

    def review(self) -> Condition:
        """Raise and end the alerts of a silent or a late feed. A closed market has none."""
        monitored, (condition, now, heard) = self._state.monitored, self._judge()
        if self.recorded or not self.heard_at:
            return condition
        book, staleness = self._state.engine.book, monitored.staleness
        session = monitored.hours.session(now)
        # A delayed feed is as late with the open as with all else.
        delays = map(self._state.engine.settings.filter.delay_of, book.sources)
        opened, most = session.opens + int(min(delays, default=0) * SECOND), self._most * SECOND
        turns = session.opens, session.closes, heard + most, opened + most
        self._changes_at = self._clocks[0] + min(at - now for at in turns if at > now) / SECOND
        if (since := monitored.hours.due_since(heard, now)) is None:
            if condition.stale:
                monitored.rest(now)
            return condition
        if (silence := (now - max(since, opened)) / SECOND) > self._most:
            advice = _NO_NIGHT * (session.name == "night" and heard < session.opens)
            staleness.feed_silent(max(book.now or heard, session.opens), silence, advice)
        elif not condition.silent:
            staleness.feed_heard()
        late = condition.late and not condition.silent and now - opened > most
        staleness.feed_late(self._late if late else {}, now)
        return condition

    def seconds_until_change(self) -> float | None:
        """Until silence alone would change the last review's findings."""
        return None if self._changes_at is None else self._changes_at - self._clocks[0]

    def write(self, writes: Writes) -> None:
        writes.note(heard_at=self.heard_at, quoted_at=self._quoted_at, recorded=int(self.recorded))

    def _judge(self) -> tuple[Condition, int, int]:
        """With the market's time, now and when the feed was last heard."""
        book, hours, wall = self._state.engine.book, self._state.monitored.hours, self._now()
        if self.recorded:
            return Condition(_entry(hours.session(book.now), book.now), self.heard_at), 0, 0
        behind = self.heard_at - book.now / SECOND if self._is_history(self.heard_at) else 0.0
        now, heard = int((wall - behind) * SECOND), self.heard_at
        session = hours.session(now)
        # An index or a future that ticks on does not show that the options have opened.
        if self._quoted_at and (self._quoted_at - behind) * SECOND < session.opens:
            heard = self._quoted_at
        late, silent = self._late_expiries(), bool(heard) and wall - heard > self._most
        lag = max(self._late.values()) if late else self._lag
        fresh_at = heard - (lag or 0.0) * bool(late)
        condition = Condition(_entry(session, now), fresh_at, silent, late, lag)
        return condition, now, int((heard - behind) * SECOND)

    def _is_history(self, arrived: float) -> bool:
        """Quotes over a month old, on contracts that have since expired, are no late feed."""
        book, now = self._state.engine.book, arrived * SECOND
        return 0 < book.now < now - _HISTORY and any(0 < at < now for at in book.spans)

    def _note_lag(self, source: str, newest: int) -> None:
        book = self._state.engine.book
        most = self._most + self._state.engine.settings.filter.delay_of(source)
        if self.heard_at - newest / SECOND > most:  # unless it has sent newer ones before
            own = _options_in(book.rows) & (book.rows["source"] == book.sources.index(source))
            newest = int(book.rows["time"].max(initial=newest, where=own))
        self._lag = max(self.heard_at - newest / SECOND, 0.0)
        if self._lag > most:
            self._late = {n: lag for n, lag in self._late.items() if n in book.sources}
            self._late[source] = self._lag
        else:
            self._late.pop(source, None)

    def _late_expiries(self) -> frozenset[int]:
        """A late source does no harm where another has newer quotes."""
        engine, late = self._state.engine, set()
        book = engine.book
        for expiry in engine.solutions.keys() & book.spans.keys() if self._late else ():
            rows = book.rows[book.spans[expiry]]
            times = np.where(_options_in(rows), rows["time"], 0)
            if times.any() and book.sources[rows["source"][times.argmax()]] in self._late:
                late.add(expiry)
        return frozenset(late)

    def _now(self) -> float:
        before, self._clocks = self._clocks, (self._context.store.now(), time.monotonic())
        step = self._clocks[0] - before[0] - (self._clocks[1] - before[1])
        if step < -_STEP_SECONDS and self._clocks[0] < before[0]:
            self._shift(step)
        return self._clocks[0]

    def _shift(self, step: float) -> None:
        self.heard_at, self._quoted_at = (
            at and at + step for at in (self.heard_at, self._quoted_at)
        )
        self._context.writes.command("HINCRBYFLOAT", "state", "fitted_at", step)


def _options_in(rows: Records) -> Records:
    sound: Records = (rows["kind"] <= Kind.PUT) & (rows["reason"] == 0)
    return sound


def _entry(session: Session, now: int) -> dict[str, str | None]:
    """The session that is running, or else the next."""
    ends = (None, None) if session is ALWAYS else (to_iso(session.opens), to_iso(session.closes))
    state = "open" if session.opens <= now else "closed"
    return {"state": state, "name": session.name, "opens_at": ends[0], "closes_at": ends[1]}
