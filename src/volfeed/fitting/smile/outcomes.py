"""Densities with two modes or a spike, as before a ruling or a takeover.

The usual grid is finest at the money, and its fit is held to one mode. Where that fit misses quotes
and has such a shape even so, a few lognormals are fitted to find where the mass lies. The grid is
then laid around them.
"""

import math

import numpy as np

from volfeed.numerics.arrays import Bools, Floats, Records
from volfeed.numerics.jit import kernel
from volfeed.numerics.normal import normal_density
from volfeed.pricing.components import (
    LOG_MEAN,
    MEAN,
    WEIGHT,
    WIDTH,
    components_of,
    rising_time_values,
)
from volfeed.pricing.mixture import Mixture

# The density times the total volatility is 0.4 at a lognormal's peak, and up to 0.7 at an index's.
_HOLLOW, _HUMP, _SPIKE = 0.3, 0.03, 0.75
_REACH = 6.0  # standard deviations
_LEAST_QUOTES = 6
_SPLITS = (0.5, 0.15, 0.85)  # the lower outcome's chance, to start from
_ITERATIONS, _NARROWEST = 60, 2e-3  # the second is of the total volatility
_PLACES = np.linspace(-2.8, 2.8, 9)  # of an outcome's components, in its own width
_SHARE = 0.6  # their width, of its own
_ELSEWHERE = 1e-3  # the usual grid's share of the mass


@kernel
def is_lumpy(law: Floats, sd: float) -> bool:
    """Whether the density is hollow at the money, has a second hump, or is far more peaked than
    any index's."""
    peak, valley = 0.0, math.inf
    for p in range(-1, len(law)):
        place, density = law[p, LOG_MEAN] if p >= 0 else 0.0, 0.0
        if abs(place) > _REACH * sd:
            continue
        for i in range(len(law)):
            distance = (place - law[i, LOG_MEAN]) / law[i, WIDTH] + law[i, WIDTH] / 2
            density += law[i, WEIGHT] / law[i, WIDTH] * normal_density(distance)
        height = density * sd
        hollow = p < 0 and height < _HOLLOW * math.exp(-sd * sd / 8)
        if hollow or height > _SPIKE or min(peak, height) > valley + _HUMP:
            return True
        if p >= 0:
            peak, valley = (height, height) if height > peak else (peak, min(valley, height))
    return False


def outcomes_of(bands: Records, out: Bools, law: Mixture) -> Mixture | None:
    """Two lognormals, or else three, that suit the quotes. `law` is their usual fit."""
    bands = bands[bands["fitted"] & bands["firm"] & ~out]
    if np.count_nonzero(bands["pull"]) < _LEAST_QUOTES // 2 or len(bands) < _LEAST_QUOTES:
        return None
    cost, best = min(
        (_fitted(bands, _split(law, own), law.atm_sd) for own in _SPLITS), key=lambda own: own[0]
    )
    if cost > 0.2 * len(bands) and len(bands) > 2 * _LEAST_QUOTES:
        for width in (1.0, 0.2):
            weight, mean, _ = best[:, best[0].argmax()]
            third = np.array([weight - 3, mean, math.log(width * law.atm_sd)])
            more = _fitted(bands, np.column_stack([best, third]), law.atm_sd)
            cost, best = more if more[0] < 0.7 * cost else (cost, best)
    return Mixture.of(*_law(best))


def grid_around(outcomes: Mixture, usual: Floats) -> Floats:
    """Each outcome as a row of narrower components, and the `usual` ones beyond them."""
    spread = math.sqrt(1 - _SHARE**2)
    masses = np.exp(-0.5 * (_PLACES / spread) ** 2)
    steps = np.exp(np.outer(outcomes.widths, _PLACES))
    means = outcomes.means[:, None] * steps / (steps @ masses / masses.sum())[:, None]
    weights = np.outer(outcomes.weights, masses / masses.sum())
    low, high = outcomes.reach(2.0)
    usual = usual[(usual[:, MEAN] < low) | (usual[:, MEAN] > high)]
    grid = components_of(
        np.append(weights, _ELSEWHERE * usual[:, WEIGHT]),
        np.append(means, usual[:, MEAN]),
        np.append((_SHARE * outcomes.widths).repeat(len(_PLACES)), usual[:, WIDTH]),
    )
    grid[:, WEIGHT] /= grid[:, WEIGHT].sum()
    return grid[np.argsort(grid[:, MEAN])]


def _split(law: Mixture, chance: float) -> Floats:
    """Rows of the logarithms of two outcomes' weights, means and widths."""
    lower = np.clip(chance - (law.weights.cumsum() - law.weights), 0, law.weights)
    parts = np.array([lower, law.weights - lower])
    weights = parts.sum(axis=1)
    centres = parts @ law.log_means / weights
    variances = (parts * ((law.log_means - centres[:, None]) ** 2 + law.widths**2)).sum(axis=1)
    return np.array([np.log(weights), centres, np.log(0.7 * np.sqrt(variances / weights))])


def _law(logs: Floats) -> tuple[Floats, Floats, Floats]:
    weights, means, widths = np.exp(logs)
    weights = weights / weights.sum()
    return weights, means / (weights @ means), widths


def _fitted(bands: Records, logs: Floats, sd: float) -> tuple[float, Floats]:
    """By Levenberg and Marquardt. Past a few half-spreads, a miss counts as its size."""
    x, log_x = bands["x"].copy(), bands["log_x"].copy()
    low, high = (np.where(bands["pull"] > 0, bands["mid"], bands[end]) for end in ("low", "high"))

    def errors(own: Floats) -> Floats:
        value = rising_time_values(components_of(*_law(own)), x, log_x)
        miss = (value - np.clip(value, low, high)) / bands["half"]
        return np.append(miss / (1 + miss**2 / 4) ** 0.25, 0.05 * (own[2] - math.log(sd)))

    present, damping = errors(logs), 1.0
    floor = np.array([[-12.0], [-5.0], [math.log(_NARROWEST * sd)]])
    ceiling = np.array([[12.0], [5.0], [math.log(min(10 * sd, 2.0))]])
    scales = np.array([1.0, sd, 1.0]).repeat(logs.shape[1])
    for _ in range(_ITERATIONS):
        nudges = np.diag(1e-4 * scales).reshape(-1, *logs.shape)
        design = np.array([errors(logs + own) - present for own in nudges]) / 1e-4
        normal, pull, before = design @ design.T, design @ present, present @ present
        while damping < 1e9:
            step = scales * np.linalg.solve(normal + damping * np.eye(len(pull)), pull)
            tried = np.clip(logs - step.reshape(logs.shape), floor, ceiling)
            if (own := errors(tried)) @ own < before:
                logs, present, damping = tried, own, damping / 5
                break
            damping *= 5
        if before - present @ present < 1e-3 * before + 1e-3:
            break
    return float(present @ present), logs
