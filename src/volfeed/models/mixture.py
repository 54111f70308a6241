"""A mixture of lognormals with mean 1: the law of S / F at one expiry."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtr, ndtri

from volfeed.market.arrays import Floats
from volfeed.models import black
from volfeed.models.compiled import kernel
from volfeed.models.quadratic import combine

_REACH = 7.5  # widths beyond which a component's option is worth its intrinsic value, to 1e-14
_STEPS = 32  # table entries a unit
_POINTS_PER_WIDTH = 2.5


@dataclass(frozen=True, eq=False)
class Mixture:
    """Component i has mean `means[i]` and standard deviation `widths[i]` in the logarithm."""

    weights: Floats
    means: Floats
    widths: Floats

    @cached_property
    def log_means(self) -> Floats:
        return np.log(self.means)

    @cached_property
    def atm_value(self) -> float:
        return float(self.quick_time_value(np.ones(1))[0])

    @cached_property
    def atm_sd(self) -> float:
        return float(2 * ndtri((1 + self.atm_value) / 2))

    def time_value(self, x: Floats) -> Floats:
        """The out-of-the-money price, to full relative precision however far out."""
        side = np.where(x >= 1, 1.0, -1.0)[:, None]
        d2 = self._d2(x)
        legs = self.means * ndtr(side * (d2 + self.widths)) - x[:, None] * ndtr(side * d2)
        return np.maximum(side * legs, 0.0) @ self.weights

    def quick_time_value(self, x: Floats) -> Floats:
        """The same, ten times faster, to 1e-13 of the forward."""
        return combine(self.weights, time_value_basis(x, self.means, self.widths))

    def density(self, x: Floats) -> Floats:
        density: Floats = black.normal_density(self._d2(x)) @ (self.weights / self.widths) / x
        return density

    def survival(self, x: Floats) -> Floats:
        """The probability of ending above x."""
        survival: Floats = ndtr(self._d2(x)) @ self.weights
        return survival

    def log_moments(self) -> tuple[float, float, float, float]:
        """Mean, variance, skewness and kurtosis of ln(S / F)."""
        own = self.widths**2
        centres = self.log_means - own / 2
        mean = float(self.weights @ centres)
        gap = centres - mean
        variance = float(self.weights @ (gap**2 + own))
        third = float(self.weights @ (gap**3 + 3 * gap * own))
        fourth = float(self.weights @ (gap**4 + 6 * gap**2 * own + 3 * own**2))
        return mean, variance, third / variance**1.5, fourth / variance**2

    def scaled(self, factor: float) -> "Mixture":
        """The law of S ** factor, brought back to mean 1. Its prices rise with the factor."""
        own = self.widths**2
        means = np.exp(factor * (self.log_means - own / 2) + factor**2 * own / 2)
        return Mixture(self.weights, means / (self.weights @ means), factor * self.widths)

    def scaling_slope(self, factor: float, x: Floats) -> Floats:
        """The derivative of `scaled(factor)`'s prices by the factor."""
        law, own = self.scaled(factor), self.widths**2
        growth = self.log_means - own / 2 + factor * own
        growth -= (law.weights * law.means) @ growth
        side = np.where(x >= 1, 1.0, -1.0)[:, None]
        d1 = law._d2(x) + law.widths
        terms = side * ndtr(side * d1) * growth + black.normal_density(d1) * self.widths
        slope: Floats = terms @ (law.weights * law.means)
        return slope

    def diffused(self, variance: float) -> "Mixture":
        """The law after further lognormal noise of this variance."""
        return Mixture(self.weights, self.means, np.sqrt(self.widths**2 + variance))

    def blended(self, other: "Mixture", share: float) -> "Mixture":
        return Mixture(
            np.concatenate([(1 - share) * self.weights, share * other.weights]),
            np.concatenate([self.means, other.means]),
            np.concatenate([self.widths, other.widths]),
        )

    def shortfalls(self, floor: "Mixture", tolerance: float) -> Floats:
        """Each x at which this price is locally furthest below `floor`'s, by over `tolerance`."""
        return _shortfalls(
            np.concatenate([self.weights, -floor.weights]),
            np.concatenate([self.means, floor.means]),
            np.concatenate([self.widths, floor.widths]),
            tolerance,
        )

    def _d2(self, x: Floats) -> Floats:
        d2: Floats = (self.log_means - np.log(x)[:, None]) / self.widths - self.widths / 2
        return d2


def lognormal(sd: float) -> Mixture:
    return Mixture(np.ones(1), np.ones(1), np.array([sd]))


