"""The forward and the discount factor that put-call parity implies: C - P = D (F - K)."""

import math
from typing import NamedTuple

import numpy as np

from volfeed.filtering.chains import Chain
from volfeed.market.arrays import Bools, Floats
from volfeed.models.jit import kernel

_TUKEY = 4.685  # the biweight's usual cut-off, in standard deviations
_CORE = 12  # pairs nearest the money that vote on the starting point


class Line(NamedTuple):
    """C - P as a line through the weighted centre of the sound pairs.

    There the level and the slope are independent, so a better discount factor can be put in.
    """

    strike: float
    value: float
    discount: float
    value_error: float
    discount_error: float
    half_spread: float  # of the tightest sound pair

    def forward(self, discount: float) -> float:
        return self.strike + self.value / discount


def parity_line(chain: Chain, premium: Floats, years: float) -> Line | None:
    """Fit across strikes, unmoved by bad pairs. `premium` is each quote's early-exercise value."""
    pairs = _pairs(chain.strike, chain.is_call, chain.bid, chain.ask, chain.coin, premium)
    if not pairs.shape[1]:
        return None
    line = Line(*robust_line(pairs[0], pairs[1], pairs[2], years))
    if pairs[3].any():  # coin pairs were restated as undiscounted, and know nothing of rates
        line = line._replace(strike=line.forward(1.0), value=0.0, discount_error=math.inf)
    return line if line.forward(1.0) > 0 else None


@kernel
def _pairs(
    strike: Floats, is_call: Bools, bid: Floats, ask: Floats, coin: Bools, premium: Floats
) -> Floats:
    """Strike, mid of C - P, its half-spread and whether in coin, from the tightest quotes."""
    pairs = np.empty((4, len(strike) // 2))
    count, call, put = 0, -1, -1
    for i in range(len(strike)):
        if ask[i] >= bid[i]:
            best = call if is_call[i] else put
            if best < 0 or ask[i] - bid[i] < ask[best] - bid[best]:
                call, put = (i, put) if is_call[i] else (call, i)
        if i + 1 < len(strike) and strike[i + 1] <= strike[i] * (1 + 1e-12):
            continue
        if call >= 0 and put >= 0 and coin[call] == coin[put]:
            value = (bid[call] + ask[call] - bid[put] - ask[put]) / 2 - premium[call] + premium[put]
            half = math.hypot(ask[call] - bid[call], ask[put] - bid[put]) / 2
            half += 0.1 * (premium[call] + premium[put])  # a model's figure, so less sure
            unit = strike[i] / (1 - value) if coin[call] else 1.0
            if 0 < unit < math.inf:
                pairs[0, count], pairs[1, count] = strike[i], value * unit
                pairs[2, count] = half * unit * unit / (strike[i] if coin[call] else 1.0)
                pairs[2, count] += 1e-8 * strike[i]
                pairs[3, count] = coin[call]
                count += 1
        call, put = -1, -1
    kept = np.empty((4, count))
    for row in range(4):
        for i in range(count):
            kept[row, i] = pairs[row, i]
    return kept


@kernel
def _median(values: Floats, count: int) -> float:
    """Hoare's selection, in place. Of an even count it gives the lower middle value."""
    low, high, middle = 0, count - 1, (count - 1) // 2
    while low < high:
        pivot, i, j = values[middle], low, high
        while i <= j:
            while values[i] < pivot:
                i += 1
            while values[j] > pivot:
                j -= 1
            if i <= j:
                values[i], values[j] = values[j], values[i]
                i, j = i + 1, j - 1
        low, high = i if j < middle else low, j if middle < i else high
    return float(values[middle])


@kernel
def robust_line(
    strike: Floats, value: Floats, half: Floats, years: float
) -> tuple[float, float, float, float, float, float]:
    """Start from medians near the money, where quotes are freshest; then Tukey's biweight."""
    n = len(strike)
    work = np.empty(n)
    for i in range(n):
        work[i] = strike[i] + value[i]
    forward = _median(work, n)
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
            max(_median(work, n - apart), prior - 4 * prior_error), prior + 2 * prior_error
        )
    centre = strike[first + core // 2]
    for i in range(core):
        work[i] = value[first + i] + discount * (strike[first + i] - centre)
    level = _median(work, core)
    for i in range(core):
        j = first + i
        work[i] = abs(value[j] + discount * (strike[j] - centre) - level) / half[j]
    scale = max(1.48 * _median(work, core), 0.35)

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
    )
