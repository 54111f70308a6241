"""The last check before a surface is published."""

import math

from volfeed.numerics.arrays import Floats
from volfeed.numerics.jit import kernel
from volfeed.pricing.components import MEAN, WEIGHT, WIDTH
from volfeed.surface.calendar_gap import shortfalls

ARBITRAGE_LIMIT = 5e-10  # of the forward
FAULTS = (
    "",
    "its values are not finite",
    "it is not a distribution with the forward as its mean",
    "it prices below the expiry before it",
)
OUT_OF_ORDER = 3


@kernel
def fault_of(law: Floats, before: Floats) -> int:
    """The place in `FAULTS` of what is wrong with a mixture. `before` may have no components.

    Weights that are not negative, with mass and mean 1, leave no arbitrage between strikes.
    """
    mass, mean, positive = 0.0, 0.0, True
    for i in range(len(law)):
        weight, width = law[i, WEIGHT], law[i, WIDTH]
        if not (abs(weight) < math.inf and abs(law[i, MEAN]) < math.inf and abs(width) < math.inf):
            return 1
        mass, mean = mass + weight, mean + weight * law[i, MEAN]
        positive &= weight >= 0 and width > 0
    if not positive or max(abs(mass - 1), abs(mean - 1)) > 1e-11:
        return 2
    return OUT_OF_ORDER if len(before) and len(shortfalls(law, before, ARBITRAGE_LIMIT)) else 0
