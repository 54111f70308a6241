"""What the right to exercise early is worth, from a binomial tree."""

import math
from typing import NamedTuple

import numpy as np

from volfeed.numerics.arrays import Bools, Floats
from volfeed.numerics.jit import kernel

# The rows of a path. At each step the underlying is the value of its dividends still to come, plus
# a lognormal part with this mean. If one goes ex before the next step: the discount factor to then,
# and the value of those that are left after it.
_MEAN, _ESCROW, _WAIT, _LEFT = range(4)


class Stock(NamedTuple):
    """Up to one expiry. What the dividends leave of the carry is an even yield."""

    spot: float
    forward: float
    discount: float
    years: float
    dividends: Floats  # rows of years and amount


@kernel
def early_exercise_premium(
    strikes: Floats, is_call: Bools, sds: Floats, stock: Stock, steps: int
) -> Floats:
    """American less European price on the same tree, so that most of the tree's error cancels.

    What is left falls with the step, so a tree of half as many takes it out (Richardson).
    """
    fine = _premium(strikes, is_call, sds, _path(stock, steps), stock.discount)
    coarse = _premium(strikes, is_call, sds, _path(stock, steps // 2), stock.discount)
    for n in range(len(fine)):
        fine[n] = max(2 * fine[n] - coarse[n], 0.0)
    return fine


@kernel
def _path(stock: Stock, steps: int) -> Floats:
    spot, forward, discount, years, dividends = stock
    path = np.zeros((4, steps + 1))
    for n in range(steps + 1):
        path[_WAIT, n] = 1.0
        for d in range(len(dividends)):
            ahead = dividends[d, 0] / years - n / steps
            if ahead > 0 and dividends[d, 0] <= years:
                factor = discount**ahead
                path[_ESCROW, n] += dividends[d, 1] * factor
                if ahead * steps > 1:
                    path[_LEFT, n] += dividends[d, 1] * factor
                else:
                    path[_WAIT, n] = factor
    start = max(spot - path[_ESCROW, 0], 1e-6 * forward)
    growth = (forward / start) ** (1 / steps)
    for n in range(steps + 1):
        path[_MEAN, n], start = start, start * growth
    return path


@kernel
def _premium(strikes: Floats, is_call: Bools, sds: Floats, path: Floats, discount: float) -> Floats:
    forwards, escrow = path[_MEAN], path[_ESCROW]
    steps = len(forwards) - 1
    half = discount ** (1 / steps) / 2
    premium = np.zeros(len(strikes))
    nodes, american, european = np.empty(steps + 1), np.empty(steps + 1), np.empty(steps + 1)
    # A call is never exercised early if holding it earns interest, and forgoes no dividend.
    kept = discount <= 1 and not escrow[0] and forwards[-1] * discount >= forwards[0] * (1 - 1e-9)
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
            # A call is best exercised just before a dividend, and a put just after.
            waited = strike * path[_WAIT, step] - (escrow[step] if side > 0 else path[_LEFT, step])
            forward = side * forwards[step]
            cost = min(side * (strike - escrow[step]), side * waited)
            for i in range(step + 1):
                nodes[i] *= 1 / down
                european[i] = half * (european[i] + european[i + 1])
                american[i] = max(half * (american[i] + american[i + 1]), forward * nodes[i] - cost)
        premium[option] = american[0] - european[0]
    return premium
