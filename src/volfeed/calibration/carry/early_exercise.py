"""The early-exercise premium that turns an American quote into a European one.

It is smooth in the strike, so trees are run at a few strikes, and the rest is interpolated.
"""

import math

import numpy as np

from volfeed.calibration.carry.policies import Carry
from volfeed.jit import kernel
from volfeed.market.arrays import Floats, Records
from volfeed.models.binomial import early_exercise_premium
from volfeed.models.carry_curve import CarryCurve
from volfeed.models.implied_vol import one_implied_sd

# An expiry's table holds the premiums of puts and then of calls, undiscounted and in units of the
# forward, at even steps of asinh(log-moneyness / scale). Its last three entries are the scale, the
# first place and the step. A table of zeros is a European expiry's.
_NODES = 33
TABLE_SIZE = 2 * _NODES + 3

_STEPS = 96
_TIMES = np.linspace(0.0, 1.0, _STEPS + 1)
_FRESH_YEARS = 8 / 365


def implied_spot(curve: CarryCurve) -> float:
    """The options' own view of the spot, if one expires soon: a quoted spot may be from 16:00."""
    first = float(curve.years[0])
    if curve.spot is not None and first > _FRESH_YEARS:
        return curve.spot
    return float(curve.forwards[0] * curve.discounts[0]) + curve.dividends_to(first)


def strip(
    chain: Records, table: Floats, years: float, carry: Carry, curve: CarryCurve | None
) -> None:
    """Renew the table and the chain's premiums, at the volatility left without its earlier ones.

    Scheduled dividends fall on their dates, and the rest of the carry is an even yield. Options on
    a future need no `curve`.
    """
    escrow, start = np.zeros(len(_TIMES)), carry.forward
    if curve is not None:
        for at, amount in curve.dividends:
            if at <= years:
                ahead = at / years - _TIMES
                escrow += np.where(ahead > 0, amount * carry.discount**ahead, 0)
        start = max(implied_spot(curve) - escrow[0], 1e-6 * carry.forward)
    forwards = start * (carry.forward / start) ** _TIMES
    _strip(chain, table, forwards, escrow, carry.discount, 0.3 * math.sqrt(years))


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
def _strip(
    chain: Records, table: Floats, forwards: Floats, escrow: Floats, discount: float, guess: float
) -> None:
    forward, log_forward = forwards[-1], math.log(forwards[-1])
    scale = 1.2 * _sd_near(chain, forward, forward, discount, guess)
    first = math.asinh(min((chain[0]["log_strike"] - log_forward) / scale, -1.0))
    last = math.asinh(max((chain[-1]["log_strike"] - log_forward) / scale, 1.0))
    table[-3], table[-2], table[-1] = scale, first, (last - first) / (_NODES - 1)
    strikes, sds = np.empty(_NODES), np.empty(_NODES)
    for n in range(_NODES):
        strikes[n] = forward * math.exp(scale * math.sinh(first + n * table[-1]))
        sds[n] = _sd_near(chain, strikes[n], forward, discount, guess)
    for side in range(2):
        is_call = np.full(_NODES, side == 1)
        premiums = early_exercise_premium(strikes, is_call, sds, forwards, escrow, discount)
        for n in range(_NODES):
            table[side * _NODES + n] = premiums[n] / (discount * forward)
    for quote in chain:
        if quote["american"] and not quote["coin"]:
            premium = premium_at(table, quote["log_strike"] - log_forward, quote["is_call"])
            quote["premium"] = premium * discount * forward


@kernel
def _sd_near(chain: Records, strike: float, forward: float, discount: float, guess: float) -> float:
    """Between the nearest out-of-the-money quotes on either side; or any, if there are none."""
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
                if quote["mid"] > 0 and (outside or any_side):
                    value = (quote["mid"] - quote["premium"]) / (discount * forward)
                    sd = one_implied_sd(x, value - (0.0 if outside else abs(1 - x)))
                    if sd > 0:
                        nearness = 1 / (abs(quote["strike"] - strike) + 1e-9 * strike)
                        total, weight = total + nearness * sd, weight + nearness
                        break
        if weight:
            return total / weight
    return guess
