"""Heston's global search, and the rule for adopting what it finds."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from volfeed.config.calibration import AnnealingSettings, HestonSettings
from volfeed.numerics.arrays import Floats
from volfeed.parametric.heston_fit import Optimiser, is_chance, vector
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

    optimiser = Optimiser(problem, heston)
    if not optimiser.free.any():
        return optimiser.params(optimiser.low)

    def energy(point: Floats) -> float:
        between_steps()
        params = optimiser.params(point)
        cost = optimiser.penalised(params, problem.cost(params))
        return math.log(cost + 1e-16) if math.isfinite(cost) else 100.0

    ends = []
    for generator in np.random.default_rng(seed).spawn(_CHAINS):
        found = dual_annealing(
            energy,
            list(zip(optimiser.low, optimiser.high, strict=True)),
            maxfun=max(schedule.max_evaluations // _CHAINS, 10),
            initial_temp=schedule.initial_temperature,
            no_local_search=True,
            rng=generator,
        )
        ends.append(optimiser.descend(optimiser.params(found.x)))
    return min(ends, key=lambda end: optimiser.penalised(*end[:2]))[0]


def contest(
    problem: HestonProblem,
    incumbent: ModelFit,
    candidate: Floats,
    heston: HestonSettings,
    schedule: AnnealingSettings,
) -> Contest:
    """The market has moved since the search began, so polish the candidate before comparing."""
    optimiser = Optimiser(problem, heston)
    params, cost, _ = optimiser.descend(candidate)
    polished = optimiser.describe(params, cost)
    standing = problem.cost(held := vector(incumbent))
    old, new = optimiser.penalised(held, standing), optimiser.penalised(params, cost)
    better = math.sqrt(new) < math.sqrt(old) * (1 - schedule.min_improvement) - _WORTHWHILE
    lucky = is_chance(old, new, len(problem.targets))
    return Contest(polished, problem.pricing_error(held, standing), better and not lucky)
