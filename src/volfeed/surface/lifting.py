"""The least change of weights that keeps a law from pricing below the expiry before."""

import math

import numpy as np

from volfeed.numerics import qp_solver
from volfeed.numerics.arrays import Floats
from volfeed.pricing.components import MEAN, WEIGHT, WIDTH, weighted_prices
from volfeed.pricing.mixture import Mixture
from volfeed.surface.calendar_gap import shortfalls

_OUT_OF_ORDER = 9e-10  # of the forward: a little more than a published surface may have
_CLEARANCE, _ROUNDS = 1.002, 20
_LIGHT = 1e-6  # a weight under this is no cheaper to change, as a share of itself


def lifted(law: Mixture, before: Mixture) -> Mixture:
    """Raise a law until it prices nowhere below `before`. Each round adds the strikes that fall
    short as constraints.

    It may borrow any component of `before`. Without them, a shortfall in a far wing could only be
    met by moving the body of the law there.
    """
    found, x = law, np.zeros(0)
    for _ in range(_ROUNDS):
        short = shortfalls(found.table, before.table, _OUT_OF_ORDER)
        if not len(short):
            return found
        x = np.union1d(x, np.outer(short, np.exp(np.array([-0.1, 0.0, 0.1]) * law.atm_sd)))
        found = _nearest(law, before.table, x, _CLEARANCE * before.quick_time_value(x))
    return before.diffused(max(law.atm_sd**2 - before.atm_sd**2, 1e-4 * before.atm_sd**2))


def _nearest(law: Mixture, spare: Floats, x: Floats, least: Floats) -> Mixture:
    """Find the nearest weights that price at `least` at each x.

    The variables are the weights, as shares of what they were. The law's own are drawn to 1. The
    `spare` ones are drawn to -1, so that only those that are needed leave their bound of 0.
    """
    table = np.concatenate([law.table, spare])
    units = table[:, WEIGHT] = np.maximum(table[:, WEIGHT], 1e-14)
    start = np.append(law.weights, -spare[:, WEIGHT]) / units
    prices = weighted_prices(table, x, np.log(x), 1 / least)
    rows = np.column_stack([prices, 1e3 * units, 1e3 * units * (table[:, MEAN] - 1) / law.atm_sd])
    limits = np.repeat([[1.0], [math.inf], [1e-12], [math.inf]], len(x) + 2, axis=1)
    limits[:2, -2:] = 1e3, 0.0
    costs = units + _LIGHT
    search = qp_solver.begin(np.diag(costs), costs * start)
    weights = units * np.maximum(qp_solver.solve(search, rows, limits, 0.0)[0], 0.0)
    table, weights = table[weights > 0], weights[weights > 0] / weights.sum()
    return Mixture.of(weights, table[:, MEAN] / (weights @ table[:, MEAN]), table[:, WIDTH])
