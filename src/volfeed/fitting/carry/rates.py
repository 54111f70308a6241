"""Each expiry's interest rate: averaged over minutes, and pooled across expiries."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from volfeed.fitting.carry.implied_forward import Line
from volfeed.fitting.carry.inputs import CarryInputs
from volfeed.market.instants import DAY, SECOND
from volfeed.numerics.arrays import Floats
from volfeed.numerics.jit import inlined, kernel, span
from volfeed.numerics.linear_algebra import cholesky, divide

_RATE_LEVEL, _RATE_WALK = 0.05, 0.01  # prior scatter of the zero rate, and of its term structure
_SETTLEMENT_NOISE = 1e-4  # of a discount factor: cash moves a day or so after the fixing
_DAILY_MOVE = 1e-3
_RENEWAL = 60 * SECOND  # after which the quotes' errors are new ones
_JUMP = 4.0  # standard deviations


class Reading(NamedTuple):
    """What one expiry's pairs have said of its rate."""

    rate: float
    variance: float
    noise: float  # the variance of the last line alone
    time: int


def read_rates(
    earlier: Mapping[int, Reading], lines: Mapping[int, Line | None], inputs: CarryInputs
) -> dict[int, Reading]:
    """The `earlier` readings, each corrected by its new line."""
    readings = {expiry: own for expiry, own in earlier.items() if expiry > inputs.now}
    for expiry, line in lines.items():
        if line and line.discount > 0.01 and line.discount_error < math.inf:
            years = inputs.years(expiry)
            noise = (line.discount_error**2 + _SETTLEMENT_NOISE**2) / (line.discount * years) ** 2
            new = Reading(-math.log(line.discount) / years, noise, noise, inputs.now)
            readings[expiry] = _averaged(readings[expiry], new) if expiry in readings else new
    return readings


def pooled_rates(readings: Mapping[int, Reading], years: Floats, inputs: CarryInputs) -> Floats:
    """At these maturities. A short or thin expiry says little about its own rate."""
    if (given := inputs.given_rates(years)) is not None:
        return given
    if inputs.stock:
        return inputs.stock.rates(years)
    usual = inputs.default_rate
    if not readings:
        return np.full(len(years), usual)
    at, rates, noise = np.array(
        [(inputs.years(e), *own[:2]) for e, own in readings.items()]
    ).T.copy()
    return usual + _pooled(at, rates - usual, noise, years.copy())


def rate_error(readings: Mapping[int, Reading], inputs: CarryInputs) -> float:
    """How well the quotes tell the rate, where it is not given."""
    if inputs.settings.zero_rates or inputs.spec.premium != "cash":
        return 0.0
    if inputs.stock:
        return inputs.stock.rate_error
    return float((sum(1 / own.variance for own in readings.values()) + _RATE_LEVEL**-2) ** -0.5)


@kernel
def _pooled(at: Floats, rates: Floats, noise: Floats, years: Floats) -> Floats:
    """A Gaussian process in which the rate walks at random over the square root of time."""
    n, roots = len(at), np.sqrt(at)
    covariance, weights, unit = np.empty((n, n)), rates.copy(), np.empty(n)
    for i in range(n):
        for j in range(i + 1):
            covariance[i, j] = _covariance(roots[i], roots[j]) + noise[i] * (i == j)
    factor, surprised = cholesky(covariance), False
    divide(factor, weights)
    for i in range(n if n > 2 else 0):
        precision = 0.0  # of each rate, given all the others
        for j in range(i, n):
            total = 1.0 * (i == j)
            for k in span(i, j):
                total -= factor[j, k] * unit[k]
            unit[j] = total / factor[j, j]
            precision += unit[j] ** 2
        excess = weights[i] ** 2 / precision - 9
        covariance[i, i] += max(excess, 0.0) / precision
        surprised |= excess > 0
    if surprised:
        weights = rates.copy()
        divide(cholesky(covariance), weights)
    pooled = np.zeros(len(years))
    for k in range(len(years)):
        root, total = math.sqrt(years[k]), 0.0
        for i in range(n):
            total += _covariance(root, roots[i]) * weights[i]
        pooled[k] = min(max(total, -0.2), 0.6)
    return pooled


@inlined
def _covariance(root: float, other_root: float) -> float:
    return _RATE_LEVEL**2 + _RATE_WALK**2 * min(root, other_root)


def _averaged(old: Reading, new: Reading) -> Reading:
    """The same quotes seen again are no new evidence, but more or better ones are."""
    elapsed = new.time - old.time
    variance = old.variance + _DAILY_MOVE**2 * elapsed / DAY
    if (new.rate - old.rate) ** 2 > _JUMP**2 * (max(variance, old.noise) + new.noise):
        return new
    precision = min(elapsed / _RENEWAL, 1.0) / new.noise
    precision = max(precision, 1 / new.noise - 1 / variance)
    variance /= 1 + precision * variance
    return Reading(old.rate + precision * variance * (new.rate - old.rate), variance, *new[2:])
