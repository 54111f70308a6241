"""An expiry's early-exercise premiums as a table, which moves with its forward.

It holds the premiums of puts and then of calls, in units of the discounted forward, at even steps
of asinh(log-moneyness / scale). Its last three entries are the scale, the first place and the step.
A table of zeros is a European expiry's. This layout is part of the stored format.
"""

import math

import numpy as np

from volfeed.numerics.arrays import Floats
from volfeed.numerics.jit import kernel

NODES = 33
TABLE_SIZE = 2 * NODES + 3


@kernel
def lay_out(table: Floats, log_forward: float, sd: float, ends: tuple[float, float]) -> Floats:
    """Spread a table's nodes between two log strikes, and return the log strike of each."""
    first = math.asinh(min((ends[0] - log_forward) / sd, -1.0))
    last = math.asinh(max((ends[1] - log_forward) / sd, 1.0))
    table[-3], table[-2], table[-1] = sd, first, (last - first) / (NODES - 1)
    strikes = np.empty(NODES)
    for n in range(NODES):
        strikes[n] = log_forward + sd * math.sinh(first + n * table[-1])
    return strikes


@kernel
def premium_at(table: Floats, log_x: float, is_call: bool) -> float:
    """Interpolate a premium by a cubic."""
    if not table[-1]:
        return 0.0
    place = min(max((math.asinh(log_x / table[-3]) - table[-2]) / table[-1], 0.0), NODES - 1.0)
    first = min(max(int(place) - 1, 0), NODES - 4)
    t, n = place - first - 1, first + NODES * is_call
    ends = t * (t - 1) * (table[n + 3] * (t + 1) - table[n] * (t - 2)) / 6
    middle = (t + 1) * (t - 2) * (table[n + 1] * (t - 1) - table[n + 2] * t) / 2
    return float(max(ends + middle, 0.0))
