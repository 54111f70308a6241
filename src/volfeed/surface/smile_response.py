"""The smile at given strikes, and how it moves there with the forward."""

import math

import numpy as np

from volfeed.numerics.arrays import Floats
from volfeed.numerics.jit import inlined, kernel, span
from volfeed.numerics.normal import ABSOLUTE, RELATIVE, ROOT_TWO_PI
from volfeed.pricing.black import black_legs
from volfeed.pricing.components import LOG_MEAN, MEAN, SHARPNESS, WEIGHT, WIDTH, seek
from volfeed.pricing.implied_vol import quick_implied_sds
from volfeed.surface.reshaping import SLIDING, find_directions

SMALLEST_PRICE = 1e-250

_QUICK, _REACH = 1e-9, 7.0  # the table's tails serve for a price above this, within so many widths


@kernel
def listed_smile(law: Floats, response: float, x: Floats) -> Floats:
    """As `smile_of`, for a mixture at each rising x. One that repeats is worked out once."""
    ways, distinct, count = np.empty((len(law), 2)), np.empty(len(x)), 0
    find_directions(law, ways, np.empty(2))
    for n in range(len(x)):
        count += not n or x[n] != x[n - 1]
        distinct[count - 1] = x[n]
    own = smile_of(distinct[:count], _values_and_moves(law, ways, response, distinct[:count]))
    smile, count = np.empty((2, len(x))), 0
    for n in range(len(x)):
        count += n > 0 and x[n] != x[n - 1]
        smile[0, n], smile[1, n] = own[0, count], own[1, count]
    return smile


@kernel
def _values_and_moves(law: Floats, ways: Floats, response: float, x: Floats) -> Floats:
    found, log_x, low, high = np.zeros((2, len(x))), np.empty(len(x)), 0, 0
    for n in span(0, len(x)):
        log_x[n] = math.log(x[n])
    money, values, moves = seek(log_x, 0, -1e-300), found[0], found[1]
    for i in range(len(law)):
        centre, weight, mean = law[i, LOG_MEAN], law[i, WEIGHT], law[i, MEAN]
        way = response * ways[i, SLIDING]
        width, sharpness = law[i, WIDTH], law[i, SHARPNESS]
        reach = (_REACH + width / 2) * width
        low, high = seek(log_x, low, centre - reach), seek(log_x, high, centre + reach)
        for side, start, stop in ((1.0, money, low), (-1.0, high, money)):  # it is all in the money
            for n in span(start, stop):
                values[n] += side * weight * (mean - x[n])
                moves[n] += side * (way * (mean - x[n]) + weight * x[n])
        for n in span(low, high):
            side, z = 1.0 if log_x[n] >= 0 else -1.0, (centre - log_x[n]) * sharpness
            legs = black_legs(z, width, side, ABSOLUTE)
            cash = side * x[n] * legs[1]
            price = side * mean * legs[0] - cash
            values[n], moves[n] = values[n] + weight * price, moves[n] + way * price + weight * cash
    for n in range(len(x)):
        if values[n] < _QUICK:
            values[n], moves[n] = _far_out(law, ways, response, x[n], log_x[n])
    return found


@inlined
def _far_out(
    law: Floats, ways: Floats, response: float, x: float, log_x: float
) -> tuple[float, float]:
    side, value, move = 1.0 if x >= 1 else -1.0, 0.0, 0.0
    for i in range(len(law)):
        z, width = (law[i, LOG_MEAN] - log_x) * law[i, SHARPNESS], law[i, WIDTH]
        if side * z > -36 - width / 2:
            legs = black_legs(z, width, side, RELATIVE)
            cash = x * legs[1]
            price = law[i, MEAN] * legs[0] - cash
            value += law[i, WEIGHT] * price
            move += response * ways[i, SLIDING] * price + law[i, WEIGHT] * cash
    return side * value, side * move


@kernel
def smile_of(x: Floats, values: Floats) -> Floats:
    """Total volatility, and its change at a fixed strike for a log move of the forward; from the
    same two rows of time values. NaN where a price underflows."""
    smile = np.empty((2, len(x)))
    k, value = smile[0], smile[1]
    for n in span(0, len(x)):
        k[n] = abs(math.log(x[n]))
        value[n] = min(max(values[0, n], SMALLEST_PRICE), min(x[n], 1.0) * (1 - 1e-14))
    sds = quick_implied_sds(x, k, value)
    for n in span(0, len(x)):
        side, sd, known = 1.0 if x[n] >= 1 else -1.0, sds[n], values[0, n] >= SMALLEST_PRICE
        d1 = sd / 2 - side * k[n] / sd
        flat = side * x[n] * black_legs(d1 - sd / 2, sd, side, RELATIVE)[1]
        move = (values[1, n] - flat) * ROOT_TWO_PI * math.exp(min(d1 * d1 / 2, 700.0))
        smile[0, n], smile[1, n] = (sd, move) if known else (math.nan, 0.0)
    return smile
