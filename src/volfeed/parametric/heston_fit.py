"""Heston's local fit: a few bounded least-squares steps from the last parameters."""

import math
from functools import cache
from typing import Any, cast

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
_WALK = np.array([math.inf, 0.05, math.inf, 0.03, 0.008])
_INDEPENDENT, _RELEASE = 30, 0.6
# The standard deviation of each coordinate about its prior. Those of xi and rho are wider about
# their defaults, which are the medians of US stocks: xi is so many times the long-run volatility.
_PRIOR_ERRORS, _DEFAULT_ERRORS = np.array([math.inf, 0.7, 0.5, 0.5, 0.2]), {"xi": 0.7, "rho": 0.4}
_USUAL_XI, _USUAL_RHO = 4.0, -0.3
_FEATURES = 3  # independent errors of one expiry: its level, its skew and its curvature
_NEARBY = 0.02  # of each coordinate: within it the curvature is as good as the same
_VAGUE = 3.0  # the standard deviation of a coordinate with no prior, which bounds its error

Equations = tuple[float, Floats, Floats]  # the cost, half its gradient, and half its Hessian


class Optimiser:
    """Minimises one problem's cost within the bounds.

    A point is the logarithms of the four positive parameters, and rho, less the frozen ones.
    """

    def __init__(self, problem: HestonProblem, settings: HestonSettings) -> None:
        self._problem, self._settings = problem, settings
        self.free: Bools = np.array([name not in settings.frozen for name in NAMES])
        self._frozen = np.array([settings.frozen.get(name, 1.0) for name in NAMES])
        self._limits = np.array([settings.limits[name] for name in NAMES]).T
        self.low, self.high = map(self.point, self._limits)
        # Heston's misfit is smooth, so many quotes err as one. The spreads' noise does average out.
        count, theta = len(problem.targets), settings.prior.get("theta", problem.usual_theta)
        self._independent = min(count, _FEATURES * len(problem.years), _INDEPENDENT)
        self._noise = problem.noise * self._independent / count
        # The prior's point, and what each coordinate's squared distance adds to the cost's log.
        usual = (theta, USUAL_KAPPA, theta, _USUAL_XI * math.sqrt(theta), _USUAL_RHO)
        self._prior = self.point(
            np.array([*(dict(zip(NAMES, usual, strict=True)) | settings.prior).values()])
        )
        defaults = {n: own for n, own in _DEFAULT_ERRORS.items() if n not in settings.prior}
        errors = np.array([*map(defaults.get, NAMES, _PRIOR_ERRORS)])
        if problem.tie and "theta" not in settings.prior:  # history is its prior already
            errors[NAMES.index("theta")] = math.inf
        self._weights = 1 / (self._independent * errors[self.free] ** 2)
        self._curvature = self.low * math.nan, np.zeros(0)  # the last point's half Hessian

    def point(self, params: Floats) -> Floats:
        params = np.clip(params, *self._limits)
        point: Floats = np.append(np.log(params[:4]), params[4])[self.free]
        return point

    def params(self, point: Floats) -> Floats:
        full = np.zeros(5)
        full[self.free] = point
        full[:4] = np.exp(full[:4])
        return np.where(self.free, np.clip(full, *self._limits), self._frozen)

    def penalised(self, params: Floats, cost: float) -> float:
        """Raise the cost for the distance from the prior. A tight, exact fit overrules it."""
        return (cost + self._noise) * math.exp(
            self._weights @ np.square(self.point(params) - self._prior)
        )

    def describe(self, params: Floats, cost: float) -> ModelFit:
        point = self.point(params)
        pinned = np.minimum(point - self.low, self.high - point) < 1e-3
        return ModelFit(
            dict(zip(NAMES, params.tolist(), strict=True)),
            self._problem.pricing_error(params, cost),
            len(self._problem.targets),
            tuple(np.array(NAMES)[self.free][pinned].tolist()),
            standard_errors=dict(
                zip(NAMES, self._standard_errors(point, cost).tolist(), strict=True)
            ),
        )

    def _standard_errors(self, point: Floats, cost: float) -> Floats:
        """Return each parameter's, from the posterior's curvature. A frozen one has none."""
        errors, (last, hessian) = np.zeros(len(NAMES)), self._curvature
        if len(point):
            if not abs(point - last).max() < _NEARBY:
                hessian = self._normal_equations(point)[2]
            precision = np.nan_to_num(hessian) / (cost + self._noise + 1e-18) + np.diag(
                self._weights
            )
            precision = self._independent * precision + np.eye(len(point)) / _VAGUE**2
            errors[self.free] = np.sqrt(abs(np.linalg.pinv(precision, hermitian=True).diagonal()))
        errors[:4] *= self.params(point)[:4]
        return errors

    def descend(
        self, start: Floats, iterations: int = COLD_ITERATIONS, held: Floats | float = 0.0
    ) -> tuple[Floats, float, float]:
        """Return the parameters reached, their cost, and the cost at the start.

        Each coordinate's squared move costs `held` times the cost.
        """
        origin = self.point(start)
        if not len(origin):
            cost = self._problem.cost(self.params(origin))
            return self.params(origin), cost, cost
        first = first_cost, _, hessian = self._normal_equations(origin)
        pulls = np.full(len(origin), self._settings.pull)
        if np.any(held) and math.isfinite(hessian.sum()):
            free, bound = _promised(first, pulls), _promised(first, pulls + held)
            if free > _RELEASE * bound or is_chance(bound, free, len(self._problem.targets)):
                pulls += held
        pulls += self._weights
        anchor = origin + (self._prior - origin) * self._weights / np.maximum(pulls, 1e-300)
        trusting = self._settings.optimiser == "trust-region"
        search = self._trust_region if trusting else self._levenberg_marquardt
        point, cost = search(origin, first, anchor, pulls, iterations)
        if not math.isfinite(cost):
            raise FitError("Heston's prices are not finite at these parameters")
        return self.params(point), cost, first_cost

    def _linearised(self, point: Floats) -> tuple[Floats, Floats]:
        """Return the errors, and their derivatives by the point's coordinates."""
        params = self.params(point)
        values = self._problem.errors(params, gradient=True)
        values[1:5] *= params[:4, None]
        return values[0], values[1:] if self.free.all() else values[1:][self.free]

    def _normal_equations(self, point: Floats) -> Equations:
        errors, slopes = self._linearised(point)
        lower, gradient = np.zeros((len(point), len(point))), np.zeros(len(point))
        weights = np.full(len(errors), 1 / len(self._problem.targets))
        add_squares(lower, gradient, np.ascontiguousarray(slopes), errors, weights)
        self._curvature = point, lower + np.tril(lower, -1).T
        return self._problem.cost_of(errors), gradient, self._curvature[1]

    def _levenberg_marquardt(
        self, origin: Floats, first: Equations, anchor: Floats, pulls: Floats, iterations: int
    ) -> tuple[Floats, float]:
        """The pull to the anchor scales with the cost, so it acts most along flat valleys."""
        point, damping, (cost, gradient, hessian) = origin, 1e-6, first
        for _ in range(iterations):
            if not np.isfinite(hessian).all():
                break
            pull = pulls * (cost + self._noise) + 1e-18
            slope = gradient + pull * (point - anchor)
            moving = ~(((point <= self.low) & (slope > 0)) | ((point >= self.high) & (slope < 0)))
            matrix = hessian + np.diag(pull + damping * hessian.diagonal().max())
            step = np.zeros(len(point))
            step[moving] = -np.linalg.solve(matrix[moving][:, moving], slope[moving])
            if -slope @ step < _CONVERGED * cost + 1e-16:
                break
            trial = np.clip(point + step / max(abs(step).max(), 1.0), self.low, self.high)
            new = self._normal_equations(trial)
            strayed = np.square(trial - anchor) - np.square(point - anchor)
            if new[0] + pull @ strayed < cost:
                point, (cost, gradient, hessian), damping = trial, new, damping / 8
            else:
                damping = max(damping * 12, 1e-4)
        return point, cost

    def _trust_region(
        self, origin: Floats, first: Equations, anchor: Floats, pulls: Floats, iterations: int
    ) -> tuple[Floats, float]:
        from scipy.optimize import least_squares  # slow to import, and most fits do without

        linearised = cache(lambda *point: self._linearised(np.array(point)))
        point, cost = origin, min(first[0], 1e-4)

        def errors(point: Floats, pull: Floats) -> Floats:
            return np.append(linearised(*point)[0], pull * (point - anchor))

        def slopes(point: Floats, pull: Floats) -> Floats:
            return np.vstack([linearised(*point)[1].T, np.diag(pull)])

        for _ in range(2):  # the pull scales with the cost, which the first search lowers
            pull = np.sqrt(pulls * (cost + self._noise) * len(self._problem.targets))
            terms: dict[str, Any] = {"ftol": _CONVERGED, "gtol": None, "max_nfev": iterations + 1}
            point = least_squares(
                errors, point, slopes, (self.low, self.high), args=(pull,), **terms
            ).x
            cost = self._problem.cost_of(linearised(*point)[0])
        return point, cost


