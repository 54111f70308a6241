"""Underlyings under local volatility, as they are and as each greek moves them."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import timedelta
from functools import cache
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from volfeed.errors import InputError
from volfeed.market.instants import to_instant
from volfeed.numerics.arrays import Floats
from volfeed.surface.surface import VolSurface, laws_of, level_of
from volfeed.valuation import marginals
from volfeed.valuation.estimates import Estimate, by_spot, with_errors
from volfeed.valuation.local_vol import LocalVol, knots_for, motion_variances

_SPOT_BUMP = 0.1  # standard deviations to the horizon
_VOL_BUMP, _RATE_BUMP = 0.01, 0.0025
_FIRST_KNOT = 1 / 50  # of the time to the horizon, so that a bump stays well within the first law
_TOUCH = 1e-12  # so that a fixing on a barrier reaches it, however it was rounded
_IN_PLAY = 2.0  # normal scores, within which a barrier may well be met
_NEAR, _NEAREST = 4.0, 0.015  # deviations at the money, and a log move, within which a date's is

Name = tuple[str, *tuple[int, ...]]  # what is moved, and of which underlyings
BASE, RATE, HISTORICAL = ("base",), ("rate",), ("historical",)


class Underlying(NamedTuple):
    surface: VolSurface
    initial: float  # levels are logarithms over it
    years: Floats  # from now to its own fixing at each step
    quanto: float = 0.0  # the exchange rate's volatility, times its correlation with this
    closed: bool = False  # its present level is its fixing at the first step

    @property
    def fixing(self) -> float | None:
        return math.log(level_of(self.surface) / self.initial) if self.closed else None


@dataclass(frozen=True, eq=False)
class Track:
    """One underlying's log level over its initial one, as a function of its motion."""

    model: LocalVol
    forwards: Floats  # by step
    drifts: Floats  # of the motion, in each step
    fixing: float | None = None  # at the first step, if it is known

    def logs(self, step: int, places: Floats) -> Floats:
        return self.log_levels(step, self.model.logs(step, places))

    def log_levels(self, step: int, over_forward: Floats) -> Floats:
        if step == 0 and self.fixing is not None:
            return np.full(len(over_forward), self.fixing + _TOUCH)
        logs: Floats = over_forward + self.forwards[step]
        return logs

    def places(self, step: int, logs: Floats) -> Floats:
        """From which on it is at or above these levels."""
        if step == 0 and self.fixing is not None:
            return np.where(self.fixing + _TOUCH >= logs, -math.inf, math.inf)
        return self.model.places(step, logs - self.forwards[step])


class Scenario(NamedTuple):
    tracks: tuple[Track, ...]
    starts: tuple[float, ...]  # of the motions
    rate: float = 0.0  # added to the discount rate


