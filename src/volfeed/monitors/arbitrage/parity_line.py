"""The line C - P = D (F - K) through one expiry's pairs, from which the monitor takes its rates."""

import math

import numpy as np

from volfeed.numerics.arrays import Floats
from volfeed.numerics.jit import kernel
from volfeed.numerics.robust import median

_TUKEY = 4.685  # the biweight's usual cut-off, in standard deviations
_CORE = 12  # pairs nearest the money that vote on the starting point


@kernel
def robust_line(strike: Floats, value: Floats, half: Floats, years: float) -> tuple[float, ...]:
    """Start from medians near the money, where quotes are freshest; then Tukey's biweight."""
    n = len(strike)
    work = np.empty(n)
    for i in range(n):
        work[i] = strike[i] + value[i]
    forward = median(work, n)
    first = 0
    while first + _CORE < n and strike[first + _CORE] - forward < forward - strike[first]:
        first += 1
    core = min(n, _CORE)

    prior, prior_error = math.exp(-0.02 * years), 0.05 * years + 1e-4
    discount, apart = prior, (n + 1) // 2
    if n >= 5:
        for i in range(n - apart):
            work[i] = (value[i] - value[i + apart]) / (strike[i + apart] - strike[i])
        discount = min(
            max(median(work, n - apart), prior - 4 * prior_error), prior + 2 * prior_error
        )
    centre = strike[first + core // 2]
    for i in range(core):
        work[i] = value[first + i] + discount * (strike[first + i] - centre)
    level = median(work, core)
    for i in range(core):
        j = first + i
        work[i] = abs(value[j] + discount * (strike[j] - centre) - level) / half[j]
    scale = max(1.48 * median(work, core), 0.35)

    total = spread = misfit = count = 0.0
    tightest = math.inf
    for _ in range(6):
        total = moment = sum_values = misfit = count = 0.0
        tightest = math.inf
        for i in range(n):
            residual = (value[i] + discount * (strike[i] - centre) - level) / half[i]
            trust = max(1 - (residual / (_TUKEY * scale)) ** 2, 0.0) ** 2
            work[i] = trust / half[i] ** 2
            total += work[i]
            moment += work[i] * strike[i]
            sum_values += work[i] * value[i]
            misfit += trust * residual**2
            count += trust
            tightest = min(tightest, half[i] if trust > 0.5 else math.inf)
        if total == 0:
            break
        centre, level = moment / total, sum_values / total
        spread = slope = 0.0
        for i in range(n):
            spread += work[i] * (strike[i] - centre) ** 2
            slope -= work[i] * (strike[i] - centre) * (value[i] - level)
        pull = (scale / prior_error) ** 2 * 1e-2
        discount = (slope + pull * prior) / (spread + pull)
    # Few pairs cannot vouch for their own scatter.
    scatter = math.sqrt((misfit + 1.0) / max(count - 1, 1.0))
    return (
        centre,
        level,
        discount,
        scatter / math.sqrt(total),
        scatter / math.sqrt(spread),
        tightest,
        count,
    )
