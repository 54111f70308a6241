"""Heston's local fit: a few bounded least-squares steps from the last parameters."""

import math
from typing import cast

import numpy as np

from volfeed.config.calibration import HestonParameter, HestonSettings
from volfeed.errors import FitError
from volfeed.fitting.term.term_fit import USUAL_KAPPA
from volfeed.numerics.arrays import Bools, Floats
from volfeed.numerics.linear_algebra import add_squares
from volfeed.parametric.heston_objective import HestonProblem
from volfeed.pricing import heston
from volfeed.surface.calibration import ModelFit

NAMES = cast(tuple[HestonParameter, ...], heston.PARAMETERS)
COLD_ITERATIONS = 60

_CONVERGED = 1e-5  # the share of the cost that a further step must promise to remove
# A move is noise, and is not made, if it is both within chance for five parameters (in units of
# one quote's squared error) and worth under 0.03 points of volatility.
_CHANCE, _NEGLIGIBLE = 25.0, 3e-4
# How far each coordinate may move in a minute, against so many independent errors at most. They are
# let go if that promises to leave less than this share of the cost.
_WALK = np.array([math.inf, 0.05, math.inf, 0.03, 0.01])
_INDEPENDENT, _RELEASE = 30, 0.6
# How far each coordinate is from its prior, as a rule. Quotes that reach so many years count twice.
_PRIOR_DOUBT, _REACH = np.array([math.inf, 0.7, 0.5, 0.5, 0.2]), 0.2

Equations = tuple[float, Floats, Floats]  # the cost, half its gradient, and half its Hessian


class Box:
    """The search space: logarithms of the four positive parameters, and rho, less frozen ones."""

    def __init__(self, settings: HestonSettings) -> None:
        self.settings = settings
        self.free: Bools = np.array([name not in settings.frozen for name in NAMES])
        self._frozen = np.array([settings.frozen.get(name, 1.0) for name in NAMES])
        self._limits = np.array([settings.limits[name] for name in NAMES]).T
        self.low, self.high = map(self.point, self._limits)

    def point(self, params: Floats) -> Floats:
        params = np.clip(params, *self._limits)
        point: Floats = np.append(np.log(params[:4]), params[4])[self.free]
        return point

    def params(self, point: Floats) -> Floats:
        full = np.zeros(5)
        full[self.free] = point
        full[:4] = np.exp(full[:4])
        return np.where(self.free, np.clip(full, *self._limits), self._frozen)

    def prior(self, problem: HestonProblem) -> tuple[Floats, Floats]:
        """Its point, and what each coordinate's squared distance adds to the log of the cost."""
        known = {"kappa": USUAL_KAPPA, "theta": problem.usual_theta} | self.settings.prior
        trust = min(len(problem.targets), _INDEPENDENT) * (1 + (problem.years[-1] / _REACH) ** 2)
        weights = np.array([name in known for name in NAMES]) / (trust * _PRIOR_DOUBT**2)
        return self.point(np.array([known.get(name, 0.5) for name in NAMES])), weights[self.free]

    def penalised(self, problem: HestonProblem, params: Floats, cost: float) -> float:
        """The cost, raised for the distance from the prior. An exact fit overrules any prior."""
        centre, weights = self.prior(problem)
        return cost * math.exp(weights @ np.square(self.point(params) - centre))

    def describe(self, problem: HestonProblem, params: Floats, cost: float) -> ModelFit:
        point = self.point(params)
        pinned = np.minimum(point - self.low, self.high - point) < 1e-3
        return ModelFit(
            dict(zip(NAMES, params.tolist(), strict=True)),
            problem.pricing_error(params, cost),
            len(problem.targets),
            tuple(np.array(NAMES)[self.free][pinned].tolist()),
        )


def vector(fit: ModelFit) -> Floats:
    return np.array([fit.params[name] for name in NAMES])


def is_chance(before: float, after: float, quotes: int) -> bool:
    """Whether five parameters could cut the mean squared error so much by fitting noise."""
    return (before - after) * quotes < _CHANCE * after


def warm_fit(
    problem: HestonProblem, last: Floats, settings: HestonSettings, seconds: float
) -> ModelFit:
    """The slow parameters are held to where they were so many `seconds` ago."""
    box, count = Box(settings), len(problem.targets)
    held = 1 / (min(count, _INDEPENDENT) * _WALK[box.free] ** 2 * max(seconds, 1.0) / 60)
    params, cost, first_cost = descend(problem, last, box, settings.max_iterations, held)
    if is_chance(first_cost, cost, count) and abs(first_cost - cost) < _NEGLIGIBLE**2:
        params, cost = np.where(box.free, last, params), first_cost
    return box.describe(problem, params, cost)


def cold_fit(
    problem: HestonProblem,
    thinned: HestonProblem,
    vols: tuple[float, float],
    settings: HestonSettings,
) -> ModelFit:
    """Start from the configured point, or else from the best of a few that suit the market.

    `vols` are the at-the-money volatilities at the first and the last expiry.
    """
    box = Box(settings)
    shapes = ((2.0, 3.0, -0.6), (0.7, 1.5, -0.1), (8.0, 8.0, -0.4))
    starts = []
    for kappa, xi, rho in shapes[: 1 if settings.start else None]:
        guess = (vols[0] ** 2, kappa, vols[1] ** 2, xi * vols[1], rho)
        starts.append(
            np.array([settings.start.get(n, g) for n, g in zip(NAMES, guess, strict=True)])
        )
    trials = [descend(thinned, start, box, COLD_ITERATIONS) for start in starts]
    costs = [box.penalised(thinned, params, cost) for params, cost, _ in trials]
    best = next(
        own[0] for own, cost in zip(trials, costs, strict=True) if cost <= 1.02 * min(costs) + 1e-12
    )
    params, cost, _ = descend(problem, best, box, COLD_ITERATIONS)
    return box.describe(problem, params, cost)


