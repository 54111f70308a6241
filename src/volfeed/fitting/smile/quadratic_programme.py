"""One expiry's quadratic programme, and the solution of several in calendar order."""

import math
from collections.abc import Sequence
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from volfeed.fitting.smile.backbone_prior import anchors, relative_masses
from volfeed.fitting.smile.mixture_grid import check_points
from volfeed.fitting.smile.shape_constraints import calendar_rows, one_mode_rows
from volfeed.fitting.smile.wings import wing_targets
from volfeed.numerics.arrays import Bools, Floats, Ints, Records
from volfeed.numerics.jit import kernel
from volfeed.numerics.linear_algebra import add_squares, beside
from volfeed.numerics.qp_solver import CAP, LOWER, SOFTNESS, UPPER, begin, solve
from volfeed.pricing.components import COLUMNS, LOG_MEAN, MEAN, WEIGHT, diffused, weighted_prices
from volfeed.pricing.mixture import Mixture
from volfeed.surface.calendar_gap import shortfalls

# A quote's error is in half-spreads. It is pulled to its mid with weight 1, and pushed back by a
# stiff spring once past _EDGE, though never with more force than _CAP.
_EDGE, _SOFTNESS, _CAP = 0.8, 5e-4, 400.0
_WIDE = 0.01  # of the total volatility, in price: a wider half-spread keeps no wider a margin
_SMOOTHNESS = 12.0
_THIRD_DIFFERENCE = (1.0, -3.0, 3.0, -1.0)
_THIN_TAILS = 0.02  # draws to nothing the weights that no quote holds up
_PRIOR = 4.0  # draws each weight to the backbone's, as a share of that plus the grid's own
_LEAST = 1e-6  # weight over reference mass: no density is quite zero
_EXACT = 1e6  # the units of the total-mass and mean conditions
_CUTS = 25
NO_BACKBONE = np.zeros(0)
NO_LAW = np.zeros((0, COLUMNS))
CALENDAR_TOLERANCE = 1e-10


class Programme(NamedTuple):
    """In z, the weights over the grid's own."""

    grid: Floats
    hessian: Floats
    gradient: Floats
    rows: Floats
    limits: Floats
    margin: float  # the least variance by which it must exceed the expiry before
    lumpy: bool = False  # it may have several modes


class Hints(NamedTuple):
    """What only pulls, and so holds what the quotes leave open."""

    memory: Records  # the last surface
    backbone: Floats  # its parameters. With none, the penalty is measured from the grid's own law
    sd: float
    last: Floats = NO_LAW  # the whole of the last surface
    lumpy: bool = False  # it may have several modes
    error: float = 0.0  # of the backbone's log volatility


class Links(NamedTuple):
    """Quotes on sums of options, with each component's part in their prices over `half`."""

    prices: Floats
    bands: Records


class Solution(NamedTuple):
    mixtures: list[Mixture]
    pressed: bool  # calendar order held some price up or down


def programme_of(
    grid: Floats, bands: Records, out: Bools, hints: Hints, margin: float
) -> Programme:
    """The fitted `bands` that are not left `out` are ranges."""
    return Programme(grid, *_programme(grid, bands, out, *hints), margin, hints.lumpy)


def solve_run(
    run: Sequence[Programme], floor: Mixture | None, links: Links | None
) -> Solution | None:
    """Fit consecutive expiries together, the first of them above `floor`. None if none is found."""
    ends = [0, *accumulate(len(part.grid) for part in run)]
    margins, below = np.array([part.margin for part in run]), floor.table if floor else NO_LAW
    whole = run[0] if len(run) == 1 and links is None else _joined(run, links)
    lumpy = np.array([part.lumpy for part in run])
    laws, pressed = _in_order(*whole[:5], np.array(ends), margins, below, lumpy)
    if not len(laws):
        return None
    return Solution([Mixture(laws[ends[j] : ends[j + 1]]) for j in range(len(run))], pressed)