class Scenarios:
    """`dates` are the steps on which something may be paid. `barriers` has a row for each step,
    with the log levels at which the payoff jumps."""

    def __init__(
        self, underlyings: Sequence[Underlying], correlation: Floats, dates: Sequence[int],
        barriers: Floats,
    ) -> None:  # fmt: skip
        self.underlyings, self.correlation = underlyings, correlation
        years = np.array([own.years for own in underlyings])
        self.times, laws = years.max(axis=0), [laws_of(own.surface) for own in underlyings]
        law = cache(lambda n, step: marginals.of_law(laws[n].at(float(years[n][step]))))
        forwards = [_forwards(own) for own in underlyings]

        def in_play(n: int, step: int) -> bool:
            if step == 0 and underlyings[n].closed:
                return False
            scores = -_IN_PLAY, _IN_PLAY, -0.5, 0.5
            low, high, left, right = np.interp(scores, marginals.SCORES, law(n, step))
            logs, near = barriers[step] - forwards[n][step], _NEAR * (right - left) + _NEAREST
            return bool(np.any((low < logs) & (logs < high) | (abs(logs) < near) & (step in dates)))

        # The horizon is the first step at which the payoff may well jump.
        steps, everyone = knots_for(self.times, dates, 0.0), range(len(underlyings))
        self.horizon = next((s for s in steps if any(in_play(n, s) for n in everyone)), dates[-1])
        self.variances = motion_variances(laws, years)
        totals = self.variances.cumsum()
        earliest = self.times[np.searchsorted(totals, _FIRST_KNOT * totals[self.horizon])]
        self.knots = knots_for(self.times, dates, earliest)
        self._marginals = [[law(n, step) for step in self.knots] for n in everyone]
        self.bump = _SPOT_BUMP * math.sqrt(totals[self.horizon])
        # An exchange rate's variance goes by the calendar from knot to knot.
        paces = np.diff(self.times[self.knots], prepend=0) / np.diff(totals[self.knots], prepend=0)
        shared = self.variances * np.repeat(np.sqrt(paces), np.diff(self.knots, prepend=-1))
        tracks = (
            Track(self._model(self._marginals[n]), forwards[n], -own.quanto * shared, own.fixing)
            for n, own in enumerate(underlyings)
        )
        self.base = Scenario(tuple(tracks), (0.0,) * len(underlyings))

    def for_greeks(self) -> dict[Name, Scenario]:
        base, everyone = self.base, range(len(self.underlyings))
        found: dict[Name, Scenario] = {BASE: base}
        for moved in (*combinations(everyone, 1), *combinations(everyone, 2)):
            for name, way in (("down", -1), ("up", 1)):
                starts = tuple(way * self.bump * (n in moved) for n in everyone)
                found[name, *moved] = base._replace(starts=starts)
        for n, own in enumerate(self.underlyings):
            rises = _VOL_BUMP * np.sqrt(own.years[self.knots])
            tracks, laws = list(base.tracks), map(marginals.widened, self._marginals[n], rises)
            tracks[n] = replace(tracks[n], model=self._model(laws))
            found["vega", n] = base._replace(tracks=tuple(tracks))
        dearer = (replace(t, forwards=t.forwards + _RATE_BUMP * self.times) for t in base.tracks)
        return found | {RATE: base._replace(tracks=tuple(dearer), rate=_RATE_BUMP)}

    def at_vols(self, vols: Sequence[float]) -> Scenario:
        """With a constant volatility for each underlying."""
        tracks = []
        for track, own, vol in zip(self.base.tracks, self.underlyings, vols, strict=True):
            laws = map(marginals.lognormal, vol * np.sqrt(own.years[self.knots]))
            tracks.append(replace(track, model=self._model(laws)))
        return self.base._replace(tracks=tuple(tracks))

    def report(self, values: Mapping[Name, Estimate]) -> dict[str, Any]:
        """From the values of the scenarios `for_greeks`."""
        value, greeks, moves = values[BASE], {}, []
        names = [own.surface.underlying for own in self.underlyings]
        for n, (own, track) in enumerate(zip(self.underlyings, self.base.tracks, strict=True)):
            logs = track.model.start(np.array([-self.bump, self.bump]))
            moves.append(level_of(own.surface) * np.expm1(logs))
            found = by_spot(value, values["down", n], values["up", n], moves[n])
            greeks[names[n]] = with_errors(
                found | {"vega": (values["vega", n] - value) / _VOL_BUMP}
            )
        crossed = {}
        for a, b in combinations(range(len(names)), 2):
            twists = (values[w, a, b] - values[w, a] - values[w, b] + value for w in ("down", "up"))
            gamma = np.sum([*twists], axis=0) / (moves[a] @ moves[b])
            crossed[f"{names[a]}/{names[b]}"] = with_errors({"gamma": gamma})
        return (
            with_errors({"price": value})
            | {"greeks": greeks, "cross_gammas": crossed}
            | with_errors({"rho": (values[RATE] - value) / _RATE_BUMP})
        )

    def _model(self, laws: Iterable[Floats]) -> LocalVol:
        return LocalVol(self.variances, self.knots, laws)


def newest_time(surfaces: Sequence[VolSurface]) -> int:
    """The time at which they are valued together."""
    newest = max(surface.as_of for surface in surfaces)
    if newest - min(surface.as_of for surface in surfaces) > timedelta(days=5):
        days = ", ".join(f"{s.underlying} {s.as_of:%Y-%m-%d}" for s in surfaces)
        raise InputError(f"the surfaces must be within 5 days of each other, not {days}")
    return to_instant(newest)


def _forwards(own: Underlying) -> Floats:
    logs: Floats = np.log([*map(own.surface.forward, own.years.tolist())]) - math.log(own.initial)
    return logs
