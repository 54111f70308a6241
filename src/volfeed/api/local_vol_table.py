"""Local volatility as a table, for engines that count whole days and look it up at points in time.

Dupire's volatility at an instant will not do for them: it changes with the hour, misses events and
soars in short far tails. So the table is calibrated. Each step has the volatility that takes the
prices reached so far to the surface's next ones, and so makes up what a cap held back before.
"""

import math
from collections.abc import Iterator, Mapping
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from volfeed.numerics.arrays import Floats
from volfeed.pricing import black
from volfeed.pricing.implied_vol import implied_sd
from volfeed.surface.surface import VolSurface, laws_of

_POINTS_A_SIDE, _REACH = 200, 10  # out to so many standard deviations of the last day
_FIRST_SHARE = 0.01  # of the first day's variance, which one flat step may take
_GROWTH = 1.1  # the most that a later step may multiply the total variance by
_INSTANT = 1e-6  # years: what happens within it is a jump
_NEGLIGIBLE = 1e-9  # of the forward: a price that no longer tells a volatility
# The bounds are multiples of the volatility at the money. The cap falls where QuantLib's mesh ends,
# some 5.6 standard deviations out: its edge turns a high variance there into a wrong drift.
_FLOOR, _CAPS, _CAP_SDS = 0.1, (2.5, 8.0, 8.0, 1.5), (-5.5, -4.5, 3.5, 4.5)


class Step(NamedTuple):
    start: float  # in days
    end: float
    strikes: Floats
    vols: Floats


class _Prices(NamedTuple):
    years: float
    sd: float  # total volatility at the money
    time_values: Floats  # at each moneyness x, over the forward and undiscounted


def local_vol_steps(surface: VolSurface, years: Mapping[int, float]) -> Iterator[Step]:
    """`years` has the surface's time that each day stands for, for some rising days after 0."""
    first, last = (_atm_sd(surface, at) for at in (min(years.values()), max(years.values())))
    places = np.arange(-_POINTS_A_SIDE, _POINTS_A_SIDE + 1) / _POINTS_A_SIDE
    x = np.exp(first / 2 * np.sinh(places * math.asinh(2 * _REACH * last / first)))
    begun, reached = 0, np.zeros(len(x))
    before = _Prices(0.0, 0.0, reached)
    for day, at in years.items():
        after = _prices(surface, x, at)
        way = [before, *_way(surface, x, before, after, _FIRST_SHARE * first**2)]
        # Variance comes evenly over these days, so that no hour of them is a bad sample.
        rises = np.maximum(np.diff([own.sd**2 for own in way]), 1e-4 * first**2)
        days = begun + (day - begun) * np.append(0.0, rises.cumsum()) / rises.sum()
        usual = max(rises.sum() / (day - begun), after.sd**2 / day)  # a day's variance
        for (start, end), (early, late) in zip(pairwise(days.tolist()), pairwise(way), strict=True):
            variances = _variances(x, reached, early, late, usual * (end - start))
            reached = _diffused(x, reached, variances)
            strikes = x[1:-1] * surface.forward((early.years + late.years) / 2)
            yield Step(start, end, strikes, np.sqrt(variances * 365 / (end - start)))
        begun, before = day, after


def _way(
    surface: VolSurface, x: Floats, early: _Prices, late: _Prices, least: float
) -> list[_Prices]:
    """Prices at small enough steps after `early`, up to `late`."""
    if late.sd**2 <= max(_GROWTH * early.sd**2, least):
        return [late]
    is_jump = late.years - early.years < _INSTANT
    years = (early.years + late.years) / 2
    middle = _halfway(x, early, late) if is_jump else _prices(surface, x, years)
    return _way(surface, x, early, middle, least) + _way(surface, x, middle, late, least)


def _halfway(x: Floats, early: _Prices, late: _Prices) -> _Prices:
    """Through a jump, by implied variance. The mean of the prices would have far fatter tails."""
    variances = []
    for own in (early, late):
        known = own.time_values > _NEGLIGIBLE
        sds = implied_sd(x[known], own.time_values[known])
        variances.append(np.interp(x, x[known], sds**2) if len(sds) else np.zeros(len(x)))
    values = black.time_value(x, np.sqrt(np.mean(variances, axis=0)))
    return _Prices(late.years, math.sqrt((early.sd**2 + late.sd**2) / 2), values)


def _variances(x: Floats, reached: Floats, early: _Prices, late: _Prices, usual: float) -> Floats:
    """Dupire's formula over one step, at the inner points: the local variance times its length."""
    inner = x[1:-1]
    if not early.sd:
        return np.full(len(inner), late.sd**2)
    bends = np.diff(np.diff((early.time_values + late.time_values) / 2) / np.diff(x)) + (inner == 1)
    densities = 2 * bends / (x[2:] - x[:-2])
    known = (late.time_values[1:-1] > _NEGLIGIBLE) & (densities > 0)
    rises = (late.time_values - reached)[1:-1]
    found = np.interp(inner, inner[known], 2 * rises[known] / (inner**2 * densities)[known])
    caps = np.interp(np.log(inner) / late.sd, _CAP_SDS, _CAPS)
    variances: Floats = np.clip(found, _FLOOR**2 * usual, caps**2 * usual)
    return variances


def _diffused(x: Floats, time_values: Floats, variances: Floats) -> Floats:
    """Dupire's forward equation, by implicit steps of two lengths whose first errors cancel."""
    from scipy.linalg import solve_banded  # slow to import, and `to_grid` does without

    def in_steps(count: int) -> Floats:
        weights = variances / count * x[1:-1] ** 2 / (x[2:] - x[:-2])
        below, above = weights / np.diff(x)[:-1], weights / np.diff(x)[1:]
        bands, kink = np.zeros((3, len(x))), np.zeros(len(x))
        bands[0, 2:], bands[1, 1:-1], bands[2, :-2] = -above, below + above, -below
        bands[1] += 1
        kink[1:-1] = weights * (x[1:-1] == 1)  # of the intrinsic value
        values = time_values
        for _ in range(count):
            values = solve_banded((1, 1), bands, values + kink)
        return values

    return 2 * in_steps(4) - in_steps(2)


def _atm_sd(surface: VolSurface, years: float) -> float:
    return surface.implied_vol(surface.forward(years), years) * math.sqrt(years)


def _prices(surface: VolSurface, x: Floats, years: float) -> _Prices:
    return _Prices(years, _atm_sd(surface, years), laws_of(surface).at(years).time_value(x))
