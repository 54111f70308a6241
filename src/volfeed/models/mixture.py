"""A mixture of lognormals with mean 1: the law of S / F at one expiry."""

import math
from dataclasses import dataclass
from functools import cached_property
from statistics import NormalDist

import numpy as np

from volfeed.market.arrays import Floats
from volfeed.models import black
from volfeed.models.jit import kernel
from volfeed.models.qp_solver import combine

_REACH = 7.5  # widths beyond which a component's option is worth its intrinsic value, to 1e-14
_AT_THE_MONEY = np.ones(1)
_STEPS = 32  # table entries a unit
_SLOPE_REACH = 6.5
_POINTS_PER_WIDTH = 2.0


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
        return float(self.quick_time_value(_AT_THE_MONEY)[0])

    @cached_property
    def atm_sd(self) -> float:
        chance = (1 + self.atm_value) / 2
        return math.inf if chance >= 1 else 2 * NormalDist().inv_cdf(chance)

    def time_value(self, x: Floats) -> Floats:
        """The out-of-the-money price, to full relative precision however far out."""
        side = np.where(x >= 1, 1.0, -1.0)[:, None]
        d2 = self._d2(x)
        legs = self.means * black.normal_cdf(side * (d2 + self.widths)) - x[
            :, None
        ] * black.normal_cdf(side * d2)
        return np.maximum(side * legs, 0.0) @ self.weights

    def quick_time_value(self, x: Floats) -> Floats:
        """The same, ten times faster, to 1e-13 of the forward."""
        return combine(self.weights, time_value_basis(x, self.means, self.widths))

    def density(self, x: Floats) -> Floats:
        density: Floats = black.normal_density(self._d2(x)) @ (self.weights / self.widths) / x
        return density

    def survival(self, x: Floats) -> Floats:
        """The probability of ending above x."""
        survival: Floats = black.normal_cdf(self._d2(x)) @ self.weights
        return survival

    def reach(self, widths: float) -> Floats:
        """The least and the most x within so many widths of any component."""
        edges = self.log_means + np.outer([-widths, widths], self.widths)
        return np.exp([edges.min(), edges.max()])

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
        terms = side * black.normal_cdf(side * d1) * growth + black.normal_density(d1) * self.widths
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
        own = self.weights, self.means, self.widths
        return _shortfalls(own, (floor.weights, floor.means, floor.widths), tolerance)

    def _d2(self, x: Floats) -> Floats:
        d2: Floats = (self.log_means - np.log(x)[:, None]) / self.widths - self.widths / 2
        return d2


def lognormal(sd: float) -> Mixture:
    return Mixture(np.ones(1), np.ones(1), np.array([sd]))


def _taylor_table() -> Floats:
    """Six Taylor coefficients of the normal distribution function at each table entry."""
    z = np.arange(-8 * _STEPS, 8 * _STEPS + 1) / _STEPS
    phi = black.normal_density(z)
    hermite = (np.ones_like(z), -z, z**2 - 1, 3 * z - z**3, z**4 - 6 * z**2 + 3)
    terms: list[Floats] = [
        np.array([math.erfc(-own / math.sqrt(2)) / 2 for own in z]),
        *(phi * h / math.factorial(n + 1) for n, h in enumerate(hermite)),
    ]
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
def _terms(first: tuple[Floats, Floats, Floats], less: tuple[Floats, Floats, Floats]) -> Floats:
    """One mixture less another: log-mean, signed weight, mean and width, by rising mean."""
    terms, count = np.empty((len(first[0]) + len(less[0]), 4)), 0
    i = j = 0
    while count < len(terms):
        if j == len(less[0]) or (i < len(first[0]) and first[1][i] < less[1][j]):
            weight, mean, width, i = first[0][i], first[1][i], first[2][i], i + 1
        else:
            weight, mean, width, j = -less[0][j], less[1][j], less[2][j], j + 1
        at = count
        while at and terms[at - 1, 2] > mean:  # only a blend is not in order already
            for column in range(4):
                terms[at, column] = terms[at - 1, column]
            at -= 1
        terms[at, 0], terms[at, 1], terms[at, 2], terms[at, 3] = math.log(mean), weight, mean, width
        count += 1
    return terms


