"""One expiry's quadratic programme, and the solution of several in calendar order."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from volfeed.calibration.surface.mixture_grid import Grid
from volfeed.calibration.surface.quote_bands import QuoteBands
from volfeed.market.arrays import Bools, Floats
from volfeed.models.jit import kernel
from volfeed.models.mixture import Mixture, time_value_basis
from volfeed.models.qp_solver import add_squares, combine, solve

# A quote's error is in half-spreads. It is pulled to its mid with weight 1, and pushed back by a
# stiff spring once past _EDGE, though never with more force than _CAP.
_EDGE, _SOFTNESS, _CAP = 0.85, 5e-4, 400.0
_SMOOTHNESS = 6.0
_ONE_MODE = 30.0  # the most force against a dip in the density: enough to beat mids, not spreads
_THIN_TAILS = 0.02  # draws to nothing the weights that no quote holds up
_PRIOR = 3.0  # draws a thin expiry to its neighbour's shape
_LEAST = 1e-6  # weight over reference mass: no density is quite zero
_EXACT = 1e6  # the units of the total-mass and mean conditions
_CUTS = 25
CALENDAR_TOLERANCE = 1e-10


class Programme(NamedTuple):
    """In z = weights / mass."""

    grid: Grid
    mass: Floats
    hessian: Floats
    gradient: Floats
    rows: Floats
    limits: Floats
    margin: float  # the least variance by which it must exceed the expiry before


class Links(NamedTuple):
    """Quotes on sums of options: each one's price per unit weight of every component in a run."""

    prices: Floats
    low: Floats
    high: Floats
    half: Floats


class Solution(NamedTuple):
    mixtures: list[Mixture]
    pressed: bool  # calendar order held some price up or down


def programme_of(
    grid: Grid, basis: Floats, bands: QuoteBands, used: Bools, margin: float, prior: Mixture | None
) -> Programme:
    """`basis` prices the grid's components at every target."""
    mass, ridge, centre = grid.mass, _THIN_TAILS, 0.0
    if prior is not None:
        mass = prior.density(grid.means) * grid.means * grid.widths
        mass, ridge, centre = mass / mass.sum() + 1e-3 * grid.mass, _PRIOR, _PRIOR
    rows, limits, mids, pulls = _quote_rows(
        basis, mass, grid.means, bands.low, bands.high, bands.half, used, bands.firm
    )
    hessian = _SMOOTHNESS * grid.roughness
    hessian.flat[:: len(mass) + 1] += ridge
    gradient = np.full(len(mass), centre)
    add_squares(hessian, gradient, rows, mids, pulls)
    return Programme(grid, mass, hessian, gradient, rows, limits, margin)


def solve_run(
    run: Sequence[Programme], floor: Mixture | None, links: Links | None
) -> Solution | None:
    """Fit consecutive expiries together, the first of them above `floor`.

    Calendar order is imposed at a few points, checked on the whole line, and imposed again
    wherever it still fails. None if that does not end.
    """
    hessian, gradient, rows, limits = _assembled(run, links)
    more: list[tuple[Floats, Floats]] = []
    levelled: set[int] = set()
    floors = [floor, *(None for _ in run)]
    points = [part.grid.checks if j or floor else np.empty(0) for j, part in enumerate(run)]
    for _ in range(_CUTS):
        more += [_calendar_rows(run, j, x, floor) for j, x in enumerate(points) if len(x)]
        if more:
            rows = np.concatenate([rows, *(pair[0] for pair in more)], axis=1)
            limits = np.concatenate([limits, *(pair[1] for pair in more)], axis=1)
            more = []
        z, force = solve(hessian, gradient, rows, limits, _LEAST)
        if not math.isfinite(z.sum()):
            break
        mixtures, start = [], 0
        for j, part in enumerate(run):
            weights, means = _normalised(z[start:], part.mass, part.grid.means)
            mixtures.append(Mixture(weights, means, part.grid.widths))
            start += len(weights)
            if below := floors[j]:
                below = below.diffused(part.margin / 4)
                points[j] = mixtures[j].shortfalls(below, CALENDAR_TOLERANCE)
            floors[j + 1] = mixtures[j]
            peak = _contested_peak(combine(weights, part.grid.densities))
            if peak >= 0 and j not in levelled:
                levelled.add(j)
                more.append(_one_mode_rows(run, j, peak))
        if not (more or any(map(len, points))):
            return Solution(mixtures, _pressed(force, limits))
    return None


def _assembled(run: Sequence[Programme], links: Links | None) -> tuple[Floats, ...]:
    if len(run) == 1 and links is None:
        return run[0].hessian, run[0].gradient, run[0].rows, run[0].limits
    hessian = _block_diagonal([part.hessian for part in run])
    gradient = np.concatenate([part.gradient for part in run])
    rows, limits = [_block_diagonal([part.rows for part in run])], [part.limits for part in run]
    if links is not None:
        mass, every = np.concatenate([part.mass for part in run]), np.ones(len(links.low), bool)
        linked, ranges, mids, pulls = _quote_rows(
            links.prices, mass, mass, links.low, links.high, links.half, every, every
        )
        add_squares(hessian, gradient, linked, mids, pulls)
        rows.append(linked[:, 2:])
        limits.append(ranges[:, 2:])
    return hessian, gradient, np.concatenate(rows, axis=1), np.concatenate(limits, axis=1)


def _block_diagonal(blocks: Sequence[Floats]) -> Floats:
    """As scipy's `block_diag`, whose import would slow the start of every fit."""
    whole, row, column = np.zeros(np.sum([block.shape for block in blocks], axis=0)), 0, 0
    for block in blocks:
        height, width = block.shape
        whole[row : row + height, column : column + width] = block
        row, column = row + height, column + width
    return whole


