"""Vertical, butterfly and calendar spreads that pay to be held, and markets crossed by sources."""

from collections import Counter
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from volfeed.monitors.arbitrage.parity import AMERICAN_ON_FUTURE, COIN, EUROPEAN, Terms
from volfeed.monitors.arbitrage.strike_ladder import CROSSED, Ladder, cheaper_covers, cheaper_later
from volfeed.monitors.arbitrage.trades import Order, Trade
from volfeed.numerics.arrays import Floats, Records
from volfeed.numerics.jit import kernel

_RULES = ("crossed", "vertical", "butterfly")


class Side(NamedTuple):
    """One expiry's prices, and the forward that they imply."""

    ladder: Ladder
    terms: Terms
    forward: float
    doubt: float  # of the forward, relative


class Reading(NamedTuple):
    """One expiry as last examined."""

    side: Side
    rows: Records
    trades: dict[float, Trade]  # by the strike to blame

    def orders(self, column: int, amounts: dict[int, float]) -> tuple[Order, ...]:
        """Trade these amounts, by the strike's index, at one of the ladder's four prices."""
        return tuple(
            Order(self.rows[self.side.ladder.row[at, column]], amount)
            for at, amount in sorted(amounts.items())
            if abs(amount) > 1e-9
        )


@kernel
def covers_of(ladder: Ladder, terms: Terms, least: float) -> Floats:
    slope = terms.discounts[1] if terms.style == EUROPEAN else max(terms.discounts[1], 1.0)
    return cheaper_covers(
        ladder.strike, ladder.price, 1e9 if ladder.coin else slope, terms.option_fee, least
    )


def blame(covers: Floats, reading: Reading, known: Collection[float]) -> None:
    """Add to the reading's trades the fewest further strikes that explain all of `covers`."""
    trades = reading.trades
    places = reading.side.ladder.strike[covers[:, 2:5].astype(int)].tolist()
    left = [n for n, strikes in enumerate(places) if trades.keys().isdisjoint(strikes)]
    for n in np.flatnonzero(covers[:, 0] == CROSSED).tolist():
        trades[places[n][0]] = _trade(covers[n], reading, places[n][0])
    while left := [n for n in left if trades.keys().isdisjoint(places[n])]:
        count = Counter(strike for n in left for strike in set(places[n]))
        sold = {places[n][0] for n in left}
        worst = max((k in known, times, k in sold, k) for k, times in count.items())[-1]
        best = max((n for n in left if worst in places[n]), key=lambda n: covers[n, 6])
        trades[worst] = _trade(covers[best], reading, worst)


def calendar(near: Reading, far: Reading, least: float) -> Trade | None:
    """The best calendar spread between two expiries, leaving out strikes that are bad anyway."""
    (bid, sold, a, b, share, edge), lots = best_calendar(_sound_side(near), _sound_side(far))
    if edge <= least:
        return None
    bought = far.orders(bid + 1, {a: lots * share, b: lots * (1 - share)})
    orders, (ladder, terms, forward, _) = near.orders(bid, {sold: -1.0}) + bought, near.side
    return Trade("calendar", terms.expiry, float(ladder.strike[sold]), edge, orders, forward)


@kernel
def best_calendar(near: Side, far: Side) -> tuple[tuple[int, int, int, int, float, float], float]:
    """As `cheaper_later`, and with the far options that are bought for one near one."""
    style, early, late = near.terms.style, near.terms.discounts, far.terms.discounts
    if style != far.terms.style or not (near.forward > 0 and far.forward > 0):
        return (0, 0, 0, 0, 0.0, 0.0), 1.0
    forward_doubt, price_doubt = near.doubt + far.doubt, 0.0
    if style == EUROPEAN:
        price_doubt = early[1] / early[0] + late[1] / late[0] - 2
    elif style == AMERICAN_ON_FUTURE:
        price_doubt = 1 / late[0] - 1
    elif style != COIN:
        forward_doubt = 0.0
    sold, bought = _scaled(near), _scaled(far)
    best = cheaper_later(sold, bought, forward_doubt, price_doubt, near.terms.option_fee)
    return best, sold[3] / bought[3]


@kernel
def _scaled(side: Side) -> tuple[Floats, Floats, float, float]:
    """With the forward by which strikes are compared, and the price of one unit of it."""
    terms, forward, unit = side.terms, side.forward, 1.0
    if terms.style in (EUROPEAN, AMERICAN_ON_FUTURE):
        unit = forward * (terms.slopes[0] + terms.slopes[1]) / 2
    elif terms.style != COIN:  # an American option on a stock is worth no less for lasting longer
        forward = 1.0
    return side.ladder.strike, side.ladder.price, forward, unit


def _sound_side(reading: Reading) -> Side:
    if not reading.trades:
        return reading.side
    ladder = reading.side.ladder
    price = np.where(np.isin(ladder.strike, list(reading.trades))[:, None], np.nan, ladder.price)
    return reading.side._replace(ladder=ladder._replace(price=price))


def _trade(cover: Floats, reading: Reading, strike: float) -> Trade:
    rule, bid, sold, a, b = cover[:5].astype(int).tolist()
    share, edge = cover[5:].tolist()
    orders = reading.orders(bid, {sold: -1.0}) + reading.orders(bid + 1, {b: 1 - share, a: share})
    _, terms, forward, _ = reading.side
    return Trade(_RULES[rule], terms.expiry, strike, edge, orders, forward)
