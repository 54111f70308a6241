"""Black's formula at moneyness x = K / F and total volatility sd = sigma sqrt(T)."""

import math

import iv_engine
import numpy as np
from scipy.special import ndtr

from volfeed.market.arrays import Bools, Floats

ROOT_TWO_PI = float(np.sqrt(2 * np.pi))


def normal_density(z: Floats) -> Floats:
    return np.exp(-0.5 * z * z) / ROOT_TWO_PI


def intrinsic(x: Floats, is_call: Bools | bool) -> Floats:
    return np.maximum(np.where(is_call, 1 - x, x - 1), 0.0)


def time_value(x: Floats, sd: Floats | float) -> Floats:
    """The out-of-the-money option's price, which is either option's price above intrinsic."""
    low, high = np.minimum(x, 1.0), np.maximum(x, 1.0)
    d1 = np.log(low / high) / sd + sd / 2
    value: Floats = low * ndtr(d1) - high * ndtr(d1 - sd)
    return value


def vega(x: Floats, sd: Floats | float) -> Floats:
    """The price's derivative by sd."""
    return normal_density(sd / 2 - np.log(x) / sd)


def implied_sd(x: Floats, value: Floats) -> Floats:
    """Invert `time_value` by Jaeckel's method; NaN where no volatility gives that price."""
    prices, low, high = np.ascontiguousarray(value, float), np.minimum(x, 1.0), np.maximum(x, 1.0)
    # The public wrapper would load pandas into each worker, to ask whether these are its Series.
    sd: Floats = iv_engine._core.implied_volatilities(
        prices, low, high, np.ones(len(x)), True, False
    )
    return sd


def one_implied_sd(x: float, value: float) -> float:
    """The same for one price, without the cost of packing arrays."""
    if not 1e-300 < value < min(x, 1.0):
        return math.nan
    return float(iv_engine.implied_volatility(value, min(x, 1.0), max(x, 1.0), 1.0, True))
