"""The chain: each option in a book, with its value, its edge and its greeks."""

import math
from itertools import pairwise

import numpy as np
import pandas as pd

from volfeed.market.chain import by_strike
from volfeed.market.frames import ChainFrame, reason_words, times_of, words
from volfeed.market.instants import YEAR, to_instant
from volfeed.market.rejection_reasons import Reason
from volfeed.numerics.arrays import Bools, Codes, Floats, Ints, Records
from volfeed.numerics.jit import kernel, span
from volfeed.pricing.american import american_partials
from volfeed.pricing.implied_vol import quick_implied_sds
from volfeed.pricing.partials import PARTIALS
from volfeed.surface.greeks import GREEKS, valued
from volfeed.surface.surface import VolSurface, exercise_of, has_one_underlying, smile_at, terms_of

COLUMNS = (
    "expiry", "strike", "kind", "bid", "ask", "theo", "vol", "bid_vol", "ask_vol", "edge", "delta",
    "smile_delta", "gamma", "vega", "theta", "rho", "vanna", "volga", "charm", "volume",
    "open_interest", "rejected",
)  # fmt: skip

_QUOTED = ("strike", "bid", "ask", "volume", "open_interest")
_STRIKE, _BID, _ASK = range(3)
_VALUES = ("theo", *GREEKS, "vol", "bid_vol", "ask_vol", "edge", "coin_delta")
_THEO, _DELTA = range(2)
_VOL, _BID_VOL, _ASK_VOL, _EDGE, _COIN_DELTA = range(1 + len(GREEKS), len(_VALUES))
_CALL, _COIN, _AMERICAN = range(3)
_ADJUSTED = int(Reason.ADJUSTED)


def chain_of(surface: VolSurface, book: Records) -> pd.DataFrame:
    """By expiry, then strike, with the call first. `book` is in its own order, and holds each
    quote's final reason."""
    expiries, quoted, flags, reasons = _columns(book, _listing(book))
    now, values = to_instant(surface.as_of), np.empty((len(_VALUES), len(expiries)))
    listed = None if has_one_underlying(surface) else {*map(to_instant, surface.expiries)}
    firsts, spans = np.flatnonzero(np.diff(expiries, prepend=-1)), {}
    edges = pairwise([*firsts.tolist(), len(expiries)])
    for expiry, (start, stop) in zip(expiries[firsts].tolist(), edges, strict=True):
        if 0 < expiry - now <= 100 * YEAR and (listed is None or expiry in listed):
            spans[(expiry - now) / YEAR] = start, stop
        else:
            values[:, start:stop] = math.nan
    in_coin = _has_coin_quotes(book)
    for terms in terms_of(surface, [*spans]):
        years, (start, stop) = terms.years, spans[terms.years]
        if in_coin:  # or a row's unit would change with the venue that quoted it last
            dollars = start + np.flatnonzero(~flags[_COIN:, start:stop].any(axis=0))
            quoted[_BID : _ASK + 1, dollars] /= terms.discount * terms.forward
            flags[_COIN, dollars] = True
        own = quoted[_STRIKE, start:stop], flags[_CALL, start:stop]
        styles = flags[_AMERICAN, start:stop]
        smile, root = smile_at(surface, own[0] / terms.forward, years), math.sqrt(years)
        count, american = np.count_nonzero(styles), None
        if count:
            prices = quoted[_BID : _ASK + 1, start:stop]
            american = american_partials(exercise_of(surface, years), *own, smile[0], prices)
        table = valued(terms, *own, smile, american)
        if 0 < count < len(styles):
            table[:, ~styles] = valued(terms, *own, smile, None)[:, ~styles]
        carry = terms.forward, terms.discount, terms.motion.by_spot
        _fill(values, start, table, smile[0], quoted, flags, *carry, root)
        if american is not None:
            vols = values[_BID_VOL : _ASK_VOL + 1, start:stop]
            np.copyto(vols, american[PARTIALS:] / root, where=styles)
    values[:, np.flatnonzero(reasons == _ADJUSTED)] = math.nan
    columns = dict(zip((*_QUOTED, *_VALUES), (*quoted, *values), strict=True)) | {
        "expiry": times_of(expiries),
        "kind": words(["put", "call"], flags[_CALL]),
        "rejected": reason_words(reasons),
    }
    shown = (*COLUMNS, "coin_delta") if in_coin else COLUMNS
    frame = ChainFrame({name: columns[name] for name in shown}, copy=False)
    frame.attrs = {name: getattr(surface, name) for name in ("underlying", "as_of", "status")}
    return frame


