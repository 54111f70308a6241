"""Tables with the usual names for their columns: vendors' files, KRX's and users' own."""

import logging
import re
from collections.abc import Sequence
from datetime import datetime, time
from functools import lru_cache
from typing import Any

import numpy as np

from volfeed.adapters import cells, symbols
from volfeed.adapters.files.headings import places_of, squeezed
from volfeed.adapters.files.layout import Head, RowReader
from volfeed.adapters.quote_records import FIELDS, Context, parse_table
from volfeed.errors import InputError
from volfeed.market.arrays import Ints
from volfeed.market.contracts import BUILT_IN, ContractSpec, root_name
from volfeed.market.instants import to_datetime
from volfeed.market.quotes import Malformed, Parsed

_NIGHT, _NIGHT_ENDS = "야간", time(6)
_STYLES = {"a": "american", "e": "european"}

_log = logging.getLogger("volfeed")


def recognise(head: Head, context: Context) -> RowReader | None:
    options = places_of(head.headings)
    own, names = options[0], [*map(squeezed, head.headings)]
    if not own.keys() & {"bid", "ask", "last"} or not own.keys() & {"strike", "symbol", "legs"}:
        return None
    if len(options) == 1 and max(map(names.count, ("bid", "ask"))) > 1:
        raise InputError("there are two bid or ask columns: call them call_bid, put_bid and so on")
    named = "symbol" in own and own["symbol"] != own.get("underlying")
    for field in ("kind", "expiry"):
        if field not in own and "symbol" not in own:
            raise InputError(f"there is no {field} column: name it with --column {field}=HEADER")
    if not (named or "underlying" in own or context.underlying):
        raise InputError("there is no underlying column: name the underlying (--underlying)")
    if "time" not in own and context.time is None:
        raise InputError("there is no time column: give the time of the quotes (--as-of)")
    return _Reader(options, names).read


class _Reader:
    def __init__(self, options: list[dict[str, int | str]], names: list[str]) -> None:
        self._options = options
        self._thousandths = {"cpflag", "strikeprice", "exdate"} <= set(names)  # OptionMetrics
        self._clock = time(15, 45) if "bid1545" in names else None  # DataShop
        self._us = self._thousandths or bool({"bid1545", "bideod", "quotedatetime"} & set(names))
        self._spots: dict[str, object] = {}  # the time of each underlying's last one
        self._time = lru_cache(maxsize=4096)(self._read_time)
        self._told = False

    def read(self, columns: Sequence[list[str]], lines: Ints, context: Context) -> Parsed:
        rows, numbers, malformed = [], [], []
        for row, line in enumerate(lines.tolist()):
            for places in self._options:
                given = {
                    n: columns[at][row] if isinstance(at, int) else at for n, at in places.items()
                }
                try:
                    records = self._records(given, context)
                except (ValueError, OverflowError) as error:
                    malformed.append(Malformed(line, str(error)))
                else:
                    rows += records
                    numbers += [line] * len(records)
        names = FIELDS.intersection(name for record in rows for name in record)
        table = {name: [record.get(name) for record in rows] for name in names}
        parsed = parse_table(table, np.array(numbers, np.int64), context)
        return Parsed(parsed.batches, sorted(parsed.malformed + malformed, key=lambda m: m.line))

    def _records(self, given: dict[str, Any], context: Context) -> list[dict[str, Any]]:
        """The row's quote, after the spot if that is new."""
        style = given.get("exercise", "").strip().lower()
        stated = {"exercise": _STYLES.get(style, style)} if style else {}
        terms = symbols.terms_of(given.get("symbol", ""))
        if terms is None and not ("kind" in given and "expiry" in given):
            raise ValueError(f"{cells.shown(given['symbol'])} does not name one option or future")
        terms = terms or self._from_columns(given, context)
        record = given | {name: value for name, value in terms.items() if value} | stated
        market = terms.get("market") or BUILT_IN.get(str(terms.get("underlying")))
        cell = given.get("time")
        if market:
            night = _NIGHT in f"{cell}{given.get('symbol')}"
            cell = context.time if cells.is_absent(cell) else re.sub(r"\([^()]*\)", "", str(cell))
            record["time"] = cell and self._time(cell, market, night, context.day_first)
        sides = [
            cells.number(given.get(n), context.decimal_comma) for n in ("spot_bid", "spot_ask")
        ]
        spot = cells.number(given.get("spot"), context.decimal_comma)
        spot = spot if spot > 0 else sum(sides) / 2 * (min(sides) > 0)
        name, when = str(record.get("underlying")), record.get("time")
        if not spot > 0 or self._spots.get(name, "") == when:
            return [record]
        self._spots[name] = when
        return [
            {"underlying": record.get("underlying"), "time": when, "kind": "spot", "last": spot},
            record,
        ]

    def _from_columns(self, given: dict[str, Any], context: Context) -> dict[str, Any]:
        root = given.get("underlying") or context.underlying or ""
        if not self._us:
            return {"market": context.spec_of(root_name(root))} if root else {}
        day = cells.moment(given["expiry"], context.day_first)
        morning = {"0": False, "1": True}.get(given.get("morning", "").strip()[:1])
        day = day.date() if isinstance(day, datetime) else day
        strike = cells.number(given.get("strike"), context.decimal_comma)
        scale = 1000 if self._thousandths else 1
        return symbols.us_series(root_name(root), day, morning) | {"strike": strike / scale}

    def _read_time(
        self, cell: object, market: ContractSpec, night: bool, day_first: bool | None
    ) -> datetime:
        when = cells.moment(cell, day_first)
        if night or not isinstance(when, datetime):
            when = datetime.combine(when, _NIGHT_ENDS if night else self._clock or market.closes)
            if not (self._told or night):
                self._told = True
                _log.warning("a date alone is taken as %s in %s", f"{when:%H:%M}", market.timezone)
        return to_datetime(cells.quote_time(when, market))
