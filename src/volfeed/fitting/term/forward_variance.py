"""A Gaussian process for the logarithm of forward variance, on the volatility clock.

It reverts to a long-run level at a slow and a fast pace, wanders in the logarithm of time, and
scatters from day to day. Its sizes were chosen on real chains with their later expiries hidden.
"""

import math
from typing import NamedTuple

import numpy as np

from volfeed.numerics.arrays import Floats
from volfeed.numerics.jit import kernel
from volfeed.surface.error_bars import FRONT, day_scatter
from volfeed.surface.vol_clock import SCATTER

# Standard deviations: of the long-run level, if there is a prior for it and if there is none; of
# today's two gaps to it; of the wandering; and of any one stretch between two expiries.
_KNOWN, _UNKNOWN = 0.23, 2.0
_SLOW, _FAST = 0.25, 0.5
_WANDER, _OWN = 0.17, 0.03
_FAST_PACE = 24.0  # a year
_WANDER_SPAN = 4.0  # in the logarithm of the time, plus `FRONT`
_PREMIUM = 0.5  # today's forward variance usually lies so far under a known long-run level


class Prior(NamedTuple):
    kappa: float
    theta: float | None  # the long-run variance at the money, if anything is known of it


class Spans(NamedTuple):
    """Stretches of time, in years from now."""

    starts: Floats
    ends: Floats


class ForwardVariance:
    """Given readings over some spans, each with a `noise` variance. `level` is a rough one."""

    def __init__(self, prior: Prior, spans: Spans, noise: Floats, level: float) -> None:
        self._prior, self._level, self.spans = prior, prior.theta or level, spans
        self._mean = self._prior_mean(spans)
        own = noise + _own_variance(spans)
        covariance = self._covariance(spans, spans) + np.diag(own)
        self.precision: Floats = np.asarray(np.linalg.inv(covariance), float)
        self.used = np.ones(len(noise), bool)
        self.logs = self._mean  # the readings

    def allow_for(self, doubt: Floats) -> None:
        """One more error, of which each reading has so many standard deviations."""
        gain = self.precision @ doubt
        self.precision = self.precision - np.outer(gain, gain) / (1 + doubt @ gain)

    def leave_out(self, j: int) -> None:
        column = self.precision[:, j]
        self.precision = self.precision - np.outer(column, column) / column[j]
        self.precision[j] = self.precision[:, j] = 0.0
        self.used[j] = False

    def misfits(self, logs: Floats) -> Floats:
        """The chi-square of each row of other readings."""
        gaps = logs - self._mean
        squares: Floats = ((gaps @ self.precision) * gaps).sum(axis=-1)
        return squares

    def surprises(self) -> tuple[Floats, Floats]:
        """Each reading less what the others make of it, and that gap's standard deviation."""
        own = np.where(self.used, self.precision.diagonal(), 1.0)
        return self.precision @ (self.logs - self._mean) / own, own**-0.5

    def expected(self, spans: Spans) -> Floats:
        weights = self.precision @ (self.logs - self._mean)
        return self._prior_mean(spans) + self._covariance(spans, self.spans) @ weights

    def doubt(self, spans: Spans) -> Floats:
        """The covariance of readings that are yet to be made."""
        shared = self._covariance(spans, self.spans)
        left = self._covariance(spans, spans) - shared @ self.precision @ shared.T
        return left + np.diag(_own_variance(spans))

    def _prior_mean(self, spans: Spans) -> Floats:
        premium = _PREMIUM if self._prior.theta else 0.0
        mean: Floats = math.log(self._level) - premium * _loadings(*spans, self._prior.kappa)[0]
        return mean

    def _covariance(self, rows: Spans, columns: Spans) -> Floats:
        doubt = _KNOWN if self._prior.theta else _UNKNOWN
        return _covariance(*rows, *columns, self._prior.kappa, doubt)


@kernel
def _loadings(starts: Floats, ends: Floats, kappa: float) -> Floats:
    """Of each span: how much it has of the slow gap and of the fast one, and its place."""
    loadings = np.empty((3, len(starts)))
    for n in range(len(starts)):
        for row, pace in enumerate((kappa, _FAST_PACE)):
            length = pace * (ends[n] - starts[n])
            loadings[row, n] = math.exp(-pace * starts[n]) * -math.expm1(-length) / length
        loadings[2, n] = ((starts[n] + ends[n]) / 2 + FRONT) ** (1 / _WANDER_SPAN)
    return loadings


@kernel
def _covariance(
    starts: Floats, ends: Floats, other_starts: Floats, other_ends: Floats, kappa: float,
    doubt: float,
) -> Floats:  # fmt: skip
    rows, columns = _loadings(starts, ends, kappa), _loadings(other_starts, other_ends, kappa)
    covariance = np.empty((len(starts), len(other_starts)))
    for i in range(len(starts)):
        for j in range(len(other_starts)):
            near = min(rows[2, i], columns[2, j]) / max(rows[2, i], columns[2, j])
            gaps = _SLOW**2 * rows[0, i] * columns[0, j] + _FAST**2 * rows[1, i] * columns[1, j]
            covariance[i, j] = doubt**2 + gaps + _WANDER**2 * near
    return covariance


def _own_variance(spans: Spans) -> Floats:
    return day_scatter(SCATTER, spans.ends - spans.starts) + _OWN**2