def vector(fit: ModelFit) -> Floats:
    return np.array([fit.params[name] for name in NAMES])


def is_chance(before: float, after: float, quotes: int) -> bool:
    """Whether five parameters could cut the mean squared error so much by fitting noise."""
    return (before - after) * quotes < _CHANCE * after


def warm_fit(
    problem: HestonProblem, last: Floats, settings: HestonSettings, seconds: float
) -> ModelFit:
    """The slow parameters are held to where they were so many `seconds` ago."""
    optimiser, count = Optimiser(problem, settings), len(problem.targets)
    held = 1 / (min(count, _INDEPENDENT) * _WALK[optimiser.free] ** 2 * max(seconds, 1.0) / 60)
    params, cost, first_cost = optimiser.descend(last, settings.max_iterations, held)
    if is_chance(first_cost, cost, count) and abs(first_cost - cost) < _NEGLIGIBLE**2:
        params, cost = np.where(optimiser.free, last, params), first_cost
    return optimiser.describe(params, cost)


def cold_fit(
    problem: HestonProblem,
    thinned: HestonProblem,
    vols: tuple[float, float],
    settings: HestonSettings,
) -> ModelFit:
    """Start from the configured point, or else from the best of a few that suit the market.

    `vols` are the at-the-money volatilities at the first and the last expiry.
    """
    rough, whole, trials = Optimiser(thinned, settings), Optimiser(problem, settings), []
    shapes = ((2.0, 3.0, -0.6), (0.7, 1.5, -0.1), (8.0, 8.0, -0.4))
    for kappa, xi, rho in shapes[: 1 if settings.start else None]:
        guess = (vols[0] ** 2, kappa, vols[1] ** 2, xi * vols[1], rho)
        params, cost, _ = rough.descend(np.array([*map(settings.start.get, NAMES, guess)]))
        trials.append((rough.penalised(params, cost), params))
    least = min(cost for cost, _ in trials)
    best = next(params for cost, params in trials if cost <= 1.02 * least + 1e-12)
    return whole.describe(*whole.descend(best)[:2])


def _promised(equations: Equations, pulls: Floats) -> float:
    """Return the cost after one Gauss-Newton step, under these pulls to the start."""
    cost, gradient, hessian = equations
    ridge = np.diag(pulls * cost + 1e-18 + 1e-12 * hessian.max())
    step = np.linalg.solve(hessian + ridge, gradient)
    return float(cost - 2 * gradient @ step + step @ hessian @ step)
