"""Raising a far wing that lies just below the expiry before, where a solve would be wasted."""

import math

from volfeed.numerics.arrays import Floats
from volfeed.numerics.jit import kernel
from volfeed.pricing.components import LOG_MEAN, MEAN, WEIGHT, WIDTH, value_and_slope
from volfeed.surface.calendar_gap import shortfalls

_MOST_RAISE = 1e-4  # of the total volatility, in price
_AT_THE_MONEY = 4.0  # times that, by which the prices further in may rise
# Wings often touch, and what one is raised by the next must be too. So each gets little extra.
_MORE, _CLEARANCE = 1.2, 0.002  # times the shortfall, and of the price
_TRIES = 6


@kernel
def repair(law: Floats, floor: Floats, sd: float, tolerance: float) -> tuple[bool, bool]:
    """In place. Whether it is now in calendar order, and whether it was changed."""
    for tries in range(_TRIES):
        points = shortfalls(law, floor, tolerance)
        if not len(points):
            return True, tries > 0
        if not _raise(law, floor, points, _MOST_RAISE * sd):
            break
    return False, True


@kernel
def _raise(law: Floats, floor: Floats, points: Floats, most: float) -> bool:
    """Add to the weights beyond each shortfall, unless that moves a price by over `most`."""
    for x in points:
        k = math.log(x)
        value, least = value_and_slope(law, x, k)[0], value_and_slope(floor, x, k)[0]
        rise = max(least - value, 0.0) * _MORE + min(_CLEARANCE * least, most / 10)
        added, worth = law.copy(), 0.0
        for i in range(len(law)):  # the whole share from just within it on
            beyond = (law[i, LOG_MEAN] + math.copysign(law[i, WIDTH], k)) / k
            added[i, WEIGHT] *= min(max(5 * beyond - 4.0, 0.0), 1.0)
            worth += added[i, WEIGHT] * abs(law[i, MEAN] - 1)
        share = rise / max(value_and_slope(added, x, k)[0], value / 4)
        if not (rise < most and share * worth < _AT_THE_MONEY * most):
            return False
        mass = mean = 0.0
        for i in range(len(law)):
            law[i, WEIGHT] += share * added[i, WEIGHT]
            mass, mean = mass + law[i, WEIGHT], mean + law[i, WEIGHT] * law[i, MEAN]
        for i in range(len(law)):
            law[i, WEIGHT], law[i, MEAN] = law[i, WEIGHT] / mass, law[i, MEAN] * mass / mean
            law[i, LOG_MEAN] += math.log(mass / mean)
    return True