def _calendar_rows(
    run: Sequence[Programme], j: int, x: Floats, floor: Mixture | None
) -> tuple[Floats, Floats]:
    """Expiry j's price, less the diffused price of the one before, is not negative at x."""
    part, grid = run[j], run[j].grid
    basis = grid.check_basis if x is grid.checks else time_value_basis(x, grid.means, grid.widths)
    if j == 0 and floor is not None:
        least = floor.diffused(part.margin).quick_time_value(x)
        rows, limits = _floor_rows(basis, part.mass, least, least)
    else:
        before = run[j - 1]
        widths = np.sqrt(before.grid.widths**2 + part.margin)
        both = np.concatenate([-time_value_basis(x, before.grid.means, widths), basis])
        mass, size = np.concatenate([before.mass, part.mass]), 1e-2 * combine(part.mass, basis)
        rows, limits = _floor_rows(both, mass, np.zeros(len(x)), size)
    return _placed(rows, run, j), limits


def _one_mode_rows(run: Sequence[Programme], j: int, peak: int) -> tuple[Floats, Floats]:
    """Expiry j's density should rise up to its peak, and fall after it."""
    rises = run[j].grid.rises
    slopes = np.delete(rises, np.s_[max(peak - 2, 0) : peak + 2], axis=1)
    slopes[:, max(peak - 2, 0) :] *= -1
    limits = np.outer([0.002, np.inf, 1e-5, _ONE_MODE], np.ones(slopes.shape[1]))
    return _placed(run[j].mass[:, None] * slopes, run, j), limits


def _placed(rows: Floats, run: Sequence[Programme], j: int) -> Floats:
    """Rows over the unknowns that end with expiry j's, as rows over the whole run's."""
    if len(run) == 1:
        return rows
    ends = np.cumsum([len(part.mass) for part in run])
    placed = np.zeros((ends[-1], rows.shape[1]))
    placed[ends[j] - len(rows) : ends[j]] = rows
    return placed


@kernel
def _contested_peak(density: Floats) -> int:
    """Where the density is highest, if it has another mode too; else -1."""
    peak, dips = 0, 0
    for i in range(1, len(density)):
        peak = i if density[i] > density[peak] else peak
    for i in range(1, len(density)):
        dips += (density[i] < density[i - 1]) == (i <= peak)
    return peak if dips else -1


@kernel
def _pressed(force: Floats, limits: Floats) -> bool:
    """Whether a calendar row is active: after the first two, only they have no cap."""
    count = 0
    for r in range(2, len(force)):
        count += force[r] != 0 and limits[3, r] == math.inf
    return count > 0


@kernel
def _floor_rows(basis: Floats, mass: Floats, least: Floats, size: Floats) -> tuple[Floats, Floats]:
    rows, limits, scale = np.empty(basis.shape), np.zeros((4, len(least))), np.empty(len(least))
    for r in range(len(least)):
        scale[r] = 1 / (1e-4 * size[r] + 1e-7)
        # A little clearance in the wings, or the price would dip below between the points.
        clearance = min(0.004 * size[r], 8e-8)
        limits[0, r], limits[1, r], limits[3, r] = (
            (least[r] + clearance) * scale[r],
            math.inf,
            math.inf,
        )
    for i in range(len(mass)):
        for r in range(len(least)):
            rows[i, r] = basis[i, r] * mass[i] * scale[r]
    return rows, limits


@kernel
def _quote_rows(
    basis: Floats, mass: Floats, means: Floats, low: Floats, high: Floats, half: Floats,
    used: Bools, firm: Bools,
) -> tuple[Floats, Floats, Floats, Floats]:  # fmt: skip
    """Rows, limits, mids and pulls: first total mass and mean, then each quote in use."""
    taken, count = np.empty(len(used) + 2, np.int64), 2
    for r in range(len(used)):
        taken[count] = r
        count += used[r]
    rows, limits, scale = np.empty((len(mass), count)), np.zeros((4, count)), np.empty(count)
    mids, pulls = np.zeros(count), np.zeros(count)
    for c in range(2):
        limits[0, c], limits[1, c], limits[3, c] = _EXACT, _EXACT, math.inf
        mids[c], pulls[c] = _EXACT, 1e2 / _EXACT**2  # redundant, but it conditions the Hessian
    for c in range(2, count):
        r = taken[c]
        scale[c] = 1 / half[r]
        bottom, top = low[r] * scale[c], high[r] * scale[c]
        inset = (1 - _EDGE) * min((top - bottom) / 2, 1.0)
        limits[0, c], limits[1, c] = bottom + inset, top - inset
        limits[2, c], limits[3, c] = (_SOFTNESS, _CAP) if firm[r] else (1.0, 1.0)
        if top - bottom < math.inf:
            mids[c], pulls[c] = (bottom + top) / 2, 1.0
    for i in range(len(mass)):
        rows[i, 0], rows[i, 1] = _EXACT * mass[i], _EXACT * mass[i] * means[i]
        for c in range(2, count):
            rows[i, c] = basis[i, taken[c]] * mass[i] * scale[c]
    return rows, limits, mids, pulls


@kernel
def _normalised(z: Floats, mass: Floats, means: Floats) -> tuple[Floats, Floats]:
    """Weights and means with the solver's last rounding errors taken out."""
    weights, shifted = np.empty(len(mass)), np.empty(len(mass))
    total = mean = 0.0
    for i in range(len(mass)):
        weights[i] = max(z[i], _LEAST / 2) * mass[i]
        total, mean = total + weights[i], mean + weights[i] * means[i]
    for i in range(len(mass)):
        weights[i], shifted[i] = weights[i] / total, means[i] * total / mean
    return weights, shifted