def descend(
    problem: HestonProblem, start: Floats, box: Box, iterations: int, held: Floats | float = 0.0
) -> tuple[Floats, float, float]:
    """The parameters reached, their cost, and the cost at the start.

    Each coordinate's squared move costs `held` times the cost.
    """
    origin = box.point(start)
    if not len(origin):
        cost = problem.cost(box.params(origin))
        return box.params(origin), cost, cost
    first = first_cost, _, hessian = _normal_equations(problem, origin, box)
    pulls = np.full(len(origin), box.settings.pull)
    if np.any(held) and math.isfinite(hessian.sum()):
        free, bound = (
            _promised(first, np.diag(own * first_cost + 1e-18)) for own in (pulls, pulls + held)
        )
        if free > _RELEASE * bound or is_chance(bound, free, len(problem.targets)):
            pulls += held
    search = _trust_region if box.settings.optimiser == "trust-region" else _levenberg_marquardt
    centre, weights = box.prior(problem)
    pulls += weights
    anchor = origin + (centre - origin) * weights / np.maximum(pulls, 1e-300)
    point, cost = search(problem, origin, first, (anchor, pulls), box, iterations)
    if not math.isfinite(cost):
        raise FitError("Heston's prices are not finite at these parameters")
    return box.params(point), cost, first_cost


def _promised(equations: Equations, penalty: Floats) -> float:
    """The cost after one step of Gauss and Newton's."""
    cost, gradient, hessian = equations
    step = np.linalg.solve(
        hessian + penalty + 1e-12 * hessian.max() * np.eye(len(hessian)), gradient
    )
    return float(cost - 2 * gradient @ step + step @ hessian @ step)


def _linearised(problem: HestonProblem, point: Floats, box: Box) -> tuple[Floats, Floats]:
    """Errors, and their derivatives by the point's coordinates."""
    params = box.params(point)
    values = problem.errors(params, gradient=True)
    values[1:5] *= params[:4, None]
    return values[0], values[1:] if box.free.all() else values[1:][box.free]


def _normal_equations(problem: HestonProblem, point: Floats, box: Box) -> Equations:
    errors, slopes = _linearised(problem, point, box)
    lower, gradient = np.zeros((len(point), len(point))), np.zeros(len(point))
    weights = np.full(len(errors), 1 / len(problem.targets))
    add_squares(lower, gradient, np.ascontiguousarray(slopes), errors, weights)
    return problem.cost_of(errors), gradient, lower + np.tril(lower, -1).T


def _levenberg_marquardt(
    problem: HestonProblem,
    origin: Floats,
    first: Equations,
    tie: tuple[Floats, Floats],
    box: Box,
    iterations: int,
) -> tuple[Floats, float]:
    """The pull to the anchor scales with the cost, so it acts most along flat valleys."""
    anchor, pulls = tie
    point, damping, (cost, gradient, hessian) = origin, 1e-6, first
    for _ in range(iterations):
        if not np.isfinite(hessian).all():
            break
        pull = pulls * cost + 1e-18
        slope = gradient + pull * (point - anchor)
        moving = ~(((point <= box.low) & (slope > 0)) | ((point >= box.high) & (slope < 0)))
        matrix = hessian + np.diag(pull + damping * hessian.diagonal().max())
        step = np.zeros(len(point))
        step[moving] = -np.linalg.solve(matrix[moving][:, moving], slope[moving])
        if -slope @ step < _CONVERGED * cost + 1e-16:
            break
        trial = np.clip(point + step / max(abs(step).max(), 1.0), box.low, box.high)
        new = _normal_equations(problem, trial, box)
        strayed = np.square(trial - anchor) - np.square(point - anchor)
        if new[0] + pull @ strayed < cost:
            point, (cost, gradient, hessian), damping = trial, new, damping / 8
        else:
            damping = max(damping * 12, 1e-4)
    return point, cost


def _trust_region(
    problem: HestonProblem,
    origin: Floats,
    first: Equations,
    tie: tuple[Floats, Floats],
    box: Box,
    iterations: int,
) -> tuple[Floats, float]:
    from scipy.optimize import least_squares  # slow to import, and most fits do without

    seen: dict[bytes, tuple[Floats, Floats]] = {}

    def at(point: Floats) -> tuple[Floats, Floats]:
        if point.tobytes() not in seen:
            seen[point.tobytes()] = _linearised(problem, point, box)
        return seen[point.tobytes()]

    anchor, pulls = tie
    pull = np.sqrt(pulls * min(first[0], 1e-4) * len(problem.targets))

    def errors(point: Floats) -> Floats:
        return np.append(at(point)[0], pull * (point - anchor))

    def slopes(point: Floats) -> Floats:
        return np.vstack([at(point)[1].T, np.diag(pull)])

    found = least_squares(
        errors,
        origin,
        slopes,
        (box.low, box.high),
        ftol=_CONVERGED,
        gtol=None,
        max_nfev=iterations + 1,
    )
    return found.x, problem.cost_of(at(found.x)[0])
