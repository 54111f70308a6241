"""Rows under any known headings, completed from their symbols and the file's titles."""

import re
from collections.abc import Sequence
from dataclasses import replace
from datetime import datetime
from itertools import repeat

import numpy as np

from volfeed.adapters import cells, symbols
from volfeed.adapters.context import Context
from volfeed.adapters.files.columns import SUFFIXED_STRIKE, Columns, options_of
from volfeed.adapters.files.headings import PRICES, account_of, passed_over, squeezed
from volfeed.adapters.files.layouts import layout_of
from volfeed.adapters.files.row_times import NIGHT, RowTimes
from volfeed.adapters.files.series import Listing, Series
from volfeed.adapters.files.titles import Facts
from volfeed.adapters.files.vol_prices import Row, VolPricer
from volfeed.adapters.quote_records import FIELDS, SIDES, parse_table
from volfeed.adapters.symbols import US
from volfeed.errors import InputError
from volfeed.market.book import count_contracts, is_snapshot
from volfeed.market.contracts import WEEKLY_ROOTS
from volfeed.market.quotes import ADJUSTED, Batch, Kind, Malformed, Parsed, joined, select

_STYLES = {"a": "american", "e": "european"}
_YEARLESS = re.compile(r" *[^\W\d]{3} \d\d? *$")
_DAY_FIRST = {US: False, "future": False, "india": True}
_OF_TERMS = ("underlying", "time", "hour", "downloaded", "expiry", "days", "years", "morning")
_YES = ("true", "1", "yes")
_SIZES = re.compile(r"[xX*]")
_MOST_LATE = 0.25
_NEEDS = {
    "kind": "there is no kind column: name it with --column kind=HEADER",
    "expiry": "there is no expiry column: give the expiry (--expiry), or --column expiry=HEADER",
    "underlying": "there is no underlying column: name the underlying (--underlying)",
    "time": "there is no time column: give the time of the quotes (--as-of)",
    "level": "volatilities by strike need a level: name it with --column forward=HEADER, or spot=",
}


