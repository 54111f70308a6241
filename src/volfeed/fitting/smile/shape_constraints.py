"""Rows of a programme that keep calendar order, and one mode.

A run's `grids` follow one another in one table, with expiry j's from `bounds[j]` on.
"""

import math

import numpy as np

from volfeed.fitting.smile.mixture_grid import body_points
from volfeed.numerics.arrays import Floats, Ints
from volfeed.numerics.jit import kernel
from volfeed.numerics.linear_algebra import combine
from volfeed.numerics.qp_solver import CAP, LOWER, SOFTNESS, UPPER
from volfeed.pricing.components import (
    LOG_MEAN,
    SHARPNESS,
    WEIGHT,
    WIDTH,
    diffused,
    rising_time_values,
    weighted_prices,
)

_ONE_MODE = 30.0  # the most force against a dip in the density: enough to beat mids, not spreads


@kernel
def calendar_rows(
    grids: Floats, bounds: Ints, j: int, log_x: Floats, margin: float, floor: Floats
) -> tuple[Floats, Floats]:
    """Expiry j's price is not below that of the one before, with `margin` more variance."""
    grid, count = grids[bounds[j] : bounds[j + 1]], len(log_x)
    before = diffused(grids[bounds[j - 1] : bounds[j]] if j else floor, margin)
    x, scale, limits = np.empty(count), np.empty(count), np.zeros((4, count))
    for r in range(count):
        x[r] = math.exp(log_x[r])
    sizes = rising_time_values(grid if j else before, x, log_x)
    for r in range(count):
        least, size = (0.0, 1e-2 * sizes[r]) if j else (sizes[r], sizes[r])
        scale[r] = 1 / (1e-4 * size + 1e-7)
        # A little clearance in the wings, or the price would dip below between the points.
        limits[LOWER, r] = (least + min(0.02 * size, 3e-7)) * scale[r]
        limits[UPPER, r] = limits[CAP, r] = math.inf
    own = weighted_prices(grid, x, log_x, scale)
    if len(bounds) == 2:
        return own, limits
    rows = np.zeros((len(grids), count))
    _place(rows, bounds[j], own, 1.0)
    if j:
        _place(rows, bounds[j - 1], weighted_prices(before, x, log_x, scale), -1.0)
    return rows, limits


@kernel
def one_mode_rows(grids: Floats, bounds: Ints, j: int, z: Floats) -> tuple[Floats, Floats]:
    """If expiry j's density has a second mode: it should rise up to its peak, and then fall."""
    grid = grids[bounds[j] : bounds[j + 1]]
    points = body_points(grid)
    parts = np.zeros((len(grid), len(points)))
    for i in range(len(grid)):
        for p in range(len(points)):
            distance = (points[p] - grid[i, LOG_MEAN]) * grid[i, SHARPNESS] + grid[i, WIDTH] / 2
            if abs(distance) < 5:
                height = grid[i, WEIGHT] * grid[i, SHARPNESS]
                parts[i, p] = height * math.exp(-distance * distance / 2 - points[p])
    density = combine(z[bounds[j] : bounds[j + 1]], parts)
    peak = dips = count = 0
    for p in range(1, len(points)):
        peak = p if density[p] > density[peak] else peak
    for p in range(1, len(points)):
        dips += (density[p] < density[p - 1]) == (p <= peak)
        count += not peak - 1 <= p <= peak + 2
    count = count if dips else 0
    rows, limits = np.zeros((len(grids), count)), np.empty((4, count))
    usual, r = combine(np.ones(len(grid)), parts), 0
    for p in range(1, len(points) if dips else 0):
        if not peak - 1 <= p <= peak + 2:
            scale = (1 if p < peak else -1) / usual[p]
            for i in range(len(grid)):
                rows[bounds[j] + i, r] = (parts[i, p] - parts[i, p - 1]) * scale
            limits[LOWER, r], limits[UPPER, r] = 0.002, math.inf
            limits[SOFTNESS, r], limits[CAP, r] = 1e-5, _ONE_MODE
            r += 1
    return rows, limits


@kernel
def _place(rows: Floats, start: int, part: Floats, sign: float) -> None:
    for i in range(len(part)):
        for r in range(part.shape[1]):
            rows[start + i, r] = sign * part[i, r]
