"""Heston's parameters from daily returns alone, by approximate maximum likelihood.

The variance is hidden, so a filter carries its mean and variance from close to close, and takes
its law to be a gamma, as the stationary law is. Each day's return is normal given that day's
average variance, over which the filter integrates. The model's covariances between the return,
that average and the closing variance are kept, and so a fall both reveals variance and adds to it.
"""

import math
from dataclasses import dataclass

import numpy as np

from volfeed.numerics.arrays import Floats
from volfeed.numerics.jit import kernel
from volfeed.pricing.heston import PARAMETERS

# A point is ln kappa, ln theta, ln xi, atanh rho and the mean return. Time is in days, and returns
# are in units of their own standard deviation, so one start and one box suit every market.
_START = np.array([math.log(0.03), 0.0, math.log(0.2), -0.3, 0.0])
_BOX = [(-8.0, -0.7), (-3.0, 3.0), (-6.0, 0.7), (-2.6, 2.6), (-1.0, 1.0)]
_NODES, _SPACING = 19, 0.6  # of the day's log variance, in its standard deviations
_LEAST_VARIANCE = 0.002
_BUMP = 1e-5


@dataclass(frozen=True)
class HestonEstimate:
    """By name, in a fit's units. `v0` is the variance at the last close."""

    params: dict[str, float]
    standard_errors: dict[str, float]
    log_likelihood: float


def estimate_heston(returns: Floats, days_a_year: int) -> HestonEstimate:
    from scipy.optimize import minimize  # slow to import, and most fits do without

    scale = float(returns.std())
    scaled = (returns - returns.mean()) / scale

    def cost(point: Floats) -> float:
        return -float(_filter(scaled, point)[0].mean())

    point = minimize(cost, _START, bounds=_BOX, tol=1e-8).x
    daily, variance, doubt = _filter(scaled, point)
    # The information is the outer product of each day's score. The ridge keeps the error of a
    # parameter on which nothing depends finite, and huge.
    scores = np.array([_filter(scaled, point + bump)[0] - daily for bump in _BUMP * np.eye(5)])
    information = scores @ scores.T / _BUMP**2 + 1e-6 * np.eye(5)
    errors = np.sqrt(np.linalg.inv(information).diagonal())

    (kappa, theta, xi), rho = np.exp(point[:3]), math.tanh(point[3])
    units = np.array([days_a_year * scale**power for power in (2, 0, 2, 1)] + [1.0])
    values = units * [variance, kappa, theta, xi, rho]
    spreads = units * [math.sqrt(doubt), *(errors[:4] * [kappa, theta, xi, 1 - rho**2])]
    return HestonEstimate(
        dict(zip(PARAMETERS, values.tolist(), strict=True)),
        dict(zip(PARAMETERS, spreads.tolist(), strict=True)),
        float(daily.sum()) - len(returns) * math.log(scale),
    )


@kernel
def _filter(returns: Floats, point: Floats) -> tuple[Floats, float, float]:
    """Each day's log-likelihood, from the steady state; and the last variance's mean and variance.

    `day` is the day's average variance, and `close` the variance at its end.
    """
    kappa, theta, xi = math.exp(point[0]), math.exp(point[1]), math.exp(point[2])
    rho, drift = math.tanh(point[3]), point[4]
    # What is left of the opening variance in `close` and in `day`. The next two say the same of a
    # shock at any time of the day, on average.
    to_close = math.exp(-kappa)
    to_day = shock_close = (1 - to_close) / kappa
    shock_day = (1 - to_day) / kappa
    both = (1 - to_close * to_close) / (2 * kappa)

    daily = np.empty(len(returns))
    mean, doubt = theta, xi * xi * theta / (2 * kappa)
    for n in range(len(returns)):
        day, close = theta + to_day * (mean - theta), theta + to_close * (mean - theta)
        noise = xi * xi * day
        var_day = to_day * to_day * doubt + noise * (1 - 2 * to_day + both) / (kappa * kappa)
        var_close = to_close * to_close * doubt + noise * both
        shared = to_day * to_close * doubt + noise * (to_day - both) / kappa
        # Regress the return on `day`, and `close` on `day` and on the rest of the return.
        skew, carried = rho * xi * day * shock_day / var_day, shared / var_day
        var_rest = day - skew * skew * var_day
        leverage = (rho * xi * day * shock_close - skew * shared) / var_rest
        unexplained = var_close - carried * shared - leverage * leverage * var_rest

        shape = day * day / var_day
        step = _SPACING / math.sqrt(shape + 0.25)
        mass, total, first, second = 0.0, 1e-300, 0.0, 0.0
        for node in range(_NODES):
            log_ratio = (node - _NODES // 2) * step
            ratio = math.exp(log_ratio)
            prior = math.exp(shape * (log_ratio - ratio + 1))
            if not node:  # it stands for all that lies below it too
                prior /= 1 - math.exp(-shape * step)
            rest = returns[n] - drift - skew * day * (ratio - 1)
            spread = var_rest * ratio + _LEAST_VARIANCE
            weight = prior * math.exp(-rest * rest / (2 * spread)) / math.sqrt(spread)
            after = close + carried * day * (ratio - 1) + leverage * rest
            mass, total = mass + prior, total + weight
            first += weight * after
            second += weight * (after * after + unexplained * ratio)
        daily[n] = math.log(total / mass / math.sqrt(2 * math.pi))
        mean = first / total
        doubt = max(second / total - mean * mean, 0.0)
        mean = (mean + math.sqrt(mean * mean + 4 * _LEAST_VARIANCE**2)) / 2  # smoothly above 0
    return daily, mean, doubt
