"""A bid on one venue above an ask on another, and a box across two, in coin or in dollars.

All is compared in dollars at the expiry. A premium in coin is worth the forward. One in dollars
is worth itself if dollars earn nothing, and more if they earn the basis: an edge must hold at both.
"""

import math
from typing import NamedTuple

import numpy as np

from volfeed.monitors.arbitrage.strike_ladder import (
    CALL_ASK,
    CALL_BID,
    PUT_ASK,
    PUT_BID,
    ladder_of,
)
from volfeed.numerics.arrays import Floats, Ints, Record, Records
from volfeed.numerics.jit import inlined, kernel
from volfeed.numerics.robust import median

# One for each of the book's sources. `fee` is in the premium's unit, and `index` NaN if unknown.
SOURCE = np.dtype(
    [("venue", "i8"), ("fee_share", "f8"), ("fee", "f8"), ("index", "f8"), ("live", "?")],
    align=True,
)
# A trade for one lot at the blamed strike. Its edge is after fees, and had to be over `needed`.
FOUND = np.dtype(
    [
        ("expiry", "i8"),
        *((name, "f8") for name in ("strike", "forward", "edge", "needed")),
        ("rows", "i8", (4,)),
        ("amounts", "f8", (4,)),  # negative to sell, and 0 for no leg
    ],
    align=True,
)
# One source's strike.
_RUNG = np.dtype(
    [
        ("strike", "f8"),
        ("price", "f8", (4,)),  # the four sides, after the fee
        ("row", "i8", (4,)),
        ("low", "f8"),  # the forward at which its synthetic can be sold, and bought
        ("high", "f8"),
        ("drift", "f8"),  # of the level since its quotes were made
        ("index", "f8"),
        ("venue", "i8"),
        ("coin", "?"),
        ("lasting", "?"),  # an alert is open at this strike
    ],
    align=True,
)
_LASTING = 0.5  # of the allowance, above which an open alert stays open


class Margins(NamedTuple):
    level: float
    allowance: float  # these two are shares of the level
    swing: float  # its range over the time by which a live venue may be late
    oldest: int
    min_size: float
    premium_share: float  # what each option costs beside its fee


