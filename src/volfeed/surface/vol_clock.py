"""Volatility time: how variance is shared out over sessions, nights, closed days and events."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from volfeed.market.instants import SECOND, YEAR
from volfeed.numerics.arrays import Floats, Ints
from volfeed.numerics.jit import kernel

SCATTER = 0.2  # the usual one, of a day's log variance about its neighbours'

_MOST_IN_EVENTS = 0.98  # of a variance

Tables = tuple[int, Ints, Floats, Floats]  # a clock as kernels take it


class Event(NamedTuple):
    """A jump at a known instant, or one that was found to lie between two."""

    name: str | None
    after: int
    until: int
    variance: float  # at the money; NaN if no expiry shows it
    error: float  # of the variance

    @property
    def found(self) -> bool:
        return self.after < self.until


@dataclass(frozen=True, eq=False)
class VolClock:
    """Times are calendar years from `now`. With no knots and no events it is the calendar."""

    now: int
    knots: Ints = field(default_factory=lambda: np.zeros(0, np.int64))  # seconds since the epoch
    readings: Floats = field(default_factory=lambda: np.zeros(0))  # in years, at each knot
    events: tuple[Event, ...] = ()
    # By expiry: the rise of log forward variance over the time since the expiry before.
    tilts: Mapping[int, float] = field(default_factory=dict)
    scatter: float = SCATTER

    @property
    def is_calendar(self) -> bool:
        return not (len(self.knots) or self.events)

    def at(self, now: int) -> "VolClock":
        """The same clock at another moment."""
        if now == self.now:
            return self
        return VolClock(now, self.knots, self.readings, self.events, self.tilts, self.scatter)

    def elapsed(self, years: Floats) -> Floats:
        """The years on this clock, which leave events out. Past its knots it keeps the calendar."""
        return _elapsed(self._tables, years)

    def event_variance(self, years: Floats) -> Floats:
        """Of the events before then. A found one is spread over the time in which it may fall."""
        return _event_variance(self._tables, years)

    def without_events(self, years: Floats, variances: Floats) -> Floats:
        """What is left of the total variances to these times."""
        return np.maximum(variances - self.event_variance(years), (1 - _MOST_IN_EVENTS) * variances)

    def spent(self, passed: float, years: Floats, variances: Floats) -> Floats:
        """The share of the total variances to these times that goes as so many years pass.

        A found event is kept whole until its last moment: the quotes will tell when it has gone.
        """
        return _spent(self._tables, passed, years, variances)

    def share(self, start: float, years: float, end: float, rise: float, tilt: float) -> float:
        """How much of a `rise` in total variance, from one expiry to the next, has come by then."""
        return _share(self._tables, np.array([start, years, end]), rise, tilt)

    def added(self, start: float, years: float, variance: float) -> float:
        """What a total `variance` to the `start` grows by until then, at its own rate."""
        times = np.array([start, years])
        (first, last), (before, after) = self.elapsed(times), self.event_variance(times)
        rate = max(variance - before, (1 - _MOST_IN_EVENTS) * variance) / first
        return float(rate * (last - first) + after - before)

    @cached_property
    def pending(self) -> Floats:
        """Of each measured event that is yet to pass: its two times, its variance and error."""
        rows = [
            ((own.after - self.now) / YEAR, (own.until - self.now) / YEAR, own.variance, own.error)
            for own in self.events
            if own.variance > 0 and own.until >= self.now + own.found
        ]
        return np.array(rows, float).reshape(-1, 4)

    @cached_property
    def _tables(self) -> Tables:
        return self.now, self.knots, self.readings, self.pending


@kernel
def _reading(tables: Tables, years: float) -> float:
    now, knots, readings, _ = tables
    if not len(knots):
        return years
    low, high = 0, len(knots)
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (
            (middle, high) if knots[middle] * SECOND - now <= years * YEAR else (low, middle)
        )
    pace = 1.0
    if high < len(knots):
        pace = (readings[high] - readings[low]) * (YEAR / SECOND) / (knots[high] - knots[low])
    return float(readings[low] + pace * (years - (knots[low] * SECOND - now) / YEAR))


@kernel
def _elapsed(tables: Tables, years: Floats) -> Floats:
    elapsed, start = np.empty(len(years)), _reading(tables, 0.0)
    for n in range(len(years)):
        elapsed[n] = _reading(tables, years[n]) - start
    return elapsed


@kernel
def _event_variance(tables: Tables, years: Floats) -> Floats:
    totals, events = np.zeros(len(years)), tables[3]
    for e in range(len(events)):
        after, until, variance = max(events[e, 0], 0.0), events[e, 1], events[e, 2]
        for n in range(len(years)):
            if after < years[n] <= until:
                start = _reading(tables, after)
                part = (_reading(tables, years[n]) - start) / (_reading(tables, until) - start)
                totals[n] += variance * part
            elif years[n] > until:
                totals[n] += variance
    return totals


@kernel
def _spent(tables: Tables, passed: float, years: Floats, variances: Floats) -> Floats:
    shares, events = _elapsed(tables, years), tables[3]
    step = _reading(tables, passed) - _reading(tables, 0.0)
    for n in range(len(years)):
        ahead = gone = 0.0
        for e in range(len(events)):
            # A found event lies within the expiry that shows it. One at a fixing comes after it.
            until, found = events[e, 1], events[e, 0] < events[e, 1]
            if years[n] > until or (found and years[n] == until):
                ahead += events[e, 2]
                gone += events[e, 2] * (passed > until or (found and passed == until))
        lumps = min(ahead / variances[n], _MOST_IN_EVENTS)
        shares[n] = (1 - lumps) * step / shares[n] + (lumps * gone / ahead if ahead else 0.0)
    return shares


@kernel
def _share(tables: Tables, times: Floats, rise: float, tilt: float) -> float:
    elapsed, events = _elapsed(tables, times), _event_variance(tables, times)
    share = (elapsed[1] - elapsed[0]) / (elapsed[2] - elapsed[0])
    if abs(tilt) > 1e-9:
        share = math.expm1(tilt * share) / math.expm1(tilt)
    if events[2] > events[0] and rise > 0:
        lumps = min((events[2] - events[0]) / rise, _MOST_IN_EVENTS)
        share += lumps * ((events[1] - events[0]) / (events[2] - events[0]) - share)
    return float(share)