@kernel
def _walk(terms: Floats) -> Floats:
    """Log-moneyness over the whole line, in steps finer than any component nearby."""
    k = end = 0.0
    for i in range(len(terms)):
        if terms[i, 1] < 0:
            reach = (_SLOPE_REACH + terms[i, 3] / 2) * terms[i, 3]
            k, end = min(k, terms[i, 0] - reach), max(end, terms[i, 0] + reach)
    points, count, passed = np.empty(16 * len(terms) + 400), 0, 0
    while count < len(points) and (count == 0 or points[count - 1] < end):
        points[count] = k
        count += 1
        while passed < len(terms) and terms[passed, 0] < k:
            passed += 1
        size = math.inf
        for i in range(max(passed - 3, 0), min(passed + 3, len(terms))):
            size = min(size, max(terms[i, 3], abs(terms[i, 0] - k) / 4))
        k += size / _POINTS_PER_WIDTH
    return points[:count]


@kernel
def _gap(k: float, terms: Floats) -> tuple[float, float]:
    """A signed mixture's time value at x = exp(k), and its slope in x."""
    x, side = math.exp(k), 1.0 if k >= 0 else -1.0
    value = slope = 0.0
    for i in range(len(terms)):
        weight, mean, width = terms[i, 1], terms[i, 2], terms[i, 3]
        distance = side * (terms[i, 0] - k)
        if abs(distance) <= (_REACH + width / 2) * width:
            exercise = _normal(distance / width - side * width / 2)
            value += weight * (mean * _normal(distance / width + side * width / 2) - x * exercise)
            slope -= weight * exercise
        elif distance > 0:
            value += weight * (mean - x)
            slope -= weight
    return side * value, side * slope


@kernel
def _shortfalls(
    first: tuple[Floats, Floats, Floats], less: tuple[Floats, Floats, Floats], tolerance: float
) -> Floats:
    """Find where the gap's slope turns upwards, and close in on each such minimum."""
    terms = _terms(first, less)
    points = _walk(terms)
    # The slope is the gap between the distribution functions: each component adds its own near
    # its mean, and its whole weight from there on.
    slopes, steps = np.zeros(len(points)), np.zeros(len(points) + 1)
    at = 0
    for i in range(len(terms)):
        weight, inverse = terms[i, 1], 1 / terms[i, 3]
        median, reach = terms[i, 0] - terms[i, 3] ** 2 / 2, _SLOPE_REACH * terms[i, 3]
        while at and points[at - 1] > median - reach:
            at -= 1
        while at < len(points) and points[at] <= median - reach:
            at += 1
        p = at
        while p < len(points) and points[p] < median + reach:
            slopes[p] += weight * _normal((points[p] - median) * inverse)
            p += 1
        steps[p] += weight
    found, count, passed = np.empty(len(terms)), 0, 0.0
    for p in range(len(points)):
        passed += steps[p]
        slopes[p] += passed
        if not (p and slopes[p - 1] < 0 <= slopes[p] and count < len(found)):
            continue
        low, high, low_slope, high_slope = points[p - 1], points[p], slopes[p - 1], slopes[p]
        least, where = 0.0, high
        for _ in range(8):
            middle = low + min(max(low_slope / (low_slope - high_slope), 0.1), 0.9) * (high - low)
            value, slope = _gap(middle, terms)
            if value < least:
                least, where = value, middle
            if value > 2 * max(-low_slope, high_slope) * (math.exp(high) - math.exp(low)):
                break
            if slope < 0:
                low, low_slope = middle, slope
            else:
                high, high_slope = middle, slope
        if least < -tolerance:
            found[count] = math.exp(where)
            count += 1
    return found[:count]
