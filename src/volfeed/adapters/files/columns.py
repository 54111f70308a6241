"""Which column holds which field, by the headings and by what is under them."""

import re
from collections.abc import Callable, Sequence
from itertools import islice

import numpy as np

from volfeed.adapters import cells, symbols
from volfeed.adapters.context import Context
from volfeed.adapters.files.headings import (
    PRICES,
    SETTLEMENTS,
    UNTRADED,
    VOLS,
    Places,
    places_of,
    squeezed,
)
from volfeed.adapters.files.layouts import Layout
from volfeed.adapters.files.row_times import is_clock
from volfeed.adapters.quote_records import SIDES

Columns = Sequence[Sequence[str]]

_SAMPLE = 40
_OF_VOLS = VOLS | {"moneyness", "forward", "rate", "dividend_yield"}
SUFFIXED_STRIKE = re.compile(r"(.*\d) ?([CP])", re.IGNORECASE)


def options_of(
    names: Sequence[str], columns: Columns, layout: Layout, context: Context
) -> dict[str, Places]:
    """For each option in a row, by its kind if the place tells that, its fields' columns."""
    own = {name for name, _ in context.columns}
    only = {field: words for field, words in layout.only.items() if field not in own}
    options = places_of([*map(squeezed, names)], only)
    samples = [_sample(column) for column in columns]
    named = [at for at, sample in enumerate(samples) if _mostly(symbols.is_symbol, sample)]
    for side, places in options.items():
        _check_contents(places, samples, named)
        if places.keys() & {"bid", "ask"} and squeezed(names[places.get("last", 0)]) in UNTRADED:
            places.pop("last", None)
        if not side and "last" in places and not places.keys() & {"bid", "ask"}:
            # Where few contracts have traded, the settlement prices are the chain.
            settled = [at for at, name in enumerate(names) if squeezed(name) in SETTLEMENTS]
            if settled and _priced(samples[settled[0]]) > 2 * _priced(samples[places["last"]]):
                places["last"] = settled[0]
        if mine := _symbols_of(side, places, named, samples):
            places["symbol"] = mine[0]
    if "left" in options:
        left, right = options["left"], options["right"]
        swapped = _puts_are_left(left, right, columns, context)
        options = {"put": left, "call": right} if swapped else {"call": left, "put": right}
    return options


def _check_contents(places: Places, samples: list[list[str]], named: list[int]) -> None:
    """Drop or move the fields whose headings have misled."""

    def holds(field: str, test: Callable[[str], object]) -> bool:
        return field in places and _mostly(test, samples[places[field]])

    def lacks(field: str, test: Callable[[str], object]) -> bool:
        return field in places and bool(samples[places[field]]) and not holds(field, test)

    if places.get("symbol") not in named and (
        named or places.get("symbol") == places.get("underlying")
    ):
        places.pop("symbol", None)
    if places.get("underlying") in named:
        del places["underlying"]
    if holds("underlying", re.compile(r"[\d,]+\.\d+").fullmatch):
        at = places.pop("underlying")
        if not named:
            places.setdefault("spot", at)
    if holds("premium", lambda cell: cell[:1].isdigit()):
        places.setdefault("last", places.pop("premium"))
    if holds("time", is_clock) or (
        "date" in places
        and holds("time", re.compile(r"\d{3,6}").fullmatch)
        and places["date"] != places["time"]
    ):
        places["hour"] = places.pop("time")
    if "hour" in places and "date" in places and not holds("time", _has_clock):
        places["time"] = places["date"]
    elif "time" in places:
        places.pop("hour", None)
    places.pop("date", None)
    if lacks("sizes", re.compile(r"[\d,. ]+[xX*][\d,. ]+").fullmatch):
        del places["sizes"]
    if places.keys() & PRICES:
        for field in _OF_VOLS & places.keys():
            del places[field]
    elif places.get("volume") == places.get("implied_vol"):
        places.pop("volume", None)
    if "expiry" in places or "symbol" in places:
        places.pop("days", None)
        places.pop("years", None)


def _symbols_of(side: str, places: Places, named: list[int], samples: list[list[str]]) -> list[int]:
    """The columns that may name this option, the likeliest first."""
    if side in ("left", "right") and len(named) > 1:
        return named if side == "left" else named[len(named) // 2 :]
    kinds = {at: {own.kind for cell in samples[at] if (own := _terms(cell))} for at in named}
    return sorted(named, key=lambda at: (kinds[at] != {side}, at != places.get("symbol")))


def _puts_are_left(left: Places, right: Places, columns: Columns, context: Context) -> bool:
    """By their symbols or kinds, and else by their prices: puts rise with the strike."""
    for field in ("symbol", "kind"):
        if left.get(field) != right.get(field) and (sample := _sample(columns[left[field]])):
            terms = _terms(sample[0])
            return (terms.kind if terms else SIDES.get(sample[0].strip().lower())) == "put"
    price = next((name for name in ("ask", "bid", "last") if name in left), None)
    if price is None or "strike" not in left:
        return False
    places = left["strike"], left[price], right[price]
    rows = (
        [cells.number_or_nan(cell, context.decimal_comma) for cell in row]
        for row in islice(zip(*(columns[at] for at in places), strict=True), 5000)
    )
    points = [
        (strike, first - second) for strike, first, second in rows if strike + first + second > 0
    ]
    return len(points) > 1 and bool(np.cov(points, rowvar=False)[0, 1] > 0)


def _sample(column: Sequence[str]) -> list[str]:
    """Some cells from all over it."""
    step = max(len(column) // _SAMPLE, 1) | 1
    return [cell for cell in column[::step] if not cells.is_absent(cell)]


def _priced(sample: list[str]) -> int:
    return sum(bool(cell.strip("0., ")) for cell in sample)


def _mostly(test: Callable[[str], object], sample: list[str]) -> bool:
    return 3 * sum(bool(test(cell.strip())) for cell in sample) > len(sample)


def _terms(cell: str) -> symbols.Terms | None:
    return symbols.terms_of(cell) if symbols.is_symbol(cell) else None


def _has_clock(cell: str) -> bool:
    return ":" in cell or (len(cell) > 8 and cell[:9].isdigit())
