"""Cboe's delayed-quotes download: two lines on the underlying, then a call and a put a row."""

import re
from collections.abc import Sequence
from dataclasses import replace
from datetime import date, datetime, timedelta
from functools import lru_cache
from typing import Any

import numpy as np

from volfeed.adapters import cells
from volfeed.adapters.files.layout import Head, RowReader
from volfeed.adapters.table import Context, parse_table
from volfeed.errors import InputError
from volfeed.market import calendars
from volfeed.market.arrays import Ints
from volfeed.market.contracts import BUILT_IN, underlying_name
from volfeed.market.instants import to_datetime
from volfeed.market.quotes import Malformed, Parsed

_CBOE = BUILT_IN["SPX"]  # all of Cboe's options keep its zone, calendar and fixing times
_MORNING_ROOTS = frozenset({"SPX", "RUT", "NDX", "DJX"})
_EUROPEAN = _MORNING_ROOTS | {"XSP", "XEO", "XND", "MRUT", "MXEA", "MXEF"}
_SYMBOL = re.compile(r"([A-Z0-9.]{1,6}) *(\d{6})([CP])(\d{8})")
_COLUMNS = {
    "bid": "bid", "ask": "ask", "last": "last_sale", "volume": "volume",
    "open_interest": "open_interest",
}  # fmt: skip
_STAMP = re.compile(r"date: *(.+?\d:\d\d(?: *[ap]m)?(?: +[a-z]{3}\b)?)", re.IGNORECASE)
_LAST = re.compile(r"last: *([\d.,]*\d)", re.IGNORECASE)


def recognise(head: Head, context: Context) -> RowReader | None:
    names = head.headings
    if not {"calls", "puts", "strike", "bid", "ask"} <= set(names):
        return None
    above = [", ".join(line) for line in head.above]
    time = _valuation_time(above, context)
    spot = next((found[1] for line in above if (found := _LAST.search(line))), None)
    starts = {"call": names.index("calls"), "put": names.index("puts")}
    halves = names[starts["call"] : starts["put"]], names[starts["put"] :]
    if not all({"bid", "ask"} <= set(half) for half in halves):
        raise InputError(
            "the columns have been moved: Calls and then Puts must each head their own"
        )

    def read(columns: Sequence[list[str]], lines: Ints, context: Context) -> Parsed:
        nonlocal spot
        rows: list[dict[str, Any]] = []
        numbers, malformed = [], []
        places = {kind: _places(names, start) for kind, start in starts.items()}
        for row, line in enumerate(lines.tolist()):
            for kind, start in starts.items():
                try:
                    record = _contract(columns[start][row], kind)
                except ValueError as error:
                    malformed.append(Malformed(line, str(error)))
                    continue
                rows.append(record | {name: columns[at][row] for name, at in places[kind].items()})
                numbers.append(line)
        if rows and spot:
            rows.insert(0, {"underlying": rows[0]["underlying"], "kind": "spot", "last": spot})
            numbers.insert(0, len(head.above))
            spot = None
        fields = ("underlying", "kind", "expiry", "strike", "exercise", *_COLUMNS)
        table = {name: [record.get(name) for record in rows] for name in fields}
        parsed = parse_table(table, np.array(numbers, np.int64), replace(context, time=time))
        return Parsed(parsed.batches, sorted(parsed.malformed + malformed, key=lambda m: m.line))

    return read


def last_trading_moment(stamp: datetime) -> datetime:
    """A download made out of hours holds the prices of the last close."""
    local = stamp.astimezone(_CBOE.zone) if stamp.tzinfo else stamp.replace(tzinfo=_CBOE.zone)
    day = local.date() - timedelta(days=local.time() < _CBOE.opens)
    day = calendars.business_day_on_or_before(_CBOE.calendar, day)
    close = datetime.combine(day, _CBOE.closes, _CBOE.zone)
    if calendars.closes_early(_CBOE.calendar, day):
        close -= timedelta(hours=3)
    return min(local, close)


def _valuation_time(above: list[str], context: Context) -> datetime:
    if context.time is not None:
        return to_datetime(cells.quote_time(context.time, _CBOE))
    for line in above:
        if found := _STAMP.search(line):
            try:
                return last_trading_moment(to_datetime(cells.quote_time(found[1], _CBOE)))
            except ValueError as error:
                raise InputError(f"the download's date: {error}; give it with --as-of") from None
    raise InputError("the download's Date line is missing: give the time with --as-of")


def _places(names: list[str], start: int) -> dict[str, int]:
    """Where each field is, in the half of the row that begins at `start`."""
    return {
        field: names.index(name, start) for field, name in _COLUMNS.items() if name in names[start:]
    }


def _contract(symbol: str, kind: str) -> dict[str, Any]:
    found = _SYMBOL.fullmatch(symbol.strip().upper())
    if not found or found[3] != kind[0].upper():
        raise ValueError(f"{cells.shown(symbol)} is not the OCC symbol of a {kind}")
    return _series(found[1], found[2]) | {"kind": kind, "strike": int(found[4]) / 1000}


@lru_cache(maxsize=1024)
def _series(root: str, day: str) -> dict[str, Any]:
    expiry = date(2000 + int(day[:2]), int(day[2:4]), int(day[4:]))
    # Until 2015 a standard series carried the Saturday's date.
    expiry = calendars.business_day_on_or_before(_CBOE.calendar, expiry)
    underlying = underlying_name(root)
    return {
        "underlying": underlying,
        "expiry": to_datetime(_CBOE.fixing_instant(expiry, monthly=root in _MORNING_ROOTS)),
        "exercise": "european" if underlying in _EUROPEAN else "american",
    }
