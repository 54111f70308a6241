"""An option's price and its partial derivatives, from which every greek follows.

The variables are the forward, the total volatility `sd`, time and the rate. Each derivative holds
the other three still.
"""

import math

import numpy as np

from volfeed.numerics.arrays import Bools, Floats
from volfeed.numerics.jit import inlined, kernel
from volfeed.numerics.normal import RELATIVE
from volfeed.pricing.black import black_legs, one_vega

PARTIALS = 9
(
    VALUE, BY_FORWARD, BY_FORWARD2, BY_SD, BY_SD2, BY_FORWARD_SD, BY_TIME, BY_FORWARD_TIME, BY_RATE,
) = range(PARTIALS)  # fmt: skip

Local = tuple[float, float, float, float, float, float]  # the first six


@inlined
def european(
    forward: float, discount: float, strike: float, log_x: float, side: float, sd: float
) -> Local:
    d1 = sd / 2 - log_x / sd
    d2 = d1 - sd
    asset, cash = black_legs(-log_x / sd, sd, side, RELATIVE)
    density = discount * one_vega(log_x, sd)
    return (
        side * discount * (forward * asset - strike * cash),
        side * discount * asset,
        density / (forward * sd),
        density * forward,
        density * forward * d1 * d2 / sd,
        -density * d2 / sd,
    )


@kernel
def european_partials(
    forward: float, discount: float, years: float, strikes: Floats, is_call: Bools, sds: Floats
) -> Floats:
    partials, rate = np.empty((PARTIALS, len(strikes))), -math.log(discount) / years
    for n in range(len(strikes)):
        log_x, side = math.log(strikes[n] / forward), 1.0 if is_call[n] else -1.0
        local = european(forward, discount, strikes[n], log_x, side, sds[n])
        for row in range(len(local)):
            partials[row, n] = local[row]
        partials[BY_TIME, n], partials[BY_RATE, n] = rate * local[VALUE], -years * local[VALUE]
        partials[BY_FORWARD_TIME, n] = rate * local[BY_FORWARD]
    return partials
