"""Black's formula at moneyness x = K / F and total volatility sd = sigma sqrt(T)."""

import math

import numpy as np

from volfeed.numerics.arrays import Bools, Floats
from volfeed.numerics.jit import kernel

ROOT_TWO_PI = float(np.sqrt(2 * np.pi))


def normal_density(z: Floats) -> Floats:
    return np.exp(-0.5 * z * z) / ROOT_TWO_PI


def normal_cdf(z: Floats) -> Floats:
    """As scipy's `ndtr`, whose import takes longer than a whole fit."""
    return _normal_cdf(np.array(z, float).ravel()).reshape(np.shape(z))


@kernel
def _normal_cdf(z: Floats) -> Floats:
    for i in range(len(z)):
        z[i] = math.erfc(-z[i] * math.sqrt(0.5)) / 2
    return z


def intrinsic(x: Floats, is_call: Bools | bool) -> Floats:
    return np.maximum(np.where(is_call, 1 - x, x - 1), 0.0)


def time_value(x: Floats, sd: Floats | float) -> Floats:
    """The out-of-the-money option's price, which is either option's price above intrinsic."""
    low, high = np.minimum(x, 1.0), np.maximum(x, 1.0)
    d1 = np.log(low / high) / sd + sd / 2
    value: Floats = low * normal_cdf(d1) - high * normal_cdf(d1 - sd)
    return value


def vega(x: Floats, sd: Floats | float) -> Floats:
    """The price's derivative by sd."""
    return normal_density(sd / 2 - np.log(x) / sd)
