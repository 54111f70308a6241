"""Fitting one expiry, or a run of neighbours, while setting its bad quotes aside."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from volfeed.fitting.backbone.model import LOG_SD
from volfeed.fitting.backbone.posterior import Smile
from volfeed.fitting.smile.mixture_grid import grid_for, refined
from volfeed.fitting.smile.outcomes import grid_around
from volfeed.fitting.smile.outliers import judge
from volfeed.fitting.smile.quadratic_programme import NO_BACKBONE, Hints, programme_of, solve_run
from volfeed.fitting.smile.quote_bands import bid_range
from volfeed.fitting.smile.structure_bands import StructureBand, links_of
from volfeed.fitting.smile.wings import RICH
from volfeed.numerics.arrays import Bools, Floats, Records
from volfeed.pricing.mixture import Mixture

_ROUNDS = 6
_UNRESOLVED = 3, 0.03  # sound quotes, and their share: if so many are missed, the grid is refined
_RECENTRE = 0.04  # a thin expiry is fitted again if its level turns out this far from the guess


class Evidence(NamedTuple):
    """Everything that is known about one expiry before it is fitted."""

    expiry: int
    bands: Records
    suspect: Bools  # left out of the first solution
    memory: Records  # the last surface, as a few soft bands
    sd: float  # total volatility at the money
    backbone: Smile
    two_sided: int
    last: Floats  # the components that `memory` is of; or none
    structures: Sequence[StructureBand] = ()  # those whose last leg expires here


class Brief(NamedTuple):
    """An expiry's evidence, with what its neighbours suggest."""

    evidence: Evidence
    margin: float
    structures: Sequence[StructureBand]  # the plausible ones
    outcomes: Mixture | None = None  # where its mass lies, if that is in lumps


class ExpiryFit(NamedTuple):
    evidence: Evidence
    mixture: Mixture
    value: Floats  # at each band
    far: Bools
    structures: Sequence[StructureBand] = ()  # those that it honours
    missed: int = 0  # fitted quotes that it prices outside their spread
    pressed: bool = False
    interpolated: bool = False


def fit_run(
    briefs: Sequence[Brief], floor: Mixture | None, fixed: Mapping[int, Mixture]
) -> list[ExpiryFit] | None:
    """Fit, judge the quotes by the fit, and fit again until the verdicts stand.

    `fixed` holds the earlier expiries that structures refer to. None if no order is found.
    """
    expiries = [brief.evidence.expiry for brief in briefs]
    left_out = [brief.evidence.suspect.copy() for brief in briefs]
    sds = [brief.evidence.sd for brief in briefs]
    structures = [quote for brief in briefs for quote in brief.structures]
    pressed, finer = False, dict[int, Floats]()
    for _ in range(_ROUNDS + min(len(structures), 10)):
        run, below = [], floor.table if floor else None
        for brief, out, sd in zip(briefs, left_out, sds, strict=True):
            evidence = brief.evidence
            lowest, highest = bid_range(evidence.bands, out)
            lowest, highest = min(lowest or 1.0, 1.0), max(highest, 1.0)
            for quote in structures:
                if legs := quote.legs.get(evidence.expiry):
                    lowest, highest = min(lowest, *legs.x.tolist()), max(highest, *legs.x.tolist())
            below = grid_for(sd, lowest, highest, below)
            below = grid_around(brief.outcomes, below) if brief.outcomes else below
            below = finer.get(evidence.expiry, below)
            backbone = NO_BACKBONE if brief.outcomes else evidence.backbone.params
            if sd != evidence.sd and len(backbone):
                backbone = backbone.copy()
                backbone[LOG_SD] = math.log(sd)
            lumpy = bool(brief.outcomes) or evidence.expiry in finer
            error = evidence.backbone.error
            hints = Hints(evidence.memory, backbone, sd, evidence.last, lumpy, error)
            run.append(programme_of(below, evidence.bands, out, hints, brief.margin))
        links = None
        if structures:
            grids = {expiry: part.grid for expiry, part in zip(expiries, run, strict=True)}
            links = links_of(structures, grids, fixed)
        solution = solve_run(run, floor, links)
        if solution is None:
            return None
        pressed |= solution.pressed

        settled, judged = True, []
        for j, (brief, mixture) in enumerate(zip(briefs, solution.mixtures, strict=True)):
            out = left_out[j].copy()
            value, far, missed, unsettled = judge(mixture.table, brief.evidence.bands, out)
            judged.append((value, far, missed))
            if (
                structures
                and brief.evidence.two_sided < RICH
                and abs(math.log(mixture.atm_sd / sds[j])) > _RECENTRE
            ):
                sds[j], settled = mixture.atm_sd, False
            elif missed >= max(_UNRESOLVED[0], _UNRESOLVED[1] * brief.evidence.two_sided) and not (
                finer or brief.outcomes or len(briefs) > 1
            ):
                finer[expiries[j]] = refined(run[j].grid, brief.evidence.bands, value, out)
                left_out[j], settled = out, False
            elif unsettled:
                left_out[j], settled = out, False
        laws = {**fixed, **dict(zip(expiries, solution.mixtures, strict=True))}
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
    value, far, missed, _ = judge(mixture.table, evidence.bands, evidence.suspect.copy())
    return ExpiryFit(evidence, mixture, value, far, (), missed, True, True)
