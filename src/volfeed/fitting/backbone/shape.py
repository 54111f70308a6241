"""Reading SSVI's skew and curvature off a fitted mixture, as a prior for the next fit."""

import math

from volfeed.fitting.backbone.model import CURVATURES, STEEPEST
from volfeed.numerics.arrays import Floats
from volfeed.numerics.jit import kernel
from volfeed.pricing.components import value_and_slope
from volfeed.pricing.implied_vol import one_implied_sd

_PLACE = 1.5  # standard deviations either side of the money, where the two smiles agree


@kernel
def shape_of(law: Floats, sd: float) -> tuple[float, float]:
    """Return the skew and the logarithm of the curvature.

    SSVI's variance v at the place y obeys v - 1 = skew y + curvature^2 y^2 / (4 v).
    """
    below, above = _variance(law, sd, -_PLACE), _variance(law, sd, _PLACE)
    square = 4 * (below + above - 2) / (_PLACE**2 * (1 / below + 1 / above))
    square = min(max(square, CURVATURES[0] ** 2), CURVATURES[1] ** 2)
    skew = (above - below - square * _PLACE**2 * (1 / above - 1 / below) / 4) / (2 * _PLACE)
    return min(max(skew, -STEEPEST), STEEPEST), math.log(square) / 2


@kernel
def _variance(law: Floats, sd: float, place: float) -> float:
    x = math.exp(place * sd)
    ratio = one_implied_sd(x, value_and_slope(law, x, place * sd)[0]) / sd
    return ratio * ratio if ratio > 0.01 else 1.0
