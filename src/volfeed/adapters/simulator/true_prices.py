"""The simulated market's true prices, from a law that none of the fitted models contains.

The log return is a scaled logit of a beta variable: the skew-logistic law of a pure-jump additive
process, with exponential tails.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import betainc, betaln, expit, polygamma

from volfeed.numerics.arrays import Bools, Floats

_RIGHT_TAIL = 3.0
_REVERSION_YEARS = 0.4


class Regime(NamedTuple):
    short_vol: float
    long_vol: float
    left_tail: float  # the smaller, the steeper the skew


def unit_prices(regime: Regime, x: Floats, years: Floats, is_call: Bools) -> Floats:
    """Undiscounted prices over the forward, at moneyness x = K / F."""
    a, b = regime.left_tail, _RIGHT_TAIL
    early = -np.expm1(-years / _REVERSION_YEARS) * _REVERSION_YEARS
    variance = regime.short_vol**2 * early + regime.long_vol**2 * (years - early)
    scale = np.sqrt(variance) / math.sqrt(polygamma(1, a) + polygamma(1, b))
    logit = (np.log(x) + betaln(a + scale, b - scale) - betaln(a, b)) / scale
    below, above = expit(logit), expit(-logit)
    put = x * betainc(a, b, below) - betainc(a + scale, b - scale, below)
    call = betainc(b - scale, a + scale, above) - x * betainc(b, a, above)
    prices: Floats = np.maximum(np.where(is_call, call, put), 0.0)
    return prices
