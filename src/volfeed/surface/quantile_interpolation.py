"""The law between two expiries: each quantile is a weighted mean of the two laws' own.

One law's prices lie above another's exactly when its integrated quantiles lie below, so prices rise
with the weight at every strike, and each law on the way is a true one. Blending the two laws'
prices would keep that order too, but it fattens the tails: between flat smiles at one and three
months, by 1.5 points of volatility at 1.5 standard deviations.
"""

import math
from dataclasses import dataclass

import numpy as np

from volfeed.numerics.arrays import Floats
from volfeed.numerics.jit import kernel
from volfeed.numerics.normal import EXACT, normal_cdf, normal_density
from volfeed.pricing.components import LOG_MEAN, MEAN, WEIGHT, WIDTH
from volfeed.pricing.mixture import Mixture

_TAIL, _PRICE, _MASS = range(3)
_TINY = 1e-300


@dataclass(frozen=True, eq=False)
class QuantileBlend:
    early: Mixture
    late: Mixture
    share: float  # the later law's weight

    def time_value(self, x: Floats) -> Floats:
        value: Floats = self.terms(x)[0]
        return value

    def density(self, x: Floats) -> Floats:
        density: Floats = self.terms(x)[1]
        return density

    def probability(self, x: Floats) -> Floats:
        """Of ending below x."""
        below: Floats = self.terms(x)[3]
        return below

    def terms(self, x: Floats) -> Floats:
        """The time value, the density, the price's derivative by the share, and the probability."""
        early, late = self.early, self.late
        return _terms(x, early.table, late.table, self.share, early.atm_sd, late.atm_sd)

    def reach(self, widths: float) -> Floats:
        return (1 - self.share) * self.early.reach(widths) + self.share * self.late.reach(widths)

    def log_moments(self) -> tuple[float, float, float, float]:
        scale = self.early.atm_sd
        first, last = np.arcsinh(np.log(self.reach(7)) / scale)
        k = scale * np.sinh(np.linspace(first, last, 801))
        mass = self.density(np.exp(k)) * np.exp(k) * np.hypot(k, scale)
        mean = float(np.average(k, weights=mass))
        second, third, fourth = (
            float(np.average((k - mean) ** n, weights=mass)) for n in (2, 3, 4)
        )
        return mean, second, third / second**1.5, fourth / second**2


@kernel
def _at(law: Floats, strike: float, side: float, priced: bool) -> tuple[float, float, float]:
    """The chance of ending beyond the strike, the option's price, and the density of the log."""
    k, tail, asset, mass = math.log(strike), 0.0, 0.0, 0.0
    for i in range(len(law)):
        weight, mean, width = law[i, WEIGHT], law[i, MEAN], law[i, WIDTH]
        z = side * (k - law[i, LOG_MEAN] + width**2 / 2) / width
        if z < -9 - width:
            tail, asset = tail + weight, asset + weight * mean
        elif z < 38:
            tail += weight * normal_cdf(-z, EXACT)
            mass += weight * normal_density(z) / width
            if priced:
                asset += weight * mean * normal_cdf(side * width - z, EXACT)
    return tail, max(side * (asset - strike * tail), 0.0), mass


@kernel
def _terms(
    x: Floats, early: Floats, late: Floats, share: float, early_sd: float, late_sd: float
) -> Floats:
    """Find the two strikes that average to x and are the same quantile, by a guarded Newton.

    The price is the least over all such splits of x, so it hardly feels an error in the split.
    """
    terms = np.empty((4, len(x)))
    for n in range(len(x)):
        side = 1.0 if x[n] >= 1 else -1.0
        apart = math.log(x[n]) * (late_sd - early_sd) / (early_sd + share * (late_sd - early_sd))
        apart, low, high, stride = min(max(apart, -50.0), 50.0), -200.0, 200.0, late_sd
        for turn in range(200):
            part = 1 / (1 + share / (1 - share) * math.exp(apart))  # of x, from the early law
            first = x[n] * part / (1 - share)
            a, b = _at(early, first, side, False), _at(late, first * math.exp(apart), side, False)
            gap = side * math.log((a[_TAIL] + _TINY) / (b[_TAIL] + _TINY))
            if abs(gap) < 1e-9 or high - low < 1e-13:
                break
            low, high = (low, apart) if gap > 0 else (apart, high)
            slope = (1 - part) * a[_MASS] / (a[_TAIL] + _TINY) + part * b[_MASS] / (
                b[_TAIL] + _TINY
            )
            apart -= min(max(gap / (slope + _TINY), -stride), stride)
            # Between two lumps of a density, Newton's steps can go back and forth for ever.
            trusted = low < apart < high and (turn < 20 or turn % 2)
            apart, stride = apart if trusted else (low + high) / 2, 2 * stride
        first = x[n] / (1 - share + share * math.exp(apart))
        second = first * math.exp(apart)
        a, b = _at(early, first, side, True), _at(late, second, side, True)
        terms[0, n] = (1 - share) * a[_PRICE] + share * b[_PRICE]
        terms[1, n] = 1 / ((1 - share) * first / a[_MASS] + share * second / b[_MASS])
        terms[2, n] = b[_PRICE] - a[_PRICE] + side * (a[_TAIL] + b[_TAIL]) / 2 * (second - first)
        terms[3, n] = a[_TAIL] if side < 0 else 1 - a[_TAIL]
    return terms
