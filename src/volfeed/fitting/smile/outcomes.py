"""Densities with two modes or a spike, as before a ruling or a takeover.

The usual grid is finest at the money, and its fit is held to one mode. Where the backbone rules out
many quotes that are free of arbitrage, a few lognormals are fitted to find where the mass lies. The
grid is then laid around them.
"""

import math

import numpy as np

from volfeed.numerics.arrays import Bools, Floats, Records
from volfeed.numerics.jit import kernel
from volfeed.numerics.linear_algebra import add_squares, cholesky, divide
from volfeed.numerics.normal import ABSOLUTE
from volfeed.pricing.black import black_price
from volfeed.pricing.components import LOG_MEAN, MEAN, WEIGHT, WIDTH, components_of
from volfeed.pricing.mixture import Mixture

_RULED_OUT = 4, 0.2  # two-sided quotes, and their share: so many suggest another shape
_BROKEN = 0.08  # the share of the quotes that may break convexity: stale ones break more
_HELD = 0.3  # the mean squared residual, in half-spreads, within which outcomes explain the quotes
_CHANCES = 0.5, 0.15, 0.85  # of the lower outcome, to start from
_ITERATIONS, _NARROWEST = 60, 2e-3  # the second is of the total volatility
_PLACES = np.linspace(-2.8, 2.8, 9)  # of an outcome's components, in its own width
_SHARE = 0.6  # their width, of its own
_ELSEWHERE = 1e-3  # the usual grid's share of the mass


@kernel
def may_be_lumpy(bands: Records) -> bool:
    """Return whether the backbone rules out many quotes, though they are free of arbitrage."""
    quoted = ruled_out = broken = 0
    for i in range(len(bands)):
        if bands[i]["fitted"]:
            quoted += bands[i]["pull"] > 0
            ruled_out += bands[i]["distrust"] > 0.7
            broken += bands[i]["arbitrage"]
    return ruled_out >= max(_RULED_OUT[0], _RULED_OUT[1] * quoted) and broken < _BROKEN * quoted


def outcomes_of(bands: Records, out: Bools, sd: float) -> Mixture | None:
    """Return two lognormals, or else three, if they explain the quotes and make a lumpy density."""
    bands, trials = bands[bands["fitted"] & bands["firm"] & ~out], []
    for chance in _CHANCES:
        means = sd * np.array([-math.sqrt(1 / chance - 1), math.sqrt(chance / (1 - chance))])
        logs = np.array([np.log([chance, 1 - chance]), means, np.full(2, math.log(sd / 3))])
        trials.append(_fitted(bands, logs, sd))
    cost, best = min(trials, key=lambda own: own[0])
    for width in (1.0, 0.2) if _HELD * len(bands) < cost else ():
        weight, mean, _ = best[:, best[0].argmax()]
        more = _fitted(bands, np.column_stack([best, [weight - 3, mean, math.log(width * sd)]]), sd)
        cost, best = more if more[0] < cost else (cost, best)
    outcomes = Mixture(_law(best))
    return outcomes if cost <= len(bands) and _is_lumpy(outcomes) else None


def grid_around(outcomes: Mixture, usual: Floats) -> Floats:
    """Lay each outcome out as a row of narrower components, with the `usual` ones beyond them."""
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


def _is_lumpy(outcomes: Mixture) -> bool:
    """Return whether the density dips between two outcomes, or has twice a lognormal's peak."""
    x = np.geomspace(outcomes.means.min(), outcomes.means.max(), 21)
    density = outcomes.density(x) * x * outcomes.atm_sd
    dips = np.minimum(np.maximum.accumulate(density), np.maximum.accumulate(density[::-1])[::-1])
    return bool((density < 0.9 * dips).any() or density.max() > 0.8)


@kernel
def _law(logs: Floats) -> Floats:
    """Make a law with mean 1 of rows of the logarithms of weights, means and widths."""
    table, mass, mean = np.exp(logs), 0.0, 0.0
    for i in range(logs.shape[1]):
        mass, mean = mass + table[0, i], mean + table[0, i] * table[1, i]
    for i in range(logs.shape[1]):
        table[0, i], table[1, i] = table[0, i] / mass, table[1, i] * mass / mean
    return components_of(table[0], table[1], table[2])


@kernel
def _residuals(bands: Records, logs: Floats, residuals: Floats) -> float:
    """Fill in the residuals, a large one as its root. Return their sum of squares."""
    law, total = _law(logs), 0.0
    for n in range(len(bands)):
        band, value = bands[n], 0.0
        for i in range(len(law)):
            z, side = (law[i, LOG_MEAN] - band["log_x"]) / law[i, WIDTH], 2.0 * (band["x"] >= 1) - 1
            price = black_price(law[i, MEAN], band["x"], z, law[i, WIDTH], side, ABSOLUTE)
            value += law[i, WEIGHT] * price
        target = band["mid"] if band["pull"] > 0 else min(max(value, band["low"]), band["high"])
        residual = (value - target) / band["half"]
        residuals[n] = residual / math.sqrt(math.sqrt(1 + residual**2 / 4))
        total += residuals[n] ** 2
    return total


@kernel
def _fitted(bands: Records, logs: Floats, sd: float) -> tuple[float, Floats]:
    """Fit outcomes by Levenberg and Marquardt's method. Return the cost with them."""
    count, size, damping = logs.shape[1], logs.size, 1.0
    present, design = np.empty(len(bands)), np.empty((size, len(bands)))
    cost, scales = _residuals(bands, logs, present), (1.0, sd, 1.0)
    lowest = -12.0, -5.0, math.log(_NARROWEST * sd)
    highest = 12.0, 5.0, math.log(min(10 * sd, 2.0))
    for _ in range(_ITERATIONS):
        for p in range(size):
            nudged = logs.copy()
            nudged[p // count, p % count] += 1e-4 * scales[p // count]
            _residuals(bands, nudged, design[p])
            for n in range(len(bands)):
                design[p, n] = (design[p, n] - present[n]) / 1e-4
        normal, pull, before = np.zeros((size, size)), np.zeros(size), cost
        add_squares(normal, pull, design, present, np.ones(len(bands)))
        while damping < 1e9:
            damped, step, tried = normal.copy(), pull.copy(), logs.copy()
            for p in range(size):
                damped[p, p] += damping
            divide(cholesky(damped), step)
            for p in range(size):
                row, value = p // count, logs[p // count, p % count] - scales[p // count] * step[p]
                tried[row, p % count] = min(max(value, lowest[row]), highest[row])
            if _residuals(bands, tried, design[0]) < before:
                cost, logs, damping = _residuals(bands, tried, present), tried, damping / 5
                break
            damping *= 5
        if before - cost < 1e-3 * before + 1e-3:
            break
    return cost, logs
