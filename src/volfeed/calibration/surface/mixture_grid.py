"""The fixed means and widths of an expiry's mixture: dense at the money, sparse in the wings."""

import math
from functools import lru_cache

import numpy as np

from volfeed.jit import kernel
from volfeed.market.arrays import Floats
from volfeed.models.components import LOG_MEAN, WIDTH, components_of

STEP = 0.13
_SCALE = 1.2  # of the sinh, in standard deviations
_WIDTH = 0.8  # of the spacing
_LEAST_REACH = (-6.0, 4.5)  # standard deviations
_PAST_QUOTES = (4, 3)  # components: a flat run of minimum ticks needs mass well beyond it
_TAIL = 2.5
_BODY = (-4.4, 2.9)  # standard deviations
_FURTHEST = 14.0  # in log-moneyness


def grid_for(sd: float, lowest: float, highest: float, floor: Floats | None) -> Floats:
    """A grid past the quoted moneyness, and as wide as the previous expiry's.

    Its scale is a whole number of steps, so that far from the money all expiries share their
    components, and one can lie just above another. Its weights are a heavy-tailed law, by which
    the fitted ones are scaled.
    """
    ends = (floor.item(0, LOG_MEAN), floor.item(-1, LOG_MEAN)) if floor is not None else (0.0, 0.0)
    return _grid(*_extent(sd, lowest, highest, *ends))


@kernel
def _extent(
    sd: float, lowest: float, highest: float, floor_low: float, floor_high: float
) -> tuple[int, int, int]:
    notch = round(math.log(_SCALE * min(max(sd, 1e-5), 4.0)) / STEP)
    scale = math.exp(notch * STEP)
    first = _index(min(_LEAST_REACH[0] * sd, floor_low), scale)
    last = _index(max(_LEAST_REACH[1] * sd, floor_high), scale)
    first = min(first, _index(math.log(lowest), scale) - _PAST_QUOTES[0])
    last = max(last, _index(math.log(highest), scale) + _PAST_QUOTES[1])
    return notch, round(first), round(last)


@kernel
def _index(log_x: float, scale: float) -> float:
    return math.asinh(min(max(log_x, -_FURTHEST), _FURTHEST) / scale) / STEP


@lru_cache(maxsize=1024)
def _grid(notch: int, first: int, last: int) -> Floats:
    scale, u = math.exp(notch * STEP), np.arange(first, last + 1) * STEP
    means = np.exp(scale * np.sinh(u))
    mass = np.cosh(u) ** -_TAIL / (1 + means)
    return components_of(mass / mass.sum(), means, _WIDTH * scale * STEP * np.cosh(u))


@kernel
def check_points(grid: Floats) -> Floats:
    """Log-moneyness at each component and between each two, and on for three more either way."""
    points = np.empty(2 * len(grid) + 11)
    for i in range(2 * len(grid) - 1):
        points[i + 6] = (grid[i // 2, LOG_MEAN] + grid[(i + 1) // 2, LOG_MEAN]) / 2
    for n in range(6):
        low, high, growth = 5 - n, len(points) - 6 + n, math.exp((n + 0.5) * STEP / 2)
        points[low] = points[low + 1] - growth * grid[0, WIDTH] / _WIDTH / 2
        points[high] = points[high - 1] + growth * grid[-1, WIDTH] / _WIDTH / 2
    return points


@kernel
def body_points(grid: Floats) -> Floats:
    """Those of the check points at which a second mode needs the quotes' support."""
    points, narrowest = check_points(grid), math.inf
    for i in range(len(grid)):
        narrowest = min(narrowest, grid[i, WIDTH])
    sd, count = narrowest / (_WIDTH * STEP * _SCALE), 0
    for point in points:
        points[count] = point
        count += _BODY[0] * sd < point < _BODY[1] * sd
    return points[:count]