class Table:
    """Reads all the blocks of a file that have the same headings. What it has had to assume goes
    into `assumed`."""

    def __init__(
        self, headings: Sequence[str], names: Sequence[str], columns: Columns, facts: Facts,
        context: Context, assumed: dict[str, str],
    ) -> None:  # fmt: skip
        self._layout = layout = layout_of({*map(squeezed, names)})
        self._options = options_of(names, columns, layout, context)
        self._market = layout.market or facts.get("market", "")
        self._fields = own = next(iter(self._options.values()))
        if "kind" in own and {*map(str.lower, set(columns[own["kind"]]))} & {"ce", "pe"}:
            self._market = self._market or "india"
        if context.day_first is None:
            context = replace(context, day_first=_DAY_FIRST.get(self._market))
        self._chosen: dict[str, str] = {}
        self._context, self._assumed = replace(context, chosen=self._chosen), assumed
        self._times = RowTimes(layout, self._context, self._assume)
        self._sided = bool(own.keys() & {"bid", "ask"})
        self._listing = Listing(self._times, self._chosen, not self._sided)
        self._is_picture = layout.one_moment or "response" in facts
        self._spots: dict[str, object] = {}  # the time of each underlying's last one
        self._pricer: VolPricer | None = None
        stamps = set(columns[own["time"]]) if "time" in own else ()
        self._stamps = sorted(cell for cell in stamps if not _is_untimed(cell))
        self._are_downloads: bool | None = None  # whether they only tell when a script ran
        self._group = ""
        self._terms: dict[tuple[object, ...], tuple[Series, datetime, object, bool]] = {}
        if needs := self._lacking(columns, facts):
            seen = account_of(headings, self._options.values())
            raise InputError(f"{'; '.join(needs)}. The headings are {seen}")
        for field, given in (("underlying", context.underlying), ("expiry", context.expiry)):
            if field in facts and not (given or own.keys() & {field, "symbol"}):
                told = f"as the file's title or name has it, here {facts[field].upper()}"
                self._assume(field, f"{told} (--{field})")
        if unread := passed_over(headings, self._options.values()):
            used = "the bids and asks" if self._sided else "the last prices"
            self._assume(
                "columns",
                f"{used} are fitted, and not {', '.join(map(repr, unread[:10]))} (--column)",
            )

    def read(self, columns: Columns, lines: Sequence[int], each: Sequence[Facts]) -> Parsed:
        sides = [
            [dict(zip(places, row, strict=True), side=side) for row in rows]
            for side, places in self._options.items()
            for rows in [zip(*(columns[at] for at in places.values()), strict=True)]
        ]
        if not (self._fields.keys() & PRICES or self._pricer):
            self._pricer = VolPricer(sides[0], self._context, self._assume)
        self._terms.clear()
        rows: list[Row] = []
        numbers, malformed = [], []
        for line, facts, *options in zip(lines, each, *sides, strict=True):
            for given in options:
                try:
                    records = self._records(given, facts)
                except (ValueError, OverflowError) as error:
                    malformed.append(Malformed(line, str(error)))
                else:
                    rows += records
                    numbers += [line] * len(records)
        names = FIELDS.intersection(set().union(*rows))
        table = {name: [*map(dict.get, rows, repeat(name))] for name in names}
        parsed = parse_table(table, np.array(numbers, np.int64), self._context)
        arrange = _at_one_moment if self._is_picture else _in_order
        return Parsed([*map(arrange, parsed.batches)], parsed.malformed + malformed)

    def _assume(self, topic: str, told: str) -> None:
        if topic not in self._assumed or told.startswith("downloaded"):
            self._assumed[topic] = told

    def _lacking(self, columns: Columns, facts: Facts) -> list[str]:
        own, context = self._fields.keys(), self._context
        has = {*own, *facts, *(("kind", "expiry", "underlying") if "symbol" in own else ())}
        strikes = columns[self._fields["strike"]][:1] if "strike" in own else []
        priced = bool(own & PRICES)
        told = {
            "kind": len(self._options) > 1
            or not priced
            or any(map(SUFFIXED_STRIKE.fullmatch, strikes)),
            "expiry": context.expiry is not None or own & {"days", "years", "group"},
            "underlying": context.underlying,
            "time": context.time is not None or "downloaded" in own,
            "level": priced or not has & {"strike", "symbol"} or has & {"forward", "spot"},
        }
        return [need for field, need in _NEEDS.items() if not (field in has or told[field])]

    def _records(self, row: Row, facts: Facts) -> list[Row]:
        """The row's quotes, after the spot if that is new."""
        context, market = self._context, self._market
        if terms := symbols.terms_of(row.get("symbol", "")):
            row["underlying"], row["expiry"], market = terms.root, terms.expiry, terms.market
            row["kind"] = row["side"] or terms.kind
            # An adjusted contract in China keeps its first strike in its name.
            if terms.strike and (market != "china-etf" or cells.is_absent(row.get("strike"))):
                row["strike"] = terms.strike
            if terms.source:
                row["source"] = terms.source
        elif not self._complete(row, facts):
            return []
        night = NIGHT in row.get("symbol", "")
        key = (*map(row.get, _OF_TERMS), market, night, self._group, id(facts))
        if (known := self._terms.get(key)) is None:
            known = self._terms[key] = self._terms_of(row, facts, market, terms is not None, night)
        series, row["time"], row["expiry"], european = known
        row["underlying"] = series.root
        style = row.get("exercise", "").strip().lower()
        if style or european:
            row["exercise"] = _STYLES.get(style, style) or "european"
        if "sizes" in row and len(sizes := _SIZES.split(row["sizes"])) == 2:
            row.setdefault("bid_size", sizes[0])
            row.setdefault("ask_size", sizes[1])
        if "spot" in facts and ("spot" not in row or cells.is_absent(row["spot"])):
            row["spot"] = facts["spot"]
        records = [row]
        if series.source or ("adjusted" in row and row["adjusted"].strip().lower() in _YES):
            row["source"] = series.source or series.root + ADJUSTED
            return records
        if self._pricer:
            monthly = False if series.root in WEEKLY_ROOTS else None
            expiry = cells.expiry_time(row["expiry"], series.spec, context.day_first, monthly)
            records = self._pricer.quotes(
                row, series.spec, expiry - series.spec.instant(row["time"])
            )
        return self._new_spot(row, series.name) + records

    def _terms_of(
        self, row: Row, facts: Facts, market: str, by_symbol: bool, night: bool
    ) -> tuple[Series, datetime, object, bool]:
        """Its series, its time, its expiry, and whether it is European where others are not."""
        root = row.get("underlying")
        if not by_symbol and cells.is_absent(root):
            root = self._context.underlying or facts.get("underlying")
        if root is None:
            raise ValueError("underlying is missing")
        series = self._listing.series(root, market, by_symbol)
        when = self._time_of(row, facts, series, night or NIGHT in row.get("time", ""))
        return series, when, *self._listing.expiry(series, when, *self._expiry_cell(row, facts))

    def _complete(self, row: Row, facts: Facts) -> bool:
        """A row that no symbol names. False if it holds nothing, as over a group of strikes."""
        strike = row.get("strike")
        self._group = self._group if cells.is_absent(row.get("group")) else row["group"]
        if all(cells.is_absent(row.get(name)) for name in ("strike", "symbol", "kind", *PRICES)):
            if self._pricer is None:
                return False
        elif "symbol" in row and not (("kind" in row or row["side"]) and "expiry" in row):
            raise ValueError(f"{cells.shown(row['symbol'])} does not name one option or future")
        kind = row["side"] or row.get("kind") or facts.get("kind")
        if strike and strike[-1] in "CPcp" and (found := SUFFIXED_STRIKE.fullmatch(strike)):
            row["strike"], kind = found[1], kind or found[2]
        row["kind"] = SIDES.get(str(kind).strip().lower(), kind)
        if self._layout.strike_unit != 1:
            row["strike"] = (
                cells.number(strike, self._context.decimal_comma) / self._layout.strike_unit
            )
        return True

    def _time_of(self, row: Row, facts: Facts, series: Series, night: bool) -> datetime:
        listing, cell = self._listing, row.get("time")
        if self._are_downloads is None:
            telling = self._stamps and (any(self._chosen.values()) or not self._sided)
            self._are_downloads = bool(telling) and self._times.are_of_a_download(
                self._stamps, series.spec
            )
        if self._are_downloads:
            return listing.downloaded(series, cell)
        if self._is_picture and self._stamps and _is_untimed(cell):
            cell = self._stamps[0]
        elif cells.is_absent(cell):
            cell = listing.downloaded(series, row.get("downloaded") or facts.get("time"))
        return listing.quoted(series, cell, row.get("hour"), night)

    def _expiry_cell(self, row: Row, facts: Facts) -> tuple[object, str, str]:
        """With the unit of a bare number, and whether it fixes in the morning."""
        morning = row.get("morning", facts.get("morning", "")).strip()[:1]
        above = self._group or self._context.expiry or facts.get("expiry")
        for field in ("expiry", "days", "years"):
            cell = row.get(field)
            if not (
                cells.is_absent(cell) or (above and isinstance(cell, str) and _YEARLESS.match(cell))
            ):
                return cell, "" if field == "expiry" else field, morning
        return above, "", morning

    def _new_spot(self, row: Row, name: str) -> list[Row]:
        if self._spots.get(name) == (when := row["time"]):
            return []
        if not ("spot" in row or "spot_bid" in row):
            return []
        try:
            spot, *sides = (
                cells.number(row.get(n), self._context.decimal_comma)
                for n in ("spot", "spot_bid", "spot_ask")
            )
        except ValueError as error:
            self._assume("spot", f"none where it cannot be read: {error} (--column spot=HEADER)")
            return []
        if not (spot := spot if spot > 0 else sum(sides) / 2 * (min(sides) > 0)) > 0:
            return []
        self._spots[name] = when
        last = spot if self._context.decimal_comma else str(spot)  # a column of text reads quickest
        return [{"underlying": name, "time": when, "kind": "spot", "last": last}]


def _at_one_moment(batch: Batch) -> Batch:
    """At its latest time and with one spot, unless contracts come again and again."""
    records = batch.records
    spots, others = (
        select(records, (records["kind"] == Kind.SPOT) == own) for own in (True, False)
    )
    if not (len(others) and is_snapshot(len(others), count_contracts(others))):
        return _in_order(batch)
    whole = joined([select(spots, np.argsort(spots["time"])[-1:]), others])
    whole["time"] = records["time"].max()
    return replace(batch, records=whole)


def _in_order(batch: Batch) -> Batch:
    """A few late rows stay late, as in a recording. Many mean that the table is not by time."""
    times = batch.records["time"]
    if np.count_nonzero(times < np.maximum.accumulate(times)) <= _MOST_LATE * len(times):
        return batch
    return replace(batch, records=select(batch.records, np.argsort(times, kind="stable")))


def _is_untimed(cell: object) -> bool:
    return cells.is_absent(cell) or cell == "0"
