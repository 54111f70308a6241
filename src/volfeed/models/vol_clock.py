"""Volatility time: how variance is shared out over sessions, nights, closed days and events."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from volfeed.market.arrays import Floats, Ints
from volfeed.market.instants import SECOND, YEAR

_FOR_EVER = 128.0  # years
_MOST_IN_EVENTS = 0.98  # of a variance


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
    scatter: float = 0.2  # of one day's log variance about its neighbours'

    @property
    def is_calendar(self) -> bool:
        return not (len(self.knots) or self.events)

    def elapsed(self, years: Any) -> Any:
        """The years on this clock, which leave events out. Past its knots it keeps the calendar."""
        return np.interp(years, *self._from_now) if len(self.knots) else years

    def event_variance(self, years: Any) -> Any:
        """Of the events before then. A found one is spread over the time in which it may fall."""
        total = 0.0 * years
        for after, until, variance, _ in self.pending:
            if after < until:
                start, end = self.elapsed(max(after, 0.0)), self.elapsed(until)
                total += variance * np.clip((self.elapsed(years) - start) / (end - start), 0, 1)
            else:
                total += variance * (years > until)
        return total

    def without_events(self, years: Any, variance: Any) -> Any:
        """What is left of a total variance to that time."""
        return np.maximum(variance - self.event_variance(years), (1 - _MOST_IN_EVENTS) * variance)

    def spent(self, passed: float, years: Any, variance: Any) -> Any:
        """The share of the total variances to these times that goes as so many years pass.

        A found event is kept whole until its last moment: the quotes will tell when it has gone.
        """
        steady = self.elapsed(passed) / self.elapsed(years)
        if not self.pending:
            return steady
        ahead = sum(size * _within(after, until, years) for after, until, size, _ in self.pending)
        gone = sum(size * _within(after, until, passed) for after, until, size, _ in self.pending)
        lumps = np.minimum(ahead / variance, _MOST_IN_EVENTS)
        return (1 - lumps) * steady + lumps * gone / np.maximum(ahead, 1e-300)

    def share(self, start: float, years: float, end: float, rise: float, tilt: float) -> float:
        """How much of a `rise` in total variance, from one expiry to the next, has come by then."""
        first, middle, last = (self.elapsed(at) for at in (start, years, end))
        share = float((middle - first) / (last - first))
        if abs(tilt) > 1e-9:
            share = math.expm1(tilt * share) / math.expm1(tilt)
        first, middle, last = (self.event_variance(at) for at in (start, years, end))
        if last > first and rise > 0:
            lumps = min((last - first) / rise, _MOST_IN_EVENTS)
            share += float(lumps * ((middle - first) / (last - first) - share))
        return share

    @cached_property
    def pending(self) -> list[tuple[float, float, float, float]]:
        """Of each measured event that is yet to pass: its two times, its variance and error."""
        return [
            ((own.after - self.now) / YEAR, (own.until - self.now) / YEAR, own.variance, own.error)
            for own in self.events
            if own.variance > 0 and own.until >= self.now + own.found
        ]

    @cached_property
    def _from_now(self) -> tuple[Floats, Floats]:
        times = (self.knots * SECOND - self.now) / YEAR
        times = np.append(times, times[-1] + _FOR_EVER)
        readings = np.append(self.readings, self.readings[-1] + _FOR_EVER)
        ahead = times > 0
        since = readings[ahead] - np.interp(0.0, times, readings)
        return np.append(0.0, times[ahead]), np.append(0.0, since)


def _within(after: float, until: float, years: Any) -> Any:
    """A found event lies within the expiry that shows it; one at a fixing's instant comes after."""
    return years >= until if after < until else years > until
