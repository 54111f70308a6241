"""Each expiry's interest rate: averaged over minutes, and pooled across expiries."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from volfeed.calibration.carry.implied_forward import Line
from volfeed.calibration.carry.inputs import CarryInputs
from volfeed.market.arrays import Floats
from volfeed.market.instants import DAY, SECOND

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
    if inputs.spec.premium == "futures-style":
        return np.zeros(len(years))
    if inputs.settings.zero_rates:
        return inputs.configured_rates(years)
    if not readings:
        return np.zeros(len(years))
    at, rates, noise = np.array([(inputs.years(e), *own[:2]) for e, own in readings.items()]).T
    # A Gaussian process in which the rate walks at random over the square root of time.
    own, between = (
        _RATE_LEVEL**2 + _RATE_WALK**2 * np.minimum.outer(np.sqrt(times), np.sqrt(at))
        for times in (at, years)
    )
    inverse = np.linalg.inv(own + np.diag(noise))
    weights, precision = inverse @ rates, np.diag(inverse)
    surprise = weights**2 / precision  # of each rate, given all the others
    if surprise.max() > 9 and len(at) > 2:
        doubt = np.maximum(surprise - 9, 0.0) / precision
        weights = np.linalg.solve(own + np.diag(noise + doubt), rates)
    pooled: Floats = np.clip(between @ weights, -0.2, 0.6)
    return pooled


def _averaged(old: Reading, new: Reading) -> Reading:
    """The same quotes seen again are no new evidence, but more or better ones are."""
    elapsed = new.time - old.time
    variance = old.variance + _DAILY_MOVE**2 * elapsed / DAY
    if (new.rate - old.rate) ** 2 > _JUMP**2 * (max(variance, old.noise) + new.noise):
        return new
    precision = min(elapsed / _RENEWAL, 1.0) / new.noise
    precision = max(precision, 1 / new.noise - 1 / variance)
    gain = precision * variance / (1 + precision * variance)
    return Reading(old.rate + gain * (new.rate - old.rate), variance * (1 - gain), *new[2:])
