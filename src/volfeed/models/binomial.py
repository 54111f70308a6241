"""What the right to exercise early is worth, from a binomial tree."""

import math

import numpy as np

from volfeed.jit import kernel
from volfeed.market.arrays import Bools, Floats


@kernel
def early_exercise_premium(
    strikes: Floats, is_call: Bools, sds: Floats, forwards: Floats, escrow: Floats, discount: float
) -> Floats:
    """American less European price on the same tree, so that the tree's own error cancels.

    The tree has `len(forwards) - 1` even steps. At step n the underlying is `escrow[n]`, the value
    of its dividends still to come, plus a lognormal part with mean `forwards[n]`.
    """
    steps = len(forwards) - 1
    half = discount ** (1 / steps) / 2
    premium = np.zeros(len(strikes))
    nodes, american, european = np.empty(steps + 1), np.empty(steps + 1), np.empty(steps + 1)
    # A call is never exercised early if holding it earns interest, and forgoes no dividend.
    kept = discount <= 1 and not escrow[0] and forwards[-1] * discount >= forwards[0]
    for option in range(len(strikes)):
        if kept and is_call[option]:
            continue
        strike, side = strikes[option], 1.0 if is_call[option] else -1.0
        move = sds[option] / math.sqrt(steps)
        down, ratio = math.exp(-move) / math.cosh(move), math.exp(2 * move)
        node = down**steps
        for i in range(steps + 1):
            nodes[i] = node
            node *= ratio
            # Averaging the payoff over the node's cell stops the result from jumping with strike.
            gain = side * (forwards[steps] * nodes[i] - strike)
            cell = forwards[steps] * nodes[i] * move
            european[i] = max(gain, 0.0) if abs(gain) >= cell else (gain + cell) ** 2 / (4 * cell)
            american[i] = european[i]
        for step in range(steps - 1, -1, -1):
            forward, cost = side * forwards[step], side * (strike - escrow[step])
            for i in range(step + 1):
                nodes[i] *= 1 / down
                european[i] = half * (european[i] + european[i + 1])
                american[i] = max(half * (american[i] + american[i + 1]), forward * nodes[i] - cost)
        premium[option] = american[0] - european[0]
    return premium
