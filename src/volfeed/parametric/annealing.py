"""Heston's global search, and the rule for adopting what it finds."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from volfeed.config.calibration import AnnealingSettings, HestonSettings
from volfeed.numerics.arrays import Floats
from volfeed.parametric.heston_fit import (
    COLD_ITERATIONS,
    Box,
    descend,
    is_chance,
    vector,
)
from volfeed.parametric.heston_objective import HestonProblem
from volfeed.surface.calibration import ModelFit

_CHAINS = 3
_WORTHWHILE = 1e-5  # of the error's own unit: below this, any two fits are as good as each other


class Contest(NamedTuple):
    """A candidate against the incumbent, both on the current book."""

    candidate: ModelFit
    incumbent_error: float
    adopted: bool


def search(
    problem: HestonProblem,
    heston: HestonSettings,
    schedule: AnnealingSettings,
    seed: int,
    between_steps: Callable[[], None] = lambda: None,
) -> Floats:
    """Anneal over the whole of the bounds, in a few chains that each end in a local descent."""
    from scipy.optimize import dual_annealing  # slow to import, and most fits do without

    box = Box(heston)
    if not box.free.any():
        return box.params(box.low)

    def energy(point: Floats) -> float:
        between_steps()
        params = box.params(point)
        cost = box.penalised(problem, params, problem.cost(params))
        return math.log(cost + 1e-16) if math.isfinite(cost) else 100.0

    ends = []
    for generator in np.random.default_rng(seed).spawn(_CHAINS):
        found = dual_annealing(
            energy,
            list(zip(box.low, box.high, strict=True)),
            maxfun=max(schedule.max_evaluations // _CHAINS, 10),
            initial_temp=schedule.initial_temperature,
            no_local_search=True,
            rng=generator,
        )
        ends.append(descend(problem, box.params(found.x), box, COLD_ITERATIONS))
    return min(ends, key=lambda end: box.penalised(problem, *end[:2]))[0]


def contest(
    problem: HestonProblem,
    incumbent: ModelFit,
    candidate: Floats,
    heston: HestonSettings,
    schedule: AnnealingSettings,
) -> Contest:
    """The market has moved since the search began, so polish the candidate before comparing."""
    box = Box(heston)
    params, cost, _ = descend(problem, candidate, box, COLD_ITERATIONS)
    polished = box.describe(problem, params, cost)
    standing = problem.cost(held := vector(incumbent))
    old, new = box.penalised(problem, held, standing), box.penalised(problem, params, cost)
    better = math.sqrt(new) < math.sqrt(old) * (1 - schedule.min_improvement) - _WORTHWHILE
    lucky = is_chance(old, new, len(problem.targets))
    return Contest(polished, problem.pricing_error(held, standing), better and not lucky)