def _joined(run: Sequence[Programme], links: Links | None) -> Programme:
    hessian = _block_diagonal([part.hessian for part in run])
    gradient = np.concatenate([part.gradient for part in run])
    rows, limits = [_block_diagonal([part.rows for part in run])], [part.limits for part in run]
    if links is not None:
        rows.append(links.prices)
        limits.append(_add_quotes(hessian, gradient, *links, np.arange(len(links.bands)), math.inf))
    grids = np.concatenate([part.grid for part in run])
    return Programme(grids, hessian, gradient, np.hstack(rows), np.hstack(limits), 0.0)


def _block_diagonal(blocks: Sequence[Floats]) -> Floats:
    """As scipy's `block_diag`, whose import would slow the start of every fit."""
    whole, row, column = np.zeros(np.sum([block.shape for block in blocks], axis=0)), 0, 0
    for block in blocks:
        height, width = block.shape
        whole[row : row + height, column : column + width] = block
        row, column = row + height, column + width
    return whole


@kernel
def _programme(
    grid: Floats, bands: Records, out: Bools, memory: Records, backbone: Floats, sd: float,
    last: Floats, lumpy: bool, error: float,
) -> tuple[Floats, Floats, Floats, Floats]:  # fmt: skip
    n = len(grid)
    hessian, gradient = np.zeros((n, n)), np.zeros(n)
    usual = relative_masses(grid, backbone) if len(backbone) else np.full(n, 1.0 * lumpy)
    for first in range(n - 3):
        difference = 0.0
        for i in range(4):
            difference += _THIRD_DIFFERENCE[i] * usual[first + i]
        for i in range(4):
            gradient[first + i] += _SMOOTHNESS * _THIRD_DIFFERENCE[i] * difference
            for j in range(i + 1):
                bend = _THIRD_DIFFERENCE[i] * _THIRD_DIFFERENCE[j]
                hessian[first + i, first + j] += _SMOOTHNESS * bend
    exact, values = np.empty((n, 2)), np.zeros((4, 2))
    for i in range(n):
        mass, mean = grid[i, WEIGHT], grid[i, WEIGHT] * grid[i, MEAN]
        exact[i, 0], exact[i, 1] = _EXACT * mass, _EXACT * mean
        pull = _PRIOR / (1 + usual[i]) ** 2 if lumpy or len(backbone) else _THIN_TAILS
        hessian[i, i] += pull
        # The two conditions again, as a pull: that is redundant, but it conditions the Hessian.
        gradient[i] += pull * usual[i] + 1e2 * (mass + mean)
        for j in range(i + 1):
            hessian[i, j] += 1e2 * grid[j, WEIGHT] * (mass + mean * grid[j, MEAN])
    for c in range(2):
        values[LOWER, c], values[UPPER, c], values[CAP, c] = _EXACT, _EXACT, math.inf
    in_lumps = lumpy and not len(backbone)
    wings = memory[:0] if in_lumps else wing_targets(bands, out, sd, grid, last)
    for soft in (memory, wings, anchors(backbone, error)):
        if len(soft):
            _add_bands(hessian, gradient, grid, soft, np.zeros(len(soft), np.bool_), sd)
    rows, limits = _add_bands(hessian, gradient, grid, bands, out, sd)
    return hessian, gradient, beside(exact, rows), beside(values, limits)


@kernel
def _add_bands(
    hessian: Floats, gradient: Floats, grid: Floats, bands: Records, out: Bools, sd: float
) -> tuple[Floats, Floats]:
    taken, columns, count = np.empty(len(bands), np.int64), np.empty((3, len(bands))), 0
    for r in range(len(bands)):
        band = bands[r]
        taken[count], columns[0, count], columns[1, count] = r, band["x"], band["log_x"]
        columns[2, count] = 1 / band["half"]
        count += band["fitted"] and not out[r]
    rows = weighted_prices(grid, columns[0, :count], columns[1, :count], columns[2, :count])
    return rows, _add_quotes(hessian, gradient, rows, bands, taken[:count], sd)


