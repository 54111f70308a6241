"""A mixture of lognormals with mean 1: the law of S / F at one expiry."""

from functools import cached_property
from typing import Self

import numpy as np

from volfeed.numerics.arrays import Floats
from volfeed.numerics.normal import normal_cdfs, normal_densities
from volfeed.pricing import components
from volfeed.pricing.components import LOG_MEAN, MEAN, WEIGHT, WIDTH

_FURTHEST = 300.0  # in the logarithm of a mean


class Mixture:
    """Component i has mean `means[i]` and standard deviation `widths[i]` in the logarithm."""

    def __init__(self, table: Floats) -> None:
        self.table = table  # as in `components`, and never changed

    @classmethod
    def of(cls, weights: Floats, means: Floats, widths: Floats) -> Self:
        columns = (np.array(column, float) for column in (weights, means, widths))
        weights, means, widths = columns
        if not (weights.ndim == 1 and weights.shape == means.shape == widths.shape):
            raise ValueError("a mixture needs as many means and widths as weights")
        return cls(components.components_of(weights, means, widths))

    @property
    def weights(self) -> Floats:
        return self.table[:, WEIGHT]

    @property
    def means(self) -> Floats:
        return self.table[:, MEAN]

    @property
    def widths(self) -> Floats:
        return self.table[:, WIDTH]

    @property
    def log_means(self) -> Floats:
        return self.table[:, LOG_MEAN]

    @cached_property
    def atm_sd(self) -> float:
        return components.atm_sd(self.table)

    def time_value(self, x: Floats) -> Floats:
        """The out-of-the-money price, to full relative precision however far out."""
        return components.exact_time_values(self.table, np.array(x, float))

    def quick_time_value(self, x: Floats) -> Floats:
        """The same, ten times faster, to 1e-10 of the forward."""
        return components.time_values(self.table, np.ascontiguousarray(x))

    def density(self, x: Floats) -> Floats:
        return normal_densities(self._d2(x)) @ (self.weights / self.widths) / x

    def survival(self, x: Floats) -> Floats:
        """The probability of ending above x."""
        return normal_cdfs(self._d2(x)) @ self.weights

    def probability(self, x: Floats) -> Floats:
        """Of ending below x."""
        return normal_cdfs(-self._d2(x)) @ self.weights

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
        logs = factor * (self.log_means - own / 2) + factor**2 * own / 2
        means = np.exp(np.clip(logs, -_FURTHEST, _FURTHEST))
        return Mixture.of(self.weights, means / (self.weights @ means), factor * self.widths)

    def scaling_slope(self, factor: float, x: Floats) -> Floats:
        """The derivative of `scaled(factor)`'s prices by the factor."""
        law, own = self.scaled(factor), self.widths**2
        growth = self.log_means - own / 2 + factor * own
        growth -= (law.weights * law.means) @ growth
        side = np.where(x >= 1, 1.0, -1.0)[:, None]
        d1 = law._d2(x) + law.widths
        terms = side * normal_cdfs(side * d1) * growth + normal_densities(d1) * self.widths
        return terms @ (law.weights * law.means)

    def diffused(self, variance: float) -> "Mixture":
        """The law after further lognormal noise of this variance."""
        return Mixture(components.diffused(self.table, variance))

    def blended(self, other: "Mixture", share: float) -> "Mixture":
        table = np.concatenate([self.table, other.table])
        table[:, WEIGHT] *= np.repeat([1 - share, share], [len(self.table), len(other.table)])
        return Mixture(table)

    def _d2(self, x: Floats) -> Floats:
        return (self.log_means - np.log(x)[:, None]) / self.widths - self.widths / 2


def lognormal(sd: float) -> Mixture:
    return Mixture.of(np.ones(1), np.ones(1), np.array([sd]))
