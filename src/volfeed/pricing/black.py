"""Black's formula, undiscounted, at the total volatility sd = sigma sqrt(T).

With z = ln(F / K) / sd, Black's d1 and d2 are z + sd / 2 and z - sd / 2. `side` is 1 for a call
and -1 for a put, and x is the moneyness K / F.
"""

import math

import numpy as np

from volfeed.numerics.arrays import Bools, Floats
from volfeed.numerics.jit import inlined, kernel
from volfeed.numerics.normal import EXACT, normal_cdf, normal_densities, normal_density


@inlined
def black_legs(z: float, sd: float, side: float, precision: int) -> tuple[float, float]:
    """Return the weights of the forward and of the strike: N(side d1) and N(side d2)."""
    return normal_cdf(side * (z + sd / 2), precision), normal_cdf(side * (z - sd / 2), precision)


@inlined
def black_price(
    forward: float, strike: float, z: float, sd: float, side: float, precision: int
) -> float:
    asset, cash = black_legs(z, sd, side, precision)
    return side * (forward * asset - strike * cash)


@inlined
def one_time_value(x: float, log_x: float, sd: float) -> float:
    """Price the out-of-the-money option, in units of the forward."""
    return black_price(1.0, x, -log_x / sd, sd, 1.0 if log_x >= 0 else -1.0, EXACT)


@inlined
def one_vega(log_x: float, sd: float) -> float:
    """Return the price's derivative by sd, in units of the forward."""
    return normal_density(sd / 2 - log_x / sd)


def intrinsic(x: Floats, is_call: Bools | bool) -> Floats:
    return np.maximum(np.where(is_call, 1 - x, x - 1), 0.0)


def time_value(x: Floats, sd: Floats | float) -> Floats:
    """Price the out-of-the-money options. That is either option's price above intrinsic value."""
    shape = np.broadcast(x, sd).shape
    return _time_values(*(np.full(shape, own, float).ravel() for own in (x, sd))).reshape(shape)


@kernel
def _time_values(x: Floats, sds: Floats) -> Floats:
    for i in range(len(x)):
        x[i] = one_time_value(x[i], math.log(x[i]), sds[i])
    return x


def vega(x: Floats, sd: Floats | float) -> Floats:
    """Return the prices' derivatives by sd."""
    return normal_densities(sd / 2 - np.log(x) / sd)