@kernel
def _add_quotes(
    hessian: Floats, gradient: Floats, rows: Floats, bands: Records, taken: Ints, sd: float
) -> Floats:
    """Add the pulls to their mids, and return their limits."""
    limits, mids, pulls = np.empty((4, len(taken))), np.zeros(len(taken)), np.zeros(len(taken))
    for c in range(len(taken)):
        band = bands[taken[c]]
        scale = 1 / band["half"]
        bottom, top = band["low"] * scale, band["high"] * scale
        room = min(_WIDE * sd * scale, 1.0)
        inset = (1 - _EDGE) * min((top - bottom) / 2, room)
        limits[LOWER, c], limits[UPPER, c] = bottom + inset, top - inset
        limits[SOFTNESS, c], limits[CAP, c] = (
            (_SOFTNESS * room, _CAP) if band["firm"] else (1.0, 1.0)
        )
        limits[CAP, c] *= (1 - band["distrust"]) ** 2
        if band["pull"]:
            mids[c], pulls[c] = band["mid"] * scale, band["pull"] * (1 - band["distrust"])
    add_squares(hessian, gradient, rows, mids, pulls)
    return limits


@kernel
def _in_order(
    grids: Floats, hessian: Floats, gradient: Floats, rows: Floats, limits: Floats, bounds: Ints,
    margins: Floats, floor: Floats, lumpy: Bools,
) -> tuple[Floats, bool]:  # fmt: skip
    """Calendar order is imposed at a few points, checked on the whole line, and imposed again
    wherever it still fails. If that does not end, there are no components."""
    expiries, laws = len(margins), grids.copy()
    levelled = lumpy.copy()
    for j in range(0 if len(floor) else 1, expiries):
        points = check_points(grids[bounds[j] : bounds[j + 1]])[::2].copy()
        more, ranges = calendar_rows(grids, bounds, j, points, margins[j], floor)
        rows, limits = beside(rows, more), beside(limits, ranges)
    search = begin(hessian, gradient)
    for _ in range(_CUTS):
        z, search = solve(search, rows, limits, _LEAST)
        force = search.force[len(z) :]
        for j in range(expiries):
            start, stop = bounds[j], bounds[j + 1]
            if not _normalise(laws[start:stop], grids[start:stop], z[start:stop]):
                return laws[:0], False
            below = diffused(laws[bounds[j - 1] : start] if j else floor, margins[j] / 4)
            points = shortfalls(laws[start:stop], below, CALENDAR_TOLERANCE)
            if len(points):
                for p in range(len(points)):
                    points[p] = math.log(points[p])
                more, ranges = calendar_rows(grids, bounds, j, points, margins[j], floor)
                rows, limits = beside(rows, more), beside(limits, ranges)
            if not levelled[j]:
                more, ranges = one_mode_rows(grids, bounds, j, z)
                if more.shape[1]:
                    rows, limits, levelled[j] = beside(rows, more), beside(limits, ranges), True
        if rows.shape[1] == len(force):
            pressed = False
            for r in range(len(force)):  # only a calendar row has no cap and no upper limit
                pressed |= force[r] != 0 and min(limits[CAP, r], limits[UPPER, r]) == math.inf
            return laws, pressed
    return laws[:0], False


@kernel
def _normalise(law: Floats, grid: Floats, z: Floats) -> bool:
    """Fill in the weights, with the solver's last rounding errors taken out, if they are finite."""
    total = mean = 0.0
    for i in range(len(grid)):
        if not abs(z[i]) < math.inf:
            return False
        law[i, WEIGHT] = max(z[i], _LEAST / 2) * grid[i, WEIGHT]
        total, mean = total + law[i, WEIGHT], mean + law[i, WEIGHT] * grid[i, MEAN]
    for i in range(len(grid)):
        law[i, WEIGHT], law[i, MEAN] = law[i, WEIGHT] / total, grid[i, MEAN] * total / mean
        law[i, LOG_MEAN] = math.log(law[i, MEAN])
    return True
