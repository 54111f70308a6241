"""Stretching, sliding or skewing a smile, with no solve.

The weights change in the least way that moves a few prices as they should, and keeps the mass and
the mean. A stretch adds to the logarithm of every volatility. In a slide, each log-moneyness takes
the volatility of a higher one. A skewing is a stretch that grows with the log-moneyness.
"""

import math

import numpy as np

from volfeed.numerics.arrays import Floats
from volfeed.numerics.jit import inlined, kernel
from volfeed.numerics.linear_algebra import add_squares, cholesky, divide
from volfeed.pricing.components import (
    LOG_MEAN,
    MEAN,
    WEIGHT,
    atm_sd,
    sensitivities,
    weighted_prices,
)
from volfeed.pricing.mixture import Mixture

STRETCH, SLIDING, SKEWING = range(3)
FURTHEST_SLIDE = 1.5  # standard deviations: no smile is trusted to slide further unseen

_BODY = (-2.7, 1.8)  # standard deviations
_PROBED = (2.4, 3.5)  # one component in so many: within it, and outside it
_SMALLEST = 1e-8  # of the forward: the price below which the wings stay as they are
_GIVE = (2e-5, 1e-2)  # how little each of those prices is insisted on
_STEEPEST = (20.0, 8.0, 50.0)  # a weight's change in each way; a slide is of a standard deviation
_SKEWED = 3.0  # standard deviations, by which a skewing has levelled off
_MOST_STRAIN = 0.5  # the share of itself by which a weight may change in one direction
_MOST_STEPS = 40


def slid(law: Mixture, slide: float) -> Mixture:
    table, furthest = law.table.copy(), FURTHEST_SLIDE * law.atm_sd
    owed = np.array([0.0, min(max(slide, -furthest), furthest)])
    reshape_law(table, np.empty((len(table), 2)), owed, np.zeros(2), np.zeros(2))
    return Mixture(table)


@inlined
def skewed(place: float) -> float:
    """Return the stretch that a skewing of 1 makes, so many standard deviations from the money."""
    return place / math.sqrt(1 + (place / _SKEWED) ** 2)


@kernel
def reshape_law(law: Floats, ways: Floats, owed: Floats, strain: Floats, steepness: Floats) -> None:
    """Make the changes that are `owed` in the first ways, in steps that keep every weight positive.

    `ways` are the directions, found again once the `strain` since then is too much for their
    `steepness`, which is 0 if they are yet to be found.
    """
    for _ in range(_MOST_STEPS):
        load = _load(strain, owed, steepness)
        if not steepness[0] or load > _MOST_STRAIN:
            find_directions(law, ways, steepness)
            strain[:] = 0.0
            load = _load(strain, owed, steepness)
        if not load < math.inf:
            break
        share = 1.0 if load <= _MOST_STRAIN else _MOST_STRAIN / load
        for way in range(len(owed)):
            for i in range(len(law)):
                law[i, WEIGHT] += share * owed[way] * ways[i, way]
            strain[way], owed[way] = strain[way] + share * owed[way], (1 - share) * owed[way]
        if share == 1:
            break


@kernel
def _load(strain: Floats, owed: Floats, steepness: Floats) -> float:
    load = 0.0
    for way in range(len(owed)):
        load += abs(strain[way] + owed[way]) * steepness[way]
    return load


@kernel
def find_directions(law: Floats, ways: Floats, steepness: Floats) -> None:
    """Fill in each weight's change for a unit of each of the first ways."""
    sd, probes, place = atm_sd(law), 0, 1.0
    x, log_x, wanted = np.empty(len(law)), np.empty(len(law)), np.zeros((4, len(law) + 2))
    while place < len(law) - 1:
        k = log_x[probes] = law[int(place), LOG_MEAN]
        x[probes] = law[int(place), MEAN]
        place += _PROBED[0] if _BODY[0] < k / sd < _BODY[1] else _PROBED[1]
        if not probes or k > log_x[probes - 1]:  # a blend holds two grids, one after the other
            value, _, vega, skew = sensitivities(law, x[probes], k)
            ease = value / (value + _SMALLEST)
            wanted[STRETCH, probes], wanted[SLIDING, probes] = ease * vega, ease * skew
            wanted[SKEWING, probes], wanted[3, probes] = ease * vega * skewed(k / sd), value
            probes += value > _SMALLEST / 10
    prices = weighted_prices(law, x[:probes], log_x[:probes], np.ones(probes))
    payoffs, freedom = np.empty((probes + 2, len(law))), np.empty(len(law))
    for i in range(len(law)):
        weight = max(law[i, WEIGHT], 1e-300)
        freedom[i] = weight / (1 + law[i, MEAN] ** 2)  # the furthest calls' payoffs are vast
        for p in range(probes):
            payoffs[p, i] = prices[i, p] * (1 / weight)
        payoffs[probes, i], payoffs[probes + 1, i] = sd, law[i, MEAN] - 1
    gram = np.zeros((probes + 2, probes + 2))
    add_squares(gram, np.zeros(probes + 2), payoffs, freedom, freedom)
    for p in range(probes):
        give = _GIVE[0] if _BODY[0] < log_x[p] / sd < _BODY[1] else _GIVE[1]
        gram[p, p] += give * wanted[3, p] * (sd + abs(log_x[p]))
    factor = cholesky(gram)
    for way in range(len(steepness)):
        wanted[way, probes] = wanted[way, probes + 1] = 0.0
        divide(factor, wanted[way, : probes + 2])
        most = _STEEPEST[way] / (sd if way == SLIDING else 1.0)
        mass = mean = total = first = second = 0.0
        for i in range(len(law)):
            change, gap = 0.0, law[i, MEAN] - 1
            for p in range(probes + 2):
                change += wanted[way, p] * payoffs[p, i]
            limit = most * law[i, WEIGHT]
            ways[i, way] = min(max(change * freedom[i], -limit), limit)
            mass, mean = mass + ways[i, way], mean + ways[i, way] * gap
            total, first = total + freedom[i], first + freedom[i] * gap
            second += freedom[i] * gap * gap
        # The limit has spoiled the mass and the mean a little.
        tilt = (mean * total - mass * first) / (second * total - first * first)
        steepness[way] = 1e-9
        for i in range(len(law)):
            ways[i, way] -= freedom[i] * ((mass - tilt * first) / total + tilt * (law[i, MEAN] - 1))
            steepness[way] = max(steepness[way], abs(ways[i, way]) / max(law[i, WEIGHT], 1e-300))
