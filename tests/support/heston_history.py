"""Daily returns under Heston's model, simulated with none of the product's code."""

import numpy as np

DAYS = 250


def simulate(kappa, theta, xi, rho, days, histories, seed, steps=8, drift=0.07):
    """Returns (histories by days), and each history's last variance.

    The variance takes exact steps, by its noncentral chi-squared law, `steps` a day.
    """
    random, dt = np.random.default_rng(seed), 1 / (DAYS * steps)
    scale = xi**2 * -np.expm1(-kappa * dt) / (4 * kappa)
    freedom = 4 * kappa * theta / xi**2
    path = [random.gamma(freedom / 2, 2 * theta / freedom, histories)]
    for _ in range(days * steps):
        centre = path[-1] * np.exp(-kappa * dt) / scale
        path.append(scale * random.noncentral_chisquare(freedom, centre))
    variance = np.array(path)
    spent = (variance[1:] + variance[:-1]) / 2 * dt
    shared = (np.diff(variance, axis=0) - kappa * (theta * dt - spent)) / xi
    own = np.sqrt(spent * (1 - rho**2)) * random.standard_normal(spent.shape)
    moves = drift * dt - spent / 2 + rho * shared + own
    return moves.reshape(days, steps, histories).sum(axis=1).T, variance[-1]
