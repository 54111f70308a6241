"""The forward and the discount factor that put-call parity implies: C - P = D (F - K)."""

import math
from typing import NamedTuple

import numpy as np

from volfeed.numerics.arrays import Floats, Records
from volfeed.numerics.jit import kernel
from volfeed.numerics.robust import median

PREMIUM_ERROR = 0.025  # of an early-exercise premium, which is a model's figure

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
    pairs: float  # how many are sound

    def forward(self, discount: float) -> float:
        return self.strike + self.value / discount


def parity_line(chain: Records, years: float) -> Line | None:
    """Fit across strikes, unmoved by bad pairs. One-sided and stub quotes take no part."""
    figures, coin = _line(chain, years)
    line = Line(*figures)
    if coin:  # these pairs were restated as undiscounted, and know nothing of rates
        line = line._replace(strike=line.forward(1.0), value=0.0, discount_error=math.inf)
    return line if line.forward(1.0) > 0 else None


@kernel
def forward_bounds(chain: Records, discount: float) -> tuple[float, float]:
    """What all the bids and asks allow. No single quote narrows it."""
    lows, highs = np.zeros(2), np.full(2, math.inf)  # the tightest, and the next
    for i in range(len(chain)):
        own, other = chain[i], 0.0
        for j in range(max(i - 1, 0), min(i + 2, len(chain))):
            opposite = chain[j]["strike"] == own["strike"] and chain[j]["is_call"] != own["is_call"]
            if opposite and chain[j]["bid"] > 0:
                other = chain[j]["bid"] - chain[j]["premium"]
        room = (own["ask"] - other) / discount
        if own["coin"] or not abs(room) < math.inf:
            continue
        if own["is_call"]:
            high = own["strike"] + room
            highs[0], highs[1] = min(highs[0], high), min(highs[1], max(highs[0], high))
        else:
            low = own["strike"] - room
            lows[0], lows[1] = max(lows[0], low), max(lows[1], min(lows[0], low))
    return (lows[1], highs[1]) if lows[1] <= highs[1] else (0.0, math.inf)


@kernel
def _line(chain: Records, years: float) -> tuple[tuple[float, ...], bool]:
    """Through the strike, the mid of C - P and its half-spread, from the tightest quotes."""
    pairs = np.empty((3, len(chain) // 2))
    count, call, put, coin = 0, -1, -1, False
    for i in range(len(chain)):
        own, strike = chain[i], chain[i]["strike"]
        if own["mid"] > 0:
            best = call if own["is_call"] else put
            if best < 0 or own["spread"] < chain[best]["spread"]:
                call, put = (i, put) if own["is_call"] else (call, i)
        if i + 1 < len(chain) and chain[i + 1]["strike"] <= strike * (1 + 1e-12):
            continue
        if call >= 0 and put >= 0 and chain[call]["coin"] == chain[put]["coin"]:
            c, p = chain[call], chain[put]
            value = c["mid"] - p["mid"] - c["premium"] + p["premium"]
            half = math.sqrt(c["spread"] ** 2 + p["spread"] ** 2) / 2 + c["doubt"] + p["doubt"]
            half += PREMIUM_ERROR * (c["premium"] + p["premium"])
            unit = strike / (1 - value) if c["coin"] else 1.0
            if 0 < unit < math.inf:
                pairs[0, count], pairs[1, count] = strike, value * unit
                pairs[2, count] = half * unit * unit / (strike if c["coin"] else 1.0)
                pairs[2, count] += 1e-8 * strike
                count, coin = count + 1, coin or c["coin"]
        call, put = -1, -1
    if not count:
        return (0.0, 0.0, 1.0, 0.0, 0.0, 0.0, 0.0), False
    return robust_line(pairs[0, :count], pairs[1, :count], pairs[2, :count], years), coin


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
