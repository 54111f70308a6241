"""Reading the clock, the events and the long end from the variances at the money."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from volfeed.config.calibration import CalibrationSettings
from volfeed.fitting.term import events
from volfeed.fitting.term.clock_weights import Timetable, default_weights
from volfeed.fitting.term.forward_variance import ForwardVariance, Prior, Spans
from volfeed.market.contracts import ContractSpec
from volfeed.market.instants import DAY, SECOND, YEAR, to_instant
from volfeed.numerics.arrays import Floats, Ints
from volfeed.surface.vol_clock import SCATTER, Event, VolClock

USUAL_KAPPA = 2.0

_REST, _MOVE = 30 * SECOND, 0.02  # it is read again after so long, or such a move in a volatility
_LEAST_RISE = 0.02  # of an expiry's own mean rate
_TRENDING = 6  # expiries, in fewer of which a trend cannot be told from scatter
_MOST_TILT = 1.5
_USUAL = 8  # readings: what the usual scatter weighs against a chain's own
_CELLS = 4  # into which the forecast cuts each stretch
_MOST_EVENTS = 64  # the next so many of those configured


class Levels(NamedTuple):
    """Of each expiry that has a volatility of its own."""

    expiries: Ints
    sds: Floats
    errors: Floats  # of their logarithms


class Forecast(NamedTuple):
    """To each of some later times, at the money."""

    steady: Floats  # the variance that is added, without events
    errors: Floats  # of that
    lumps: Floats  # the events'
    tilts: Floats


class TermFit:
    def __init__(self, spec: ContractSpec, settings: CalibrationSettings) -> None:
        given, vol = settings.heston.prior | settings.heston.frozen, spec.long_run_vol
        self.prior = Prior(given.get("kappa", USUAL_KAPPA), given.get("theta", vol and vol**2))
        self._spec, self._weights = spec, default_weights(spec)
        named = {to_instant(own.time): own.name for own in settings.events}
        self._configured = [Event(named[at], at, at, math.nan, math.nan) for at in sorted(named)]
        self.found: list[tuple[int, int]] = []  # the stretches that held an event when last read
        self._read: tuple[Levels, VolClock, ForwardVariance] | None = None
        self._usual: VolClock | None = None
        self.count = 0  # of the times that it has been read

    def clock(self, now: int) -> VolClock:
        """Return the clock as last read, or else the usual one."""
        return self._read[1].at(now) if self._read else self.usual_clock(now)

    def usual_clock(self, now: int) -> VolClock:
        """Return the clock with the default weights, which depends on no earlier quotes."""
        if not now:  # no quote has come, and the holidays of 1970 would take a second to find
            return VolClock(now)
        if not (self._usual and 0 <= now - self._usual.now < DAY):
            knots = Timetable(self._spec, now).knots(default_weights(self._spec))
            self._usual = VolClock(now, *knots)
        return self._usual.at(now)

    def follow(self, now: int, levels: Levels) -> None:
        """Read the term structure again, if it may have changed."""
        if self._read:
            last, clock, _ = self._read
            if (
                0 <= now - clock.now < _REST
                and not (clock.events and clock.events[0].until < now)
                and np.array_equal(last.expiries, levels.expiries)
                and abs(levels.sds / last.sds - 1).max() < _MOVE
            ):
                return
        self._read, self.count = (levels, *self._fitted(now, levels)), self.count + 1

    def forecast(self, expiries: Sequence[int]) -> Forecast:
        """From the first of these to each of the others."""
        assert self._read is not None
        _, clock, model = self._read
        times = (np.array(expiries) - clock.now) / YEAR
        cuts = np.append(np.linspace(times[:-1], times[1:], _CELLS, False).T, times[-1])
        cells = Spans(cuts[:-1], cuts[1:])
        logs = model.expected(cells)
        parts = np.exp(logs) * np.diff(clock.elapsed(cuts))
        sums = parts * (np.arange(len(parts)) < _CELLS * np.arange(1, len(times))[:, None])
        errors = np.sqrt(((sums @ model.doubt(cells)) * sums).sum(axis=1))
        errors *= _scatter(model) / SCATTER
        tilts = (logs[_CELLS - 1 :: _CELLS] - logs[::_CELLS]) * _CELLS / (_CELLS - 1)
        lumps = clock.event_variance(times)
        return Forecast(sums.sum(axis=1), errors, lumps[1:] - lumps[0], tilts)

    def _fitted(self, now: int, levels: Levels) -> tuple[VolClock, ForwardVariance]:
        expiries, variances = levels.expiries, levels.sds**2
        times = np.append(0.0, (expiries - now) / YEAR)
        spans, timetable = Spans(times[:-1], times[1:]), Timetable(self._spec, now)
        parts = timetable.parts(times)
        lengths = timetable.lengths(parts, self._weights)
        least = _LEAST_RISE * variances * lengths / lengths.cumsum()
        rises = np.maximum(np.diff(variances, prepend=0.0), least)
        errors = (2 * levels.errors * variances) ** 2
        noise = (errors + np.append(0.0, errors[:-1])) / rises**2
        model = ForwardVariance(self.prior, spans, noise, variances[-1] / times[-1])
        if self._spec.per_expiry:  # the step from one expiry to the next then tells nothing
            return VolClock(now, *timetable.knots(self._weights)), model

        ahead = [own for own in self._configured if own.until >= now][:_MOST_EVENTS]
        places = expiries.searchsorted([own.until for own in ahead], "right")
        for j in np.unique(places[places < len(rises)]).tolist():
            if np.count_nonzero(model.used) > 1:
                model.leave_out(j)
        measurable = ~model.used[np.minimum(places, len(rises) - 1)]

        # An event that is taken for a weekend would spoil the weights, so they are checked.
        weights = timetable.refined(self._weights, parts, rises, model)
        if weights is None:
            model.allow_for(timetable.doubt(parts, self._weights))
        model.logs = np.log(rises / timetable.lengths(parts, weights or self._weights))
        found = sorted(events.find(model, rises, self._suspects(now, expiries, model.logs)))
        if found and weights and weights.closed_day != self._weights.closed_day:
            weights = timetable.refined(weights, parts, rises, model) or weights
            model.logs = np.log(rises / timetable.lengths(parts, weights))
        self._weights = weights or self._weights

        bounds = [now, *expiries.tolist()]
        self.found = [(bounds[j], bounds[j + 1]) for j in found]
        ahead += [Event(None, *own, math.nan, math.nan) for own in self.found]
        places = np.append(np.where(measurable, places, len(rises)), found).astype(np.int64)
        sized = events.measure(ahead, places, model, rises, noise) if ahead else []
        clock = VolClock(
            now,
            *timetable.knots(self._weights),
            tuple(sorted(sized, key=lambda own: own.until)),
            dict(zip(bounds[1:], _tilts(model), strict=False)),
            round(_scatter(model), 4),
        )
        return clock, model

    def _suspects(self, now: int, expiries: Ints, logs: Floats) -> set[int]:
        """Where a new expiry has cut a stretch in two, the busier part."""
        suspects = set()
        for after, until in self.found:
            first = int(expiries.searchsorted(after, "right"))
            own = logs[first : int(expiries.searchsorted(until)) + 1]
            if until > now and len(own):
                suspects.add(first + int(own.argmax()))
        return suspects


def _tilts(model: ForwardVariance) -> list[float]:
    starts, ends = model.spans
    if len(starts) < _TRENDING:
        return []
    middles = (starts + ends) / 2
    halves = model.expected(Spans(np.append(starts, middles), np.append(middles, ends)))
    tilts = np.clip(2 * (halves[len(starts) :] - halves[: len(starts)]), -_MOST_TILT, _MOST_TILT)
    rounded: list[float] = tilts.round(4).tolist()
    return rounded


def _scatter(model: ForwardVariance) -> float:
    """A chain that the model suits well gets narrower error bars, and an odd one wider."""
    squares, count = model.misfits(model.logs), np.count_nonzero(model.used)
    return SCATTER * math.sqrt((squares + _USUAL) / (count + _USUAL))
