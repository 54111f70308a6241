"""The early-exercise premium that turns an American quote into a European one.

It is smooth in the strike, so trees are run at a few strikes, and the rest is interpolated.
"""

import math
from collections.abc import Iterable

import numpy as np

from volfeed.fitting.carry.policies import Carry
from volfeed.numerics.arrays import Floats, Records
from volfeed.numerics.jit import kernel
from volfeed.pricing.binomial import Stock, early_exercise_premium
from volfeed.pricing.implied_vol import one_implied_sd

# An expiry's table holds the premiums of puts and then of calls, undiscounted and in units of the
# forward, at even steps of asinh(log-moneyness / scale). Its last three entries are the scale, the
# first place and the step. A table of zeros is a European expiry's.
_NODES = 33
TABLE_SIZE = 2 * _NODES + 3

_STEPS, _FOR_A_DIVIDEND, _MOST_PASSES = 80, 12, 8
_OUT_OF_STEP = 3e-4
_MUCH = 0.2  # of its price: a premium that holds up the volatility that it comes from


def strip(
    chain: Records, table: Floats, years: float, carry: Carry, spot: float, dividends: Floats
) -> None:
    """Renew the table and the chain's premiums, at the volatility left without its earlier ones.

    For options on a future, the `spot` is that future.
    """
    stock = Stock(spot, carry.forward, carry.discount, years, dividends)
    for _ in range(_MOST_PASSES):
        if _strip(chain, table, stock):
            break


def within_exercise_values(spot: float, chains: Iterable[Records]) -> float:
    """The nearest spot at which no option is offered for less than exercise would pay.

    One or two quotes do not move it, nor do any by more than quotes out of step would explain.
    """
    quotes = np.concatenate([*chains])
    quotes = quotes[quotes["american"] & (quotes["ask"] > 0)]
    calls, puts = quotes[quotes["is_call"]], quotes[~quotes["is_call"]]
    lows, highs = puts["strike"] - puts["ask"], calls["strike"] + calls["ask"]
    lows = np.sort(lows[(spot < lows) & (lows < spot * (1 + _OUT_OF_STEP))])
    highs = np.sort(highs[(spot > highs) & (highs > spot * (1 - _OUT_OF_STEP))])
    if len(lows) > max(len(highs), 2):
        return float(lows[-3]) * (1 + 1e-5)
    return float(highs[2]) * (1 - 1e-5) if len(highs) > max(len(lows), 2) else spot


@kernel
def relaxed(old: float, new: float, price: float) -> float:
    """The next guess at the premium of an option that gives the volatility. Where that is most of
    its price, a whole step would overshoot."""
    return old + (new - old) * max(1 - max(old, new) / price, 0.2)


@kernel
def premium_at(table: Floats, log_x: float, is_call: bool) -> float:
    """By cubic interpolation."""
    if not table[-1]:
        return 0.0
    place = min(max((math.asinh(log_x / table[-3]) - table[-2]) / table[-1], 0.0), _NODES - 1.0)
    first = min(max(int(place) - 1, 0), _NODES - 4)
    t, n = place - first - 1, first + _NODES * is_call
    ends = t * (t - 1) * (table[n + 3] * (t + 1) - table[n] * (t - 2)) / 6
    middle = (t + 1) * (t - 2) * (table[n + 1] * (t - 1) - table[n + 2] * t) / 2
    return float(max(ends + middle, 0.0))


@kernel
def _strip(chain: Records, table: Floats, stock: Stock) -> bool:
    """Return whether another pass would change little."""
    spot, forward, discount = stock.spot, stock.forward, stock.discount
    log_forward, guess = math.log(forward), 0.3 * math.sqrt(stock.years)
    scale = 1.2 * _sd_near(chain, forward, spot, forward, discount, guess)
    first = math.asinh(min((chain[0]["log_strike"] - log_forward) / scale, -1.0))
    last = math.asinh(max((chain[-1]["log_strike"] - log_forward) / scale, 1.0))
    table[-3], table[-2], table[-1] = scale, first, (last - first) / (_NODES - 1)
    strikes, sds = np.empty(_NODES), np.empty(_NODES)
    for n in range(_NODES):
        strikes[n] = forward * math.exp(scale * math.sinh(first + n * table[-1]))
        sds[n] = _sd_near(chain, strikes[n], spot, forward, discount, guess)
    steps = _STEPS
    for d in range(len(stock.dividends)):
        steps += _FOR_A_DIVIDEND * (stock.dividends[d, 0] <= stock.years)
    for side in range(2):
        is_call = np.full(_NODES, side == 1)
        premiums = early_exercise_premium(strikes, is_call, sds, stock, steps)
        for n in range(_NODES):
            table[side * _NODES + n] = premiums[n] / (discount * forward)
    settled = True
    for quote in chain:
        if quote["american"] and not quote["coin"]:
            premium = premium_at(table, quote["log_strike"] - log_forward, quote["is_call"])
            premium *= discount * forward
            if quote["is_call"] == (quote["strike"] >= spot) and premium > _MUCH * quote["mid"]:
                settled &= not abs(premium - quote["premium"]) > 0.05 * quote["spread"]
                premium = relaxed(quote["premium"], premium, quote["mid"])
            quote["premium"] = premium
    return settled


@kernel
def _sd_near(
    chain: Records, strike: float, spot: float, forward: float, discount: float, guess: float
) -> float:
    """Between the nearest quotes on either side that exercise would not pay; or any, if none."""
    after = 0
    while after < len(chain) and chain[after]["strike"] < strike:
        after += 1
    for any_side in range(2):
        total = weight = 0.0
        for step in (-1, 1):
            i = after + min(step, 0)
            while 0 <= i < len(chain):
                quote, x = chain[i], chain[i]["strike"] / forward
                outside, i = quote["is_call"] == (x >= 1), i + step
                if quote["mid"] > 0 and (quote["is_call"] == (quote["strike"] >= spot) or any_side):
                    value = (quote["mid"] - quote["premium"]) / (discount * forward)
                    sd = one_implied_sd(x, value - (0.0 if outside else abs(1 - x)))
                    if sd > 0:
                        nearness = 1 / (abs(quote["strike"] - strike) + 1e-9 * strike)
                        total, weight = total + nearness * sd, weight + nearness
                        break
        if weight:
            return total / weight
    return guess
