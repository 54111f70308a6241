"""The fixed means and widths of an expiry's mixture: dense at the money, sparse in the wings."""

import math
from functools import lru_cache

import numpy as np

from volfeed.numerics.arrays import Bools, Floats, Ints, Records
from volfeed.numerics.jit import kernel
from volfeed.pricing.components import LOG_MEAN, WEIGHT, WIDTH, components_of

STEP = 0.13
_SCALE = 1.2  # of the sinh, in standard deviations
_WIDTH = 0.8  # of the spacing
_LEAST_REACH = (-6.0, 4.5)  # standard deviations
_PAST_QUOTES = (3, 2)  # components
# Further out one component in so many is kept, as much wider, up to so many standard deviations or
# so far in log-moneyness. The last is wider than the smile is there, so that cannot fall away.
_STRIDE, _WINGS, _WINGS_END = 3, (-24.0, 9.0), 4.0
_TAIL = 2.5
_BODY = (-4.4, 2.9)  # standard deviations
_REFINED = 3, 2.0  # the parts of a component that lies within so many widths of a missed quote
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
) -> tuple[int, int, int, int, int]:
    notch = round(math.log(_SCALE * min(max(sd, 1e-5), 4.0)) / STEP)
    scale = math.exp(notch * STEP)
    first = min(
        _index(_LEAST_REACH[0] * sd, scale), _index(math.log(lowest), scale) - _PAST_QUOTES[0]
    )
    last = max(
        _index(_LEAST_REACH[1] * sd, scale), _index(math.log(highest), scale) + _PAST_QUOTES[1]
    )
    low = _index(min(max(_WINGS[0] * sd, -_WINGS_END), floor_low), scale)
    high = _index(max(min(_WINGS[1] * sd, _WINGS_END), floor_high), scale)
    return notch, round(first), round(last), round(low), round(high)


@kernel
def _index(log_x: float, scale: float) -> float:
    return math.asinh(min(max(log_x, -_FURTHEST), _FURTHEST) / scale) / STEP


@lru_cache(maxsize=1024)
def _grid(notch: int, first: int, last: int, low: int, high: int) -> Floats:
    steps = np.array(
        [*-_wing(notch, -first, -low)[::-1], *range(first, last + 1), *_wing(notch, last, high)]
    )
    scale, u = math.exp(notch * STEP), steps * STEP
    means = np.exp(scale * np.sinh(u))
    strides = np.where((steps < first) | (steps > last), _STRIDE, 1)
    mass = strides * np.cosh(u) ** -_TAIL / (1 + means)
    return components_of(mass / mass.sum(), means, strides * _WIDTH * scale * STEP * np.cosh(u))


def _wing(notch: int, last: int, end: int) -> Ints:
    """Steps from the last of the body to the end, on a lattice that all expiries share."""
    start = last + 1 + -(notch + last + 1) % _STRIDE
    return np.arange(start, max(end, start) + _STRIDE - 1, _STRIDE)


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


@kernel
def refined(grid: Floats, bands: Records, values: Floats, out: Bools) -> Floats:
    """Split the components near each quote that these `values` miss into narrower ones."""
    splits = np.ones(len(grid), np.int64)
    for n in range(len(bands)):
        band = bands[n]
        if band["fitted"] and not (out[n] or band["low"] <= values[n] <= band["high"]):
            for i in range(1, len(grid) - 1):
                if abs(grid[i, LOG_MEAN] - band["log_x"]) < _REFINED[1] * grid[i, WIDTH]:
                    splits[i] = _REFINED[0]
    table, count = np.empty((3, splits.sum())), 0
    for i in range(len(grid)):
        for part in range(splits[i]):
            share = (part + 0.5) / splits[i] - 0.5
            towards = i + 1 if share > 0 else max(i - 1, 0)
            for row, column in enumerate((WEIGHT, LOG_MEAN, WIDTH)):
                table[row, count] = grid[i, column] + abs(share) * (
                    grid[towards, column] - grid[i, column]
                )
            table[0, count] /= splits[i]
            table[2, count] /= splits[i]
            count += 1
    return components_of(table[0], np.exp(table[1]), table[2])
