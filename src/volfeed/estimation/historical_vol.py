"""What daily closes say of volatility: one figure, two regimes by Hamilton's filter, and Heston."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from volfeed.errors import InputError
from volfeed.estimation.historical_heston import HestonEstimate, estimate_heston
from volfeed.numerics.arrays import Floats
from volfeed.numerics.jit import kernel
from volfeed.numerics.normal import normal_density

DAYS = 250  # of trading, a year
LEAST_CLOSES = 60


@dataclass(frozen=True)
class History:
    """Of daily log returns. Means and volatilities are annual; regime 1 is the calm one."""

    returns: int
    mean: float
    volatility: float
    mean1: float
    mean2: float
    sigma1: float
    sigma2: float
    p12: float  # the chance of switching, each day
    p21: float
    in_regime2: float  # the chance of that, at the last close
    log_likelihood: float  # of the two regimes
    heston: HestonEstimate = field(hash=False)


def estimate(closes: Floats) -> History:
    from scipy.optimize import minimize  # slow to import, and most fits do without
    from scipy.special import expit

    returns = np.diff(np.log(closes))
    if len(closes) < LEAST_CLOSES or not returns.std() > 1e-9:
        raise InputError(
            f"a history needs {LEAST_CLOSES} closes that vary; there are {len(closes)}"
        )
    scale = float(returns.std(ddof=1))

    def terms(point: Floats) -> tuple[Floats, Floats, Floats]:
        return scale * point[:2], scale * np.exp(point[2:4]), expit(point[4:])

    def cost(point: Floats) -> float:
        return -_filter(returns, *terms(point))[0] / len(returns)

    # The least volatility keeps a regime from collapsing onto a few equal returns.
    limits = [(-5, 5)] * 2 + [(-2.5, 3)] * 2 + [(-12, 12)] * 2
    ends = [
        minimize(
            cost,
            np.array([0, 0, -0.4, 0.5, stay, stay + 1]),
            bounds=limits,
            tol=1e-13,
        )
        for stay in (-4.5, -2.0)
    ]
    found = terms(min(ends, key=lambda end: end.fun).x)
    means, sds, switches = (pair[np.argsort(found[1])] for pair in found)
    likelihood, volatile = _filter(returns, means, sds, switches)
    root = math.sqrt(DAYS)
    figures = np.r_[returns.mean() * DAYS, scale * root, means * DAYS, sds * root, switches]
    fields: list[Any] = [*figures.tolist(), volatile, likelihood, estimate_heston(returns, DAYS)]
    return History(len(returns), *fields)


@kernel
def _filter(returns: Floats, means: Floats, sds: Floats, switches: Floats) -> tuple[float, float]:
    """The log-likelihood from the steady state, and the last chance of the second regime."""
    second, total = switches[0] / (switches[0] + switches[1]), 0.0
    for value in returns:
        second = second * (1 - switches[1]) + (1 - second) * switches[0]
        one = (1 - second) * normal_density((value - means[0]) / sds[0]) / sds[0]
        two = second * normal_density((value - means[1]) / sds[1]) / sds[1]
        second, total = two / (one + two + 1e-300), total + math.log(one + two + 1e-300)
    return total, second
