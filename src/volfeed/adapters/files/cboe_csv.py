"""Cboe's downloads, old and new: two lines on the underlying, then a call and a put a row."""

import logging
import re
from collections.abc import Sequence
from dataclasses import replace
from datetime import datetime, timedelta
from typing import Any

import numpy as np

from volfeed.adapters import cells, symbols
from volfeed.adapters.files.layout import Head, RowReader
from volfeed.adapters.quote_records import Context, parse_table
from volfeed.adapters.symbols import CBOE
from volfeed.errors import InputError
from volfeed.market.arrays import Ints
from volfeed.market.instants import to_datetime
from volfeed.market.quotes import Malformed, Parsed
from volfeed.market.trading_hours import day_closes

_COLUMNS = {
    "bid": "bid", "ask": "ask", "last_sale": "last", "volume": "volume", "vol": "volume",
    "open_interest": "open_interest", "open_int": "open_interest", "bid_size": "bid_size",
    "ask_size": "ask_size",
}  # fmt: skip
_TERMS = ("underlying", "kind", "expiry", "strike", "exercise")
_STAMP = re.compile(r"date: *(.+?\d:\d\d(?::\d\dZ)?(?: *[ap]m)?(?: +[a-z]{3}\b)?)", re.IGNORECASE)
_OLD_STAMP = re.compile(r"(\w{3} \d\d? \d{4}) @ (\d\d?:\d\d) ET", re.IGNORECASE)
_OLD_LAST = re.compile(r"\) *, +([\d.,]*\d)")
_LAST = re.compile(r"last: *([\d.,]*\d)", re.IGNORECASE)


def recognise(head: Head, context: Context) -> RowReader | None:
    names = head.headings
    if not {"calls", "last_sale", "bid", "ask"} <= set(names):
        return None
    above = [", ".join(line) for line in head.above]
    time = _valuation_time(above, context)
    spot = next(
        (found[1] for line in above if (found := _LAST.search(line) or _OLD_LAST.search(line))),
        None,
    )
    starts: dict[str | None, int] = {None: names.index("calls")}  # its JSON has one option a row
    halves = [names[starts[None] :]]
    if "puts" in names:
        starts = {"call": names.index("calls"), "put": names.index("puts")}
        halves = [names[starts["call"] : starts["put"]], names[starts["put"] :]]
    if not all({"bid", "ask"} <= set(half) for half in halves):
        raise InputError(
            "the columns have been moved: Calls and then Puts must each head their own"
        )

    def read(columns: Sequence[list[str]], lines: Ints, context: Context) -> Parsed:
        nonlocal spot
        contracts, rows, kinds, malformed = [], [], [], []
        for row, line in enumerate(lines.tolist()):
            for kind, start in starts.items():
                try:
                    contracts.append(_contract(columns[start][row], kind))
                except ValueError as error:
                    malformed.append(Malformed(line, str(error)))
                    continue
                rows.append(row)
                kinds.append(kind)
        table: dict[str, list[Any]] = {
            name: [own.get(name) for own in contracts] for name in _TERMS
        }
        for field in dict.fromkeys(_COLUMNS.values()):
            sides = {kind: _column(columns, names, start, field) for kind, start in starts.items()}
            table[field] = [sides[kind][row] for row, kind in zip(rows, kinds, strict=True)]
        numbers = lines[rows].tolist()
        if contracts and spot:
            record = {"underlying": contracts[0]["underlying"], "kind": "spot", "last": spot}
            table = {name: [record.get(name), *column] for name, column in table.items()}
            numbers, spot = [len(head.above), *numbers], None
        parsed = parse_table(table, np.array(numbers, np.int64), replace(context, time=time))
        return Parsed(parsed.batches, sorted(parsed.malformed + malformed, key=lambda m: m.line))

    return read


def last_trading_moment(stamp: datetime) -> datetime:
    """A download made out of hours holds the prices of the last close."""
    local = stamp.astimezone(CBOE.zone) if stamp.tzinfo else stamp.replace(tzinfo=CBOE.zone)
    day = local.date() - timedelta(days=local.time() < CBOE.opens)
    day = CBOE.business_day_on_or_before(day)
    return min(local, datetime.combine(day, day_closes(CBOE, day), CBOE.zone))


def _valuation_time(above: list[str], context: Context) -> datetime:
    if context.time is not None:
        try:
            return to_datetime(cells.quote_time(context.time, CBOE))
        except ValueError as error:
            raise InputError(f"as_of {error}") from None
    for line in above:
        if found := _STAMP.search(line) or _OLD_STAMP.search(line):
            try:
                stamp = to_datetime(cells.quote_time(" ".join(found.groups()), CBOE))
                if (moment := last_trading_moment(stamp)) != stamp:
                    logging.getLogger("volfeed").warning(
                        "downloaded out of hours: valued at the close, %s (or give --as-of)", moment
                    )
                return moment
            except ValueError as error:
                raise InputError(f"the download's date: {error}; give it with --as-of") from None
    raise InputError("the download's Date line is missing: give the time with --as-of")


def _column(
    columns: Sequence[list[str]], names: list[str], start: int, field: str
) -> Sequence[str | None]:
    """A field's cells, in the half of the row that begins at `start`."""
    found = [name for name, own in _COLUMNS.items() if own == field and name in names[start:]]
    return columns[names.index(found[-1], start)] if found else [None] * len(columns[0])


def _contract(symbol: str, kind: str | None) -> dict[str, Any]:
    terms = symbols.terms_of(symbol)
    if terms is None or kind not in (None, terms["kind"]):
        raise ValueError(f"{cells.shown(symbol)} is not the symbol of a {kind or 'contract'}")
    return terms
