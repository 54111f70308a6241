"""One expiry's best executable prices by strike, and the arbitrage between strikes of one kind."""

from typing import NamedTuple

import numpy as np

from volfeed.market.rejection_reasons import FIRST_SUSPECT
from volfeed.numerics.arrays import Bools, Floats, Ints, Records
from volfeed.numerics.jit import inlined, kernel

CALL_BID, CALL_ASK, PUT_BID, PUT_ASK = range(4)
CROSSED, VERTICAL, BUTTERFLY = range(3)

_FIRST_SUSPECT = int(FIRST_SUSPECT)


class Ladder(NamedTuple):
    strike: Floats
    price: Floats  # the four sides by strike; NaN where nothing can be traded
    row: Ints  # where each price is among the expiry's rows
    coin: bool
    american: bool


@inlined
def is_executable(row: Records, live_sources: Bools, oldest: int) -> bool:
    sound = row["reason"] == 0 or row["reason"] >= _FIRST_SUSPECT
    return bool(sound and not row["tied"] and row["time"] >= oldest and live_sources[row["source"]])


@kernel
def ladder_of(
    rows: Records, live_sources: Bools, oldest: int, min_size: float, share: float
) -> Ladder:
    """Merge the run of calls with the run of puts, in the premium's unit that most of them have.

    Suspect quotes count. Invalid, polled, old and sizeless ones do not, nor do bare closes.
    Each price is after costs of this `share` of itself.
    """
    calls = options = coins = 0
    for i in range(len(rows)):
        calls += rows[i]["kind"] == 0
        options += rows[i]["kind"] <= 1
        if rows[i]["kind"] <= 1 and live_sources[rows[i]["source"]]:
            coins += 1 if rows[i]["coin"] else -1
    coin, american = coins > 0, False
    strike, price = np.empty(options), np.empty((options, 4))
    where = np.empty((options, 4), np.int64)
    count, call, put = 0, 0, calls
    while call < calls or put < options:
        if put == options or (call < calls and rows[call]["strike"] <= rows[put]["strike"]):
            i, call = call, call + 1
        else:
            i, put = put, put + 1
        row = rows[i]
        if row["coin"] != coin or not is_executable(row, live_sources, oldest):
            continue
        if count == 0 or row["strike"] > strike[count - 1] * (1 + 1e-12):
            strike[count] = row["strike"]
            for side in range(4):
                price[count, side], where[count, side] = np.nan, 0
            count += 1
        american = american or row["american"]
        at, bid = count - 1, 2 * int(row["kind"])
        sized = not (row["bid_size"] <= 0 or row["bid_size"] < min_size)
        if row["bid"] > 0 and sized and not price[at, bid] >= row["bid"] * (1 - share):
            price[at, bid], where[at, bid] = row["bid"] * (1 - share), i
        sized = not (row["ask_size"] <= 0 or row["ask_size"] < min_size)
        if row["ask"] > 0 and sized and not price[at, bid + 1] <= row["ask"] * (1 + share):
            price[at, bid + 1], where[at, bid + 1] = row["ask"] * (1 + share), i
    return Ladder(strike[:count], price[:count], where[:count], coin, american)


@kernel
def cheaper_covers(strike: Floats, price: Floats, slope: float, fee: float, least: float) -> Floats:
    """Each bid that can be covered for less with other options of its kind.

    A row is: the rule, the side sold, its strike's index, the two bought, the first one's share and
    the edge. `slope` is the most that a price can change for a unit of strike.
    """
    n = len(strike)
    found, count, hull = np.empty((2 * n, 7)), 0, np.empty(n, np.int64)
    for bid in (CALL_BID, PUT_BID):
        ask, corners = bid + 1, 0
        for i in range(n):  # the lower convex hull of the asks
            if price[i, ask] > 0:
                while corners > 1:
                    a, b = hull[corners - 2], hull[corners - 1]
                    if (price[b, ask] - price[a, ask]) * (strike[i] - strike[a]) < (
                        price[i, ask] - price[a, ask]
                    ) * (strike[b] - strike[a]):
                        break
                    corners -= 1
                hull[corners], corners = i, corners + 1
        # The best single cover from below and from above is a corner, and the same for every bid.
        from_below, from_above = (0.0, slope) if bid == CALL_BID else (slope, 0.0)
        below = above = hull[0] if corners else -1
        for i in hull[:corners]:
            if price[i, ask] - price[below, ask] <= from_below * (strike[i] - strike[below]):
                below = i
            if price[above, ask] - price[i, ask] > from_above * (strike[i] - strike[above]):
                above = i
        corner = 0
        for i in range(n if corners else 0):
            while corner < corners - 1 and hull[corner + 1] <= i:
                corner += 1
            a, b, share, rule = hull[corner], hull[min(corner + 1, corners - 1)], 1.0, VERTICAL
            if price[i, bid] - price[i, ask] - 2 * fee > least:
                a, b, rule, cost = i, i, CROSSED, price[i, ask]
            elif below < i:
                a = b = below
                cost = price[a, ask] + from_below * (strike[i] - strike[a])
            elif above > i:
                a = b = above
                cost = price[a, ask] + from_above * (strike[a] - strike[i])
            elif a < i < b:
                share, rule = (strike[b] - strike[i]) / (strike[b] - strike[a]), BUTTERFLY
                cost = share * price[a, ask] + (1 - share) * price[b, ask]
            else:
                continue
            edge = price[i, bid] - cost - 2 * fee
            if edge > least:
                row = found[count]
                row[0], row[1], row[2], row[3], row[4] = rule, bid, i, a, b
                row[5], row[6] = share, edge
                count += 1
    return found[:count]


@kernel
def cheaper_later(
    near: tuple[Floats, Floats, float, float], far: tuple[Floats, Floats, float, float],
    forward_doubt: float, price_doubt: float, fee: float,
) -> tuple[int, int, int, int, float, float]:  # fmt: skip
    """The nearer expiry's bid that the farther one's asks, at the same moneyness, undercut most.

    Each expiry is its strikes, prices, forward, and the price of one unit of forward. The result is
    the side sold, its strike's index, the two bought, the first one's share and the edge.
    """
    strike, price, forward, unit = near
    far_strike, far_price, far_forward, far_unit = far
    best = (0, 0, 0, 0, 0.0, 0.0)
    for bid in (CALL_BID, PUT_BID):
        a, b, ask = -1, 0, bid + 1
        for i in range(len(strike)):
            x = strike[i] / forward
            while b < len(far_strike) and not (
                far_strike[b] >= x * far_forward and far_price[b, ask] > 0
            ):
                a, b = b if far_price[b, ask] > 0 else a, b + 1
            if a < 0 or b == len(far_strike) or not price[i, bid] > 0:
                continue
            width = far_strike[b] - far_strike[a]
            share = (far_strike[b] - x * far_forward) / width
            cost = (share * far_price[a, ask] + (1 - share) * far_price[b, ask]) / far_unit
            # An error in either forward moves the price by its delta, which this slope bounds.
            delta = (
                cost
                + x * abs(far_price[b, ask] - far_price[a, ask]) / width * far_forward / far_unit
            )
            edge = (
                price[i, bid] - (cost * (1 + price_doubt) + delta * forward_doubt) * unit - 2 * fee
            )
            if edge > best[5]:
                best = (bid, i, a, b, share, edge)
    return best