def _taylor_table() -> Floats:
    """Six Taylor coefficients of the normal distribution function at each table entry."""
    z = np.arange(-8 * _STEPS, 8 * _STEPS + 1) / _STEPS
    phi = black.normal_density(z)
    hermite = (1, -z, z**2 - 1, 3 * z - z**3, z**4 - 6 * z**2 + 3)
    terms = [ndtr(z), *(phi * h / math.factorial(n + 1) for n, h in enumerate(hermite))]
    return np.ascontiguousarray(np.array(terms).T)


_TABLE = _taylor_table()


@kernel
def _normal(z: float) -> float:
    z = min(max(z, -8.0), 8.0)
    entry = np.uint64((z + 8.0) * _STEPS + 0.5)
    h = z + 8.0 - entry / _STEPS
    c = _TABLE
    tail = c[entry, 3] + h * (c[entry, 4] + h * c[entry, 5])
    return float(c[entry, 0] + h * (c[entry, 1] + h * (c[entry, 2] + h * tail)))


@kernel
def time_value_basis(x: Floats, means: Floats, widths: Floats) -> Floats:
    """Each component's price (rows) of the put below x = 1, or the call above (columns)."""
    basis = np.empty((len(means), len(x)))
    log_x = np.empty(len(x))
    for row in range(len(x)):
        log_x[row] = log_x[row - 1] if row and x[row] == x[row - 1] else math.log(x[row])
    for i in range(len(means)):
        mean, log_mean, half, inverse = means[i], math.log(means[i]), widths[i] / 2, 1 / widths[i]
        for row in range(len(x)):
            side = 1.0 if x[row] >= 1 else -1.0
            z = (log_mean - log_x[row]) * inverse
            if abs(z) > _REACH + half:
                basis[i, row] = max(side * (mean - x[row]), 0.0)
            elif row and x[row] == x[row - 1]:
                basis[i, row] = basis[i, row - 1]
            else:
                above, below = _normal(side * (z + half)), _normal(side * (z - half))
                basis[i, row] = max(side * (mean * above - x[row] * below), 0.0)
    return basis


@kernel
def _gap(k: float, terms: Floats) -> tuple[float, float, float]:
    """A signed mixture's time value at x = exp(k), its slope in x, and the local feature size."""
    x = math.exp(k)
    side = 1.0 if k >= 0 else -1.0
    value, slope, size = 0.0, 0.0, 1e300
    for i in range(len(terms)):
        weight, mean, width = terms[i, 0], terms[i, 1], terms[i, 2]
        distance = terms[i, 3] - k
        z = distance * terms[i, 4]
        size = min(size, max(width, abs(distance) / 4))
        if abs(z) <= _REACH + width / 2:
            exercise = _normal(side * (z - width / 2))
            value += weight * (mean * _normal(side * (z + width / 2)) - x * exercise)
            slope -= weight * exercise
        elif side * z > 0:
            value += weight * (mean - x)
            slope -= weight
    return side * value, side * slope, size


@kernel
def _shortfalls(weights: Floats, means: Floats, widths: Floats, tolerance: float) -> Floats:
    """Walk the whole line in steps finer than any component, and find each local minimum exactly."""
    terms = np.empty((len(means), 5))
    k, end = 0.0, 0.0
    for i in range(len(means)):
        terms[i, 0], terms[i, 1], terms[i, 2] = weights[i], means[i], widths[i]
        terms[i, 3], terms[i, 4] = math.log(means[i]), 1 / widths[i]
        if weights[i] < 0:
            reach = (_REACH + widths[i] / 2) * widths[i]
            k, end = min(k, terms[i, 3] - reach), max(end, terms[i, 3] + reach)
    found = np.empty(len(means))
    count = 0
    _, slope, size = _gap(k, terms)
    while k < end and count < len(found):
        low, low_slope = k, slope
        k += size / _POINTS_PER_WIDTH
        _, slope, size = _gap(k, terms)
        if low_slope < 0 <= slope:
            high, high_slope, least, where = k, slope, 0.0, k
            for _ in range(6):
                share = min(max(low_slope / (low_slope - high_slope), 0.1), 0.9)
                middle = low + share * (high - low)
                value, middle_slope, _ = _gap(middle, terms)
                if value < least:
                    least, where = value, middle
                if middle_slope < 0:
                    low, low_slope = middle, middle_slope
                else:
                    high, high_slope = middle, middle_slope
            if least < -tolerance:
                found[count] = math.exp(where)
                count += 1
    return found[:count]