@kernel
def cross_trades(
    rows: Records, spans: Ints, sources: Records, margins: Margins, expiries: Ints, strikes: Floats
) -> Records:
    """At most one for each strike. A span is an expiry and its rows. Alerts are open at these
    `expiries` and `strikes`."""
    found, count = np.zeros(len(rows) // 2 + 1, FOUND), 0
    for span in spans:
        rungs = _rungs(rows, span[1], span[2], sources, margins)
        forward, doubt = _forward(rungs, margins.level)
        if not forward > 0:
            continue
        basis = forward / margins.level if margins.level > 0 else 1.0
        growth = min(basis, 1.0), max(basis, 1.0)
        for rung in rungs:
            _set_range(rung, growth)
            for n in range(len(expiries)):
                rung["lasting"] |= expiries[n] == span[0] and strikes[n] == rung["strike"]
        first = 0
        while first < len(rungs) and count < len(found):
            last, trade = first + 1, found[count]
            while last < len(rungs) and rungs[last]["strike"] == rungs[first]["strike"]:
                last += 1
            _best_cross(trade, rungs[first:last], forward, doubt, growth, margins)
            for i in range(first, first if trade["edge"] > 0 else last):
                _best_box(trade, rungs[i], rungs, forward, margins)
            trade["expiry"], trade["strike"] = span[0], rungs[first]["strike"]
            trade["forward"], first, count = forward, last, count + (trade["edge"] > 0)
    return found[:count]


@kernel
def _rungs(rows: Records, start: int, stop: int, sources: Records, margins: Margins) -> Records:
    """By rising strike."""
    rungs, count = np.zeros(stop - start, _RUNG), 0
    for number in range(len(sources)):
        source, only = sources[number], np.zeros(len(sources), np.bool_)
        only[number] = source["live"]
        ladder = ladder_of(
            rows[start:stop], only, margins.oldest, margins.min_size, margins.premium_share
        )
        for i in range(0 if ladder.american else len(ladder.strike)):
            rung, count = rungs[count], count + 1
            rung["strike"], rung["coin"] = ladder.strike[i], ladder.coin
            rung["venue"], rung["index"] = source["venue"], source["index"]
            level = margins.level if margins.level > 0 else ladder.strike[i]
            fee = source["fee"] + source["fee_share"] * (1.0 if ladder.coin else level)
            for side in range(4):
                row = rung["row"][side] = start + ladder.row[i, side]
                rung["price"][side] = ladder.price[i, side] + (fee if side % 2 else -fee)
                drift = abs(margins.level / rows[row]["reference"] - 1)
                if ladder.price[i, side] > 0 and drift > rung["drift"]:
                    rung["drift"] = drift
    places, ordered = np.empty(count, np.int64), np.zeros(count, _RUNG)
    for i in range(count):
        at = i
        while at and rungs[places[at - 1]]["strike"] > rungs[i]["strike"]:
            places[at], at = places[at - 1], at - 1
        places[at] = i
    for i in range(count):
        ordered[i] = rungs[places[i]]
    return ordered


@inlined
def _set_range(rung: Record, growth: tuple[float, float]) -> None:
    price, strike = rung["price"], rung["strike"]
    sell, buy = price[CALL_BID] - price[PUT_ASK], price[CALL_ASK] - price[PUT_BID]
    if rung["coin"]:  # c - p = 1 - K / F
        low, high = strike / (1 - sell) if sell < 1 else math.nan, strike / max(1 - buy, 1e-12)
    else:
        low = strike + min(sell * growth[0], sell * growth[1])
        high = strike + max(buy * growth[0], buy * growth[1])
    rung["low"] = low if sell == sell and low > 0 else -math.inf
    rung["high"] = high if buy == buy and high < 1e11 * strike else math.inf


@kernel
def _forward(rungs: Records, level: float) -> tuple[float, float]:
    """The median of the tighter half of the synthetics, and their scatter as a share of it."""
    work, count = np.empty(len(rungs)), 0
    for rung in rungs:
        _set_range(rung, (1.0, 1.0))
        work[count] = rung["high"] - rung["low"]
        count += work[count] < math.inf
    if not count:
        return level, math.inf
    widest, count = median(work, count), 0
    for rung in rungs:
        work[count] = (rung["high"] + rung["low"]) / 2
        count += rung["high"] - rung["low"] <= widest
    forward = median(work, count)
    for i in range(count):
        work[i] = abs(work[i] / forward - 1)
    return forward, median(work, count)


@inlined
def _needed(one: Record, other: Record, margins: Margins, gearing: float) -> float:
    """As a share of the forward. Either venue may be behind the market by what that has moved of
    late, and their indices show how far apart they are now. The edge moves `gearing` as much."""
    if one["lasting"]:
        return _LASTING * margins.allowance
    apart = abs(one["index"] / other["index"] - 1)
    moved: float = max(margins.swing, one["drift"], other["drift"])
    return margins.allowance + gearing * (moved + (apart if apart > 0 else 0.0))


@kernel
def _best_cross(
    trade: Record, rungs: Records, forward: float, doubt: float, growth: tuple[float, float],
    margins: Margins,
) -> None:  # fmt: skip
    for seller in rungs:
        for buyer in rungs:
            for side in (CALL_BID, PUT_BID):
                bid, ask = seller["price"][side], buyer["price"][side + 1]
                if seller["coin"] == buyer["coin"]:
                    edge = (bid - ask) * (forward if seller["coin"] else 1.0)
                elif seller["coin"]:
                    edge = bid * forward - abs(bid) * forward * doubt - ask * growth[1]
                else:
                    edge = bid * growth[0] - ask * forward * (1 + doubt)
                if seller["venue"] == buyer["venue"] or not edge > trade["edge"]:
                    continue
                # A put's price in coin moves by as much as its strike is of the forward.
                gearing = max(seller["strike"] / forward, 1.0) if side == PUT_BID else 1.0
                needed = _needed(seller, buyer, margins, gearing) * forward
                if edge > needed:
                    trade["edge"], trade["needed"] = edge, needed
                    trade["rows"][0], trade["rows"][1] = seller["row"][side], buyer["row"][side + 1]
                    trade["amounts"][0], trade["amounts"][1] = -1.0, 1.0


@kernel
def _best_box(trade: Record, own: Record, rungs: Records, forward: float, margins: Margins) -> None:
    """Of two synthetics in conflict, the one further from the forward is to blame."""
    off = max(own["low"] - forward, forward - own["high"])
    if not off > _LASTING * margins.allowance * forward / 2:
        return
    sells = own["low"] - forward == off
    coins = own["strike"] / (own["low"] if sells else own["high"]) if own["coin"] else 1.0
    for other in rungs:
        edge = coins * (own["low"] - other["high"] if sells else other["low"] - own["high"])
        sound = max(other["low"] - forward, forward - other["high"]) < off
        needed = coins * _needed(own, other, margins, 1.0) * forward
        if sound and other["venue"] != own["venue"] and edge > max(needed, trade["edge"]):
            price = other["high"] if sells else other["low"]
            lots = coins * price / other["strike"] if other["coin"] else coins
            trade["edge"], trade["needed"] = edge, needed
            _set_legs(trade, 0, own, -1.0 if sells else 1.0)
            _set_legs(trade, 2, other, lots if sells else -lots)


@inlined
def _set_legs(trade: Record, at: int, rung: Record, lots: float) -> None:
    trade["rows"][at] = rung["row"][CALL_ASK if lots > 0 else CALL_BID]
    trade["rows"][at + 1] = rung["row"][PUT_BID if lots > 0 else PUT_ASK]
    trade["amounts"][at], trade["amounts"][at + 1] = lots, -lots
