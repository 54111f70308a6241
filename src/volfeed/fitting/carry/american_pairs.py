"""Put-call parity for American options on a stock, with each side's early-exercise premium."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from volfeed.fitting.carry.early_exercise import relaxed
from volfeed.numerics.arrays import Floats, Ints, Records
from volfeed.numerics.jit import kernel
from volfeed.pricing.binomial import Stock, early_exercise_premium
from volfeed.pricing.implied_vol import one_implied_sd

_PAIRS, _REACH = 9, 3.0  # of each expiry, within so many standard deviations
_MOST_EXPIRIES, _STEPS = 48, 32
STRIKE, CALL, PUT, HALF = range(4)


class Pairs(NamedTuple):
    years: Floats  # of each expiry, rising
    bounds: Ints  # of its pairs
    table: Floats  # the strike, both mids, and the half-spread of their difference
    levels: Floats  # of each expiry: the strike at which the call and the put are worth the same


def pairs_of(chains: Mapping[float, Records]) -> Pairs | None:
    """A few from all over each expiry. The `chains` are by their years."""
    tables, levels = {}, []
    paired = [(at, own) for at in sorted(chains) if (own := _all_pairs(chains[at])).size]
    for years, table in paired[:: len(paired) // _MOST_EXPIRIES + 1]:
        near = table[:, np.argsort(abs(table[CALL] - table[PUT]))[:3]]
        level = float(np.median(near[STRIKE] + near[CALL] - near[PUT]))
        if level > 0:
            sd = 1.25 * np.median(near[CALL] + near[PUT]) / level
            places = np.log(table[STRIKE] / level) / sd
            wanted = np.linspace(max(places[0], -_REACH), min(places[-1], _REACH), _PAIRS)
            tables[years] = table[:, np.unique(abs(places - wanted[:, None]).argmin(axis=1))]
            levels.append(level)
    if not tables:
        return None
    bounds = np.cumsum([0, *(own.shape[1] for own in tables.values())])
    return Pairs(
        np.array([*tables]), bounds, np.hstack([*tables.values()]).copy("C"), np.array(levels)
    )


@kernel
def misses(
    pairs: Pairs, spot: float, borrow: float, discounts: Floats, dividends: Floats, before: Floats
) -> tuple[Floats, Floats]:
    """How far each C - P is above what this carry makes it, and the calls' and puts' premiums.

    The volatility is that of the side which exercise would not pay, less its premium of `before`.
    """
    table, count = pairs.table, pairs.table.shape[1]
    found, premiums = np.empty(count), np.empty((2, count))
    for j in range(len(pairs.years)):
        years, discount, start = pairs.years[j], discounts[j], pairs.bounds[j]
        prepaid, size = spot, pairs.bounds[j + 1] - start
        for d in range(len(dividends)):
            if dividends[d, 0] <= years:
                prepaid -= dividends[d, 1] * discount ** (dividends[d, 0] / years)
        prepaid = max(prepaid, 1e-3 * spot) * math.exp(-borrow * years)
        strikes, sds, is_call = np.empty(2 * size), np.empty(2 * size), np.empty(2 * size, np.bool_)
        for n in range(size):
            strike = table[STRIKE, start + n]
            x, side = strike * discount / prepaid, int(strike < spot)
            value = (table[CALL + side, start + n] - before[side, start + n]) / prepaid
            sd = one_implied_sd(x, value - max(x - 1 if side else 1 - x, 0.0))
            for own in range(2):
                strikes[2 * n + own], is_call[2 * n + own] = strike, own == 0
                sds[2 * n + own] = sd if sd > 1e-3 else 1e-3
        stock = Stock(spot, prepaid / discount, discount, years, dividends)
        early = early_exercise_premium(strikes, is_call, sds, stock, _STEPS)
        for n in range(size):
            i, call, put = start + n, early[2 * n], early[2 * n + 1]
            parity = prepaid - discount * table[STRIKE, i] + call - put
            found[i] = table[CALL, i] - table[PUT, i] - parity
            premiums[0, i], premiums[1, i], side = call, put, int(table[STRIKE, i] < spot)
            premiums[side, i] = relaxed(before[side, i], premiums[side, i], table[CALL + side, i])
    return found, premiums


@kernel
def _all_pairs(chain: Records) -> Floats:
    table, count = np.empty((4, len(chain))), 0
    for i in range(1, len(chain)):
        call, put = chain[i - 1], chain[i]
        paired = call["strike"] == put["strike"] and call["is_call"] and not put["is_call"]
        if paired and call["mid"] > 0 and put["mid"] > 0 and put["american"] and not put["coin"]:
            table[STRIKE, count], table[CALL, count] = put["strike"], call["mid"]
            half = math.hypot(call["spread"], put["spread"]) / 2 + call["doubt"] + put["doubt"]
            table[PUT, count], table[HALF, count] = put["mid"], half
            count += 1
    return table[:, :count]
