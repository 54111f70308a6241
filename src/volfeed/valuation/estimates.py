"""Values that carry their sampling error through sums and differences.

An estimate is an array: the value, then independent pieces of its error. Estimates from the same
draws share those pieces, so a greek that is made from them has its own true standard error. An
exact value has no pieces.
"""

import math
from collections.abc import Callable

import numpy as np

from volfeed.numerics.arrays import Floats

Estimate = Floats
Progress = Callable[[float], None] | None


def of_batches(means: Floats) -> Estimate:
    """From the means of independent batches of one size."""
    mean, count = means.mean(), len(means)
    return np.append(mean, (means - mean) / math.sqrt(count * (count - 1)))


def by_spot(value: Estimate, down: Estimate, up: Estimate, moves: Floats) -> dict[str, Estimate]:
    """Delta and gamma, from the values after a move down and a move up."""
    left, right = (down - value) / moves[0], (up - value) / moves[1]
    gamma = 2 * (right - left) / (moves[1] - moves[0])
    return {"delta": right - gamma * moves[1] / 2, "gamma": gamma}


def with_errors(estimates: dict[str, Estimate]) -> dict[str, float]:
    """Each value, and after it its standard error."""
    found: dict[str, float] = {}
    for name, own in estimates.items():
        error = "standard_error" if name == "price" else f"{name}_standard_error"
        found |= {name: float(own[0]), error: float(np.linalg.norm(own[1:]))}
    return found


def part_of(progress: Progress, run: int, runs: int) -> Progress:
    return progress and (lambda share: progress((run + share) / runs))
