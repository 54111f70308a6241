"""One expiry's usable quotes by rising strike, as they bear on the present moment."""

import math

import numpy as np

from volfeed.market.book import Book
from volfeed.market.contracts import ContractSpec
from volfeed.numerics.arrays import Bools, Codes, Floats, Ints, Record, Records
from volfeed.numerics.jit import inlined, kernel

_CLOSE_UNCERTAINTY = 0.005  # of the price, beside a tick: the half-spread given to a bare close
WILDEST_LAG = 0.3  # a log move of the level since a quote, beyond which one of them is mistyped

# Prices are in each quote's own unit, and NaN where there is none.
CHAIN = np.dtype(
    [
        ("place", "i8"),  # for whoever made the chain
        ("time", "i8"),  # since which its prices have stood
        ("strike", "f8"),
        ("log_strike", "f8"),
        ("bid", "f8"),  # these two allow for what the market has done since
        ("ask", "f8"),
        ("mid", "f8"),  # moved with the market; a stub has none
        ("doubt", "f8"),  # of that move
        ("lag", "f8"),  # the level's log move since it was made, if it is yet to be moved
        ("spread", "f8"),  # as quoted
        ("price", "f8"),  # as quoted: the bid, or else the ask
        ("expected", "f8"),  # by the last surface, moved with the market
        ("premium", "f8"),  # of early exercise
        ("is_call", "?"),
        ("firm", "?"),  # a real bid and ask, and not a band round a close
        ("coin", "?"),
        ("american", "?"),
    ],
    align=True,
)


@kernel
def is_stub(bid: float, ask: float, strike: float) -> bool:
    """Whether a quote is there only to meet an obligation, so that its middle is no price."""
    return ask > 8 * bid and ask - bid > 0.005 * strike


def chains_of(book: Book, standing: Codes, spec: ContractSpec) -> dict[int, Records]:
    """Return each live expiry's usable quotes as they stand. A `place` is a row of the book."""
    spans = {at: (own.start, own.stop) for at, own in book.spans.items() if at > book.now}
    ends = np.array([*spans.values()], np.int64).reshape(-1, 2)
    terms = standing, book.shows_sides, np.array(spec.ticks), book.level
    order, bounds = by_strike(book.rows, ends)
    chain, bounds = _chains(book.rows, order, bounds, *terms)
    parts = zip(spans, bounds.tolist(), bounds[1:].tolist(), strict=False)
    return {at: chain[start:stop] for at, start, stop in parts if stop > start}


@kernel
def by_strike(rows: Records, spans: Ints) -> tuple[Ints, Ints]:
    """Merge each span's run of calls with its run of puts. Return those rows, and their bounds."""
    order, bounds, count = np.empty(len(rows), np.int64), np.zeros(len(spans) + 1, np.int64), 0
    for j in range(len(spans)):
        call, put, stop = spans[j, 0], spans[j, 0], spans[j, 1]
        while put < stop and rows[put]["kind"] == 0:
            put += 1
        while stop > put and rows[stop - 1]["kind"] > 1:
            stop -= 1
        calls = put
        while call < calls or put < stop:
            is_call = put == stop or (call < calls and rows[call]["strike"] <= rows[put]["strike"])
            order[count], count = call if is_call else put, count + 1
            call, put = call + is_call, put + 1 - is_call
        bounds[j + 1] = count
    return order[:count], bounds


@inlined
def prices_in(row: Record, shows_sides: bool, ticks: Floats) -> tuple[float, float, bool]:
    """Return a row's bid and ask, and whether they are firm and not a band round its close."""
    bid, ask, last = row["bid"], row["ask"], row["last"]
    if shows_sides or bid > 0 or ask > 0:
        return bid, ask, True
    tick = ticks[0, 1]
    for n in range(len(ticks)):
        tick = ticks[n, 1] if last >= ticks[n, 0] else tick
    half = _CLOSE_UNCERTAINTY * last + min(tick, last / 2)
    return last - half, last + half, False


@inlined
def lag_of(row: Record, level: float) -> float:
    lag = 0.0 if level == row["reference"] else math.log(level / row["reference"])
    return lag if abs(lag) < WILDEST_LAG else 0.0


@inlined
def set_prices(quote: Record, bid: float, ask: float) -> None:
    """Fill in what follows from the prices of a quote that has its terms."""
    quote["spread"], quote["price"] = ask - bid, bid if bid > 0 else ask
    quote["bid"], quote["ask"], quote["expected"] = bid, ask, math.nan
    stub = is_stub(bid, ask, 1.0 if quote["coin"] else quote["strike"])
    stub |= quote["coin"] and quote["is_call"] and bid >= 1  # dearer than the coin itself
    quote["mid"] = math.nan if stub else (bid + ask) / 2


@kernel
def _chains(
    rows: Records, order: Ints, bounds: Ints, standing: Codes, shows_sides: Bools, ticks: Floats,
    level: float,
) -> tuple[Records, Ints]:  # fmt: skip
    chain, ends, count = np.zeros(len(order), CHAIN), bounds.copy(), 0
    for j in range(len(bounds) - 1):
        for i in order[bounds[j] : bounds[j + 1]]:
            row, quote = rows[i], chain[count]
            bid, ask, firm = prices_in(row, shows_sides[row["source"]], ticks)
            if not standing[i] and (bid > 0 or ask > 0):
                quote["place"], quote["time"], quote["lag"] = i, row["time"], lag_of(row, level)
                quote["strike"], quote["log_strike"] = row["strike"], math.log(row["strike"])
                quote["is_call"], quote["firm"] = row["kind"] == 0, firm
                quote["coin"], quote["american"] = row["coin"], row["american"]
                set_prices(quote, bid, ask)
                count += 1
        ends[j + 1] = count
    return chain, ends
