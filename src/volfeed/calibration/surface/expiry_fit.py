"""Fitting one expiry, or a run of neighbours, while setting its bad quotes aside."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from volfeed.calibration.surface.mixture_grid import grid_for
from volfeed.calibration.surface.outliers import beyond
from volfeed.calibration.surface.quadratic_programme import programme_of, solve_run
from volfeed.calibration.surface.quote_bands import QuoteBands, bid_range
from volfeed.calibration.surface.structure_bands import StructureBand, links_of
from volfeed.market.arrays import Bools, Floats
from volfeed.models.mixture import Mixture, time_value_basis
from volfeed.models.qp_solver import combine

RICH = 8  # two-sided quotes; an expiry with fewer leans on its neighbour's shape

_ROUNDS = 6
_RECENTRE = 0.04  # a thin expiry is fitted again if its level turns out this far from the guess


@dataclass(frozen=True, eq=False)
class Evidence:
    """Everything that is known about one expiry before it is fitted."""

    expiry: int
    bands: QuoteBands
    arbitrage: Bools  # left out at first, and let back in if the fit agrees with them
    spiked: Bools  # left out
    sd: float  # total volatility near the money, or NaN
    doubt: float  # of `sd`, relative
    two_sided: int
    structures: Sequence[StructureBand] = ()  # those whose last leg expires here


class Brief(NamedTuple):
    """An expiry's evidence, with what its neighbours suggest."""

    evidence: Evidence
    sd: float
    margin: float
    shape: Mixture | None
    structures: Sequence[StructureBand]  # the plausible ones


@dataclass(frozen=True, eq=False)
class ExpiryFit:
    evidence: Evidence
    mixture: Mixture
    value: Floats  # at each target
    far: Bools
    structures: Sequence[StructureBand] = ()  # those that it honours
    missed: int = 0  # fitted quotes that it prices outside their spread
    pressed: bool = False
    interpolated: bool = False
    solved: "ExpiryFit | None" = None  # the fit to earlier quotes whose law this one reuses


def fit_run(
    briefs: Sequence[Brief], floor: Mixture | None, fixed: Mapping[int, Mixture]
) -> list[ExpiryFit] | None:
    """Fit, judge the quotes by the fit, and fit again until the verdicts stand.

    `fixed` holds the earlier expiries that structures refer to. None if no order is found.
    """
    expiries = [brief.evidence.expiry for brief in briefs]
    left_out = [brief.evidence.arbitrage | brief.evidence.spiked for brief in briefs]
    sds = [brief.sd for brief in briefs]
    structures = [quote for brief in briefs for quote in brief.structures]
    pressed = False
    for _ in range(_ROUNDS + min(len(structures), 10)):
        run, bases, below = [], [], floor
        for brief, out, sd in zip(briefs, left_out, sds, strict=True):
            bands = brief.evidence.bands
            lowest, highest = bid_range(bands.x, bands.low, bands.fitted, out)
            used, lowest, highest = bands.fitted > out, min(lowest or 1.0, 1.0), max(highest, 1.0)
            for quote in structures:
                if legs := quote.legs.get(brief.evidence.expiry):
                    lowest, highest = min(lowest, legs.x.min()), max(highest, legs.x.max())
            grid = grid_for(sd, lowest, highest, below)
            bases.append(time_value_basis(bands.x, grid.means, grid.widths))
            prior = brief.shape and brief.shape.scaled(sd / brief.shape.atm_sd)
            run.append(programme_of(grid, bases[-1], bands, used, brief.margin, prior))
            below = Mixture(grid.mass, grid.means, grid.widths)
        grids = {expiry: part.grid for expiry, part in zip(expiries, run, strict=True)}
        solution = solve_run(run, floor, links_of(structures, grids, fixed))
        if solution is None:
            return None
        pressed |= solution.pressed

        settled, judged = True, []
        for j, (brief, mixture) in enumerate(zip(briefs, solution.mixtures, strict=True)):
            bands, value = brief.evidence.bands, combine(mixture.weights, bases[j])
            far, missed = beyond(value, bands.low, bands.high, bands.tolerance, bands.fitted)
            far |= brief.evidence.spiked
            judged.append((value, far, missed))
            if brief.shape and abs(math.log(mixture.atm_sd / sds[j])) > _RECENTRE:
                sds[j], settled = mixture.atm_sd, False
            elif ((far ^ left_out[j]) & bands.fitted).any():
                left_out[j], settled = _worst_first(bands, value, far, left_out[j]), False
        laws = (
            {**fixed, **dict(zip(expiries, solution.mixtures, strict=True))} if structures else {}
        )
        if settled and structures:
            excess = [quote.distance(laws) / quote.tolerance for quote in structures]
            if max(excess) > 1:
                del structures[int(np.argmax(excess))]
                settled = False
        if settled:
            break

    assert solution is not None
    fits = []
    for brief, mixture, (value, far, missed) in zip(briefs, solution.mixtures, judged, strict=True):
        kept = [q for q in structures if q.structure.last_expiry == brief.evidence.expiry]
        missed += len(brief.structures) - sum(q.distance(laws) <= 0.01 * q.half for q in kept)
        fits.append(ExpiryFit(brief.evidence, mixture, value, far, kept, missed, pressed))
    return fits


def unfitted(evidence: Evidence, mixture: Mixture) -> ExpiryFit:
    """An expiry that takes its prices from this law, with its own quotes judged by them."""
    bands, value = evidence.bands, mixture.quick_time_value(evidence.bands.x)
    far, missed = beyond(value, bands.low, bands.high, bands.tolerance, bands.fitted)
    return ExpiryFit(evidence, mixture, value, far, (), missed, True, True)


def _worst_first(bands: QuoteBands, value: Floats, far: Bools, out: Bools) -> Bools:
    """The next set to leave out. A gross error drags the fit from sound quotes, which must stay."""
    distance = np.maximum(bands.low - value, value - bands.high) / bands.tolerance
    worst = distance[far & ~out & bands.fitted].max(initial=0.0)
    left_out: Bools = far & (out | (distance >= worst / 3))
    return left_out
