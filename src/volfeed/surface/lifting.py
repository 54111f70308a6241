"""The least change of weights that keeps a law from pricing below the expiry before."""

import math

import numpy as np

from volfeed.numerics import qp_solver
from volfeed.numerics.arrays import Floats
from volfeed.pricing.components import LOG_MEAN, MEAN, WEIGHT, WIDTH, weighted_prices
from volfeed.pricing.mixture import Mixture
from volfeed.surface.calendar_gap import shortfalls

_OUT_OF_ORDER = 9e-10  # of the forward: a little more than a published surface may have
_CLEARANCE, _ROUNDS = 1.002, 20
_LIGHT = 1e-6  # a weight under this is no cheaper to change, as a share of itself


def lifted(law: Mixture, before: Mixture) -> Mixture:
    """Each round adds the strikes that fall short. It may borrow components from `before`: first
    those that reach further than its own, and then any."""
    found, x = law, np.zeros(0)
    for turn in range(_ROUNDS):
        short = shortfalls(found.table, before.table, _OUT_OF_ORDER)
        if not len(short):
            return found
        x = np.union1d(x, np.outer(short, np.exp(np.array([-0.1, 0.0, 0.1]) * law.atm_sd)))
        ends, own = _ends(before.table), _ends(law.table)
        further = (ends[0] < own[0].min()) | (ends[1] > own[1].max()) | (turn >= _ROUNDS // 4)
        found = _nearest(law, before.table[further], x, _CLEARANCE * before.quick_time_value(x))
    return before.diffused(max(law.atm_sd**2 - before.atm_sd**2, 1e-4 * before.atm_sd**2))


def _ends(table: Floats) -> Floats:
    ends: Floats = table[:, LOG_MEAN] + np.outer([-4, 4], table[:, WIDTH])
    return ends


def _nearest(law: Mixture, spare: Floats, x: Floats, least: Floats) -> Mixture:
    """The variables are the weights, as shares of what they were."""
    table = np.concatenate([law.table, spare])
    units = table[:, WEIGHT] = np.maximum(table[:, WEIGHT], 1e-14)
    start = np.append(law.weights, np.zeros(len(spare))) / units
    prices = weighted_prices(table, x, np.log(x), 1 / least)
    rows = np.column_stack([prices, 1e3 * units, 1e3 * units * (table[:, MEAN] - 1) / law.atm_sd])
    limits = np.repeat([[1.0], [math.inf], [1e-12], [math.inf]], len(x) + 2, axis=1)
    limits[:2, -2:] = 1e3, 0.0
    costs = units + _LIGHT
    search = qp_solver.begin(np.diag(costs), costs * start)
    weights = units * np.maximum(qp_solver.solve(search, rows, limits, 0.0)[0], 0.0)
    table, weights = table[weights > 0], weights[weights > 0] / weights.sum()
    return Mixture.of(weights, table[:, MEAN] / (weights @ table[:, MEAN]), table[:, WIDTH])