@kernel
def _listing(book: Records) -> Ints:
    """Choose one row for each contract. An expiry's calls lie before its puts, each by strike."""
    spans, count = np.empty((len(book), 2), np.int64), 0
    for i in range(len(book)):
        if not i or book[i]["expiry"] != book[i - 1]["expiry"]:
            spans[count, 0], count = i, count + 1
        spans[count - 1, 1] = i + 1
    places, count = by_strike(book, spans[:count])[0], 0
    for i in places:
        row, last = book[i], book[places[max(count - 1, 0)]]
        same = last["expiry"] == row["expiry"] and last["kind"] == row["kind"]
        if not (count and same and abs(last["strike"] - row["strike"]) < 1e-12 * row["strike"]):
            places[count], count = i, count + 1
        elif _rank(book, i) > _rank(book, places[count - 1]):
            places[count - 1] = i
    return places[:count]


@kernel
def _has_coin_quotes(book: Records) -> bool:
    found = False
    for row in book:
        found |= row["coin"] and row["kind"] <= 1
    return found


@kernel
def _rank(book: Records, i: int) -> tuple[int, int]:
    """Of several sources: the newest that is sound, has a price, and is not tied to a level."""
    row = book[i]
    priced = row["bid"] == row["bid"] or row["ask"] == row["ask"]
    sound = 8 * (row["reason"] != _ADJUSTED) + 4 * (row["reason"] == 0)
    return sound + 2 * priced + 1 - row["tied"], row["time"]


@kernel
def _columns(book: Records, places: Ints) -> tuple[Ints, Floats, Bools, Codes]:
    expiries, reasons = np.empty(len(places), np.int64), np.empty(len(places), np.uint8)
    quoted, flags = np.empty((len(_QUOTED), len(places))), np.empty((3, len(places)), np.bool_)
    for n in range(len(places)):
        row = book[places[n]]
        expiries[n], reasons[n] = row["expiry"], row["reason"]
        quoted[_STRIKE, n], quoted[_BID, n], quoted[_ASK, n] = row["strike"], row["bid"], row["ask"]
        quoted[3, n], quoted[4, n] = row["volume"], row["open_interest"]
        flags[_CALL, n], flags[_COIN, n] = row["kind"] == 0, row["coin"]
        flags[_AMERICAN, n] = row["american"] and not row["coin"]
    return expiries, quoted, flags, reasons


@kernel
def _fill(
    values: Floats, start: int, table: Floats, sds: Floats, quoted: Floats, flags: Bools,
    forward: float, discount: float, by_spot: float, root: float,
) -> None:  # fmt: skip
    """One expiry's rows, each in its quote's own unit. A coin is worth the discounted forward."""
    for row in range(len(table)):
        for n in span(0, len(sds)):
            values[row, np.uint64(start) + n] = table[row, n]
    work, places, count = np.empty((3, 2 * len(sds) + 1)), np.empty(2 * len(sds) + 1, np.int64), 0
    x = k = 0.0
    for n in range(len(sds)):
        i, unit = start + n, discount * forward
        values[_BID_VOL, i] = values[_ASK_VOL, i] = values[_COIN_DELTA, i] = math.nan
        if flags[_COIN, i]:
            values[_THEO, i], unit = values[_THEO, i] / unit, 1.0
            values[_COIN_DELTA, i] = table[_DELTA, n] / (discount * by_spot) - values[_THEO, i]
        theo, bid, ask = values[_THEO, i], quoted[_BID, i], quoted[_ASK, i]
        values[_EDGE, i] = theo - ask if theo > ask else theo - bid if theo < bid else 0 * theo
        values[_VOL, i] = sds[n] / root
        if not n or quoted[_STRIKE, i] != quoted[_STRIKE, i - 1]:
            x = quoted[_STRIKE, i] / forward
            k = abs(math.log(x))
        intrinsic = max(1 - x if flags[_CALL, i] else x - 1, 0.0)
        for side in range(2):
            value = quoted[_BID + side, i] / unit - intrinsic
            work[0, count], work[1, count], work[2, count] = x, k, value
            places[count] = 2 * i + side
            count += (value > 0) & (not flags[_AMERICAN, i])
    found = quick_implied_sds(work[0, :count], work[1, :count], work[2, :count])
    for n in range(count):
        values[_BID_VOL + (places[n] & 1), places[n] >> 1] = found[n] / root
