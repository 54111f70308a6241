"""Quote records in columns, from a file, a message or a DataFrame, checked and packed."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import lru_cache, partial
from itertools import chain, pairwise
from types import NoneType
from typing import Any

import numpy as np
import pandas as pd

from volfeed.adapters import cells, market_signs, structure_records
from volfeed.adapters.columns import Column, Described, distinct, numbered
from volfeed.adapters.context import Context
from volfeed.market.contracts import WEEKLY_ROOTS, ContractSpec, root_name, underlying_name
from volfeed.market.instants import SECOND
from volfeed.market.markets import PLAIN
from volfeed.market.quotes import (
    MAX_SOURCES,
    NUMBER_FIELDS,
    QUOTE,
    Batch,
    Kind,
    Malformed,
    Origin,
    Parsed,
    numbers_of,
    select,
)
from volfeed.market.rejection_reasons import Reason
from volfeed.market.structures import Structure
from volfeed.numerics.arrays import Bools, Floats, Ints, Records

FIELDS = frozenset(
    {"time", "underlying", "kind", "expiry", "source", "exercise", "premium"}
    | {*NUMBER_FIELDS, *structure_records.FIELDS}
)

_STRUCTURE = len(Kind)
_KINDS = {kind.name.lower(): int(kind) for kind in Kind} | {"structure": _STRUCTURE}
SIDES = {
    **dict.fromkeys(("call", "calls", "c", "ce", "cal", "购", "认购", "看涨", "콜"), "call"),
    **dict.fromkeys(("put", "puts", "p", "pe", "沽", "认沽", "看跌", "풋"), "put"),
}
_COUNTS = ("bid_size", "ask_size", "volume", "open_interest")
_MOST_EXAMINED = 64  # underlyings of one table, for signs of their market
_ON_A_SPREAD = "strikes are negative, as on a spread: the underlying must be positive"
_AMERICAN = {"european": False, "american": True}
_COIN = {"cash": False, "coin": True}
_NANOSECONDS = {"s": 10**9, "ms": 10**6, "us": 10**3, "ns": 1}
_MOST_RUNS = 16  # of a table that has more sources than one batch can name
_MANY_TIMES = 100  # fewer are quicker to read one by one
_expiry_in_text = lru_cache(4096)(cells.expiry_time)  # each update names the same few


def parse_messages(messages: Sequence[Any], context: Context) -> Parsed:
    """Records as mappings. A `Malformed` line is the position in the list, from 1."""
    mappings = {kind for kind in set(map(type, messages)) if issubclass(kind, Mapping)}
    lines = [n for n, message in enumerate(messages, 1) if type(message) in mappings]
    records = [messages[n - 1] for n in lines]
    names = FIELDS.intersection(chain.from_iterable(records))
    columns = {name: [record.get(name) for record in records] for name in names}
    batches, malformed = parse_table(columns, np.array(lines, np.int64), context)
    others = [n for n, message in enumerate(messages, 1) if type(message) not in mappings]
    malformed += [Malformed(n, "not a quote record", context.underlying) for n in others]
    return Parsed(batches, sorted(malformed, key=lambda fault: fault.line))


def parse_frame(frame: pd.DataFrame, context: Context) -> Parsed:
    bare = pd.DataFrame(frame) if frame.attrs else frame  # or each column would copy the attrs
    named = ((str(name).strip().lower(), column) for name, column in bare.items())
    columns = {name: _cells_of(column) for name, column in named if name in FIELDS}
    return parse_table(columns, np.arange(1, len(frame) + 1), context)


def _cells_of(column: "pd.Series[Any]") -> Column:
    plain = isinstance(dtype := column.dtype, np.dtype) and dtype.kind in "fiu"
    return column.values if plain else column.array


def parse_table(columns: Mapping[str, Column], lines: Ints, context: Context) -> Parsed:
    if not len(lines):
        return Parsed([], [])
    table = _Table(columns, lines, context)
    whole = table.parse()
    if len(table.sources) < MAX_SOURCES:
        return whole
    parts = [
        _Table({name: own[rows] for name, own in columns.items()}, lines[rows], context).parse()
        for rows in _few_sources_each(distinct(columns["source"], len(lines))[0])
    ]
    return Parsed(*([*chain(*own)] for own in zip(*parts, strict=True)))


def _few_sources_each(codes: Ints) -> list[slice]:
    """Runs of rows whose sources fit one batch. The last takes all that is left."""
    starts = [0]
    while len(starts) < _MOST_RUNS:
        firsts = np.sort(np.unique(codes[starts[-1] :], return_index=True)[1])
        if len(firsts) <= MAX_SOURCES:
            break
        starts.append(starts[-1] + int(firsts[MAX_SOURCES]))
    return [*map(slice, starts, [*starts[1:], len(codes)])]


class _Table:
    """Each distinct cell is converted once, and a row is refused for its first fault."""

    def __init__(self, columns: Mapping[str, Column], lines: Ints, context: Context) -> None:
        self.columns, self.lines, self.context = columns, lines, context
        self.count = len(lines)
        self.causes: dict[int, str] = {}
        self.records = np.zeros(self.count, QUOTE)
        self.roots: dict[str, int] = {}
        self.sources: dict[str, int] = {}
        self._underlyings: list[str] = []
        self._owner: Ints = lines[:0]  # each row's place among them
        self._distinct: dict[str, tuple[Ints, list[Any]]] = {}

    def parse(self) -> Parsed:
        records = self.records
        root_of = self._convert("underlying", self._root_number, np.int64, missing=-1)
        records["kind"] = kinds = self._convert("kind", partial(_choice, _KINDS, None), np.uint8)
        self._fill("source", "source", self._source_number, slice(None))
        names = [underlying_name(root) for root in self.roots]
        underlyings, underlying_of = numbered(names)
        self._underlyings, self._owner = underlyings, underlying_of[root_of]
        self._read_numbers(kinds)
        if isinstance(times := self.columns.get("time"), list) and self.count >= _MANY_TIMES:
            records["time"] = cells.full_times(times)
        if "ttl_seconds" in self.columns:
            withdrawn = (kinds != _STRUCTURE) & (self._numbers("ttl_seconds") == 0)
            records["reason"][withdrawn] = Reason.STALE
        structures: dict[int, Structure] = {}
        markets = {name: self.context.market_of(name) for name in underlyings}
        specs = {name: self.context.spec_of(name, markets[name]) for name in underlyings}
        if not (self.context.market or "premium" in self.columns):
            for name, own in self._parts(lambda name: specs[name].premium == "coin"):
                if market_signs.are_in_dollars(select(records, own)):
                    markets[name] = "crypto-linear"
                    specs[name] = self.context.spec_of(name, markets[name])
        # There may be as many roots as rows, but they have few different terms.
        terms, terms_of = numbered(
            (specs[name] if len(names) > 1 else None, root in WEEKLY_ROOTS)
            for root, name in zip(self.roots, names, strict=True)
        )
        for number, (shared, weekly) in enumerate(terms):
            spec = shared or specs[names[0]]
            rows = slice(None) if len(terms) == 1 else np.flatnonzero(terms_of[root_of] == number)
            structures |= self._read_terms(spec, weekly, rows, kinds)
        self._refuse(records["time"] == 0, "time is missing")
        self._refuse((records["expiry"] == 0) & (kinds <= Kind.FUTURE.value), "expiry is missing")
        records["expiry"][kinds == Kind.SPOT.value] = 0

        if "premium" in self.columns and not self.context.market:
            for name, own in self._parts(lambda name: specs[name].premium == "coin"):
                if market_signs.are_all_in_cash(select(records, own)):
                    markets[name] = "crypto-linear"
        if "exercise" in self.columns:
            for name, own in self._parts(lambda name: specs[name] is PLAIN):
                if market_signs.are_us_stock_options(select(records, own)):
                    markets[name] = "us-stock"

        owners = [*names, None]
        malformed = [
            Malformed(int(self.lines[row]), cause, owners[root_of[row]])
            for row, cause in sorted(self.causes.items())
        ]
        return Parsed(self._batches(markets, kinds, structures), malformed)

    def _parts(self, wanted: Callable[[str], bool]) -> Iterator[tuple[str, Bools | slice]]:
        """Some underlyings, each with its rows."""
        for number, name in enumerate(self._underlyings[:_MOST_EXAMINED]):
            if wanted(name):
                yield name, slice(None) if len(self._underlyings) == 1 else self._owner == number

    def _batches(
        self, markets: dict[str, str], kinds: Records, structures: dict[int, Structure]
    ) -> list[Batch]:
        names, name_of, named = self._underlyings, self._owner, bool(self.context.market)
        origins = {name: Origin(market, {}, named) for name, market in markets.items() if market}
        sound = kinds != _STRUCTURE
        if self.causes:
            sound[list(self.causes)] = False
        sources = tuple(self.sources)
        if len(names) == 1 and sound.all():
            return [Batch(names[0], self.records, sources, (), origins.get(names[0]))]
        rows = np.flatnonzero(sound)
        rows = rows[np.argsort(name_of[rows], kind="stable")]
        bounds = np.searchsorted(name_of[rows], np.arange(len(names) + 1)).tolist()
        held: list[list[Structure]] = [[] for _ in names]
        for row, structure in structures.items():
            if row not in self.causes:
                held[name_of[row]].append(structure)
        return [
            Batch(
                name, select(self.records, rows[start:stop]), sources, tuple(own), origins.get(name)
            )
            for name, (start, stop), own in zip(names, pairwise(bounds), held, strict=True)
            if own or start < stop
        ]

    def _read_numbers(self, kinds: Records) -> None:
        table = np.empty((len(NUMBER_FIELDS), self.count))
        values = dict(zip(NUMBER_FIELDS, table, strict=True))
        for name, column in values.items():
            column[:] = self._numbers(name) if name in self.columns else math.nan
        least, most = (
            dict(zip(NUMBER_FIELDS, end.reduce(table, axis=1).tolist(), strict=True))
            for end in (np.fmin, np.fmax)
        )
        for name, column in values.items():
            if max(most[name], -least[name]) >= cells.LARGEST:
                self._refuse(abs(column) >= cells.LARGEST, f"{name} is not a number below 1e+15")
        option = kinds <= Kind.PUT.value
        for _, own in self._parts(lambda _: True) if least["strike"] < 0 else ():
            if market_signs.are_on_a_spread(values["strike"][own][option[own]]):
                refused = np.zeros(self.count, bool)
                refused[own] = True
                self._refuse(refused, _ON_A_SPREAD)
        self._refuse(option > (values["strike"] > 0), "strike must be given, and positive")
        if least["reference"] <= 0:
            self._refuse(values["reference"] <= 0, "reference must be positive")
        values["strike"][~option] = 0.0
        for name in ("strike", "reference", "bid", "ask", "last"):
            if least[name] < cells.LEAST_LEVEL:
                tiny = (values[name] > 0) & (values[name] < cells.LEAST_LEVEL)
                is_level = name in ("strike", "reference") or (kinds != _STRUCTURE) > option
                self._refuse(tiny & is_level, f"{name} is below {cells.LEAST_LEVEL:g}")
        for side in ("bid", "ask"):
            price, size = values[side], values[f"{side}_size"]
            if least[f"{side}_size"] < 0:
                self._refuse(size < 0, f"{side}_size is negative")
            if least[side] <= 0:
                gone = ((price <= 0) & (size == 0)) | ((price == 0) & (kinds != Kind.FUTURE.value))
                price[gone] = np.nan
        if least["last"] <= 0:
            values["last"][values["last"] == 0] = np.nan
        numbers_of(self.records)[:] = table.T
        if most["reference"] > 0:
            self.records["tied"] = values["reference"] > 0

    def _read_terms(
        self, spec: ContractSpec, weekly: bool, rows: Ints | slice, kinds: Records
    ) -> dict[int, Structure]:
        """Fill in what depends on the contract's terms, and read the structures."""
        context, records = self.context, self.records
        monthly = False if weekly else None

        def time_of(cell: object) -> int:
            cell = context.time if cell is None else cell
            return 0 if cell is None else cells.quote_time(cell, spec, context.day_first)

        def expiry_of(cell: object) -> int:
            read = _expiry_in_text if isinstance(cell, str) else cells.expiry_time
            return read(cell, spec, context.day_first, monthly)

        unread = rows
        if isinstance(self.columns.get("time"), list) and self.count >= _MANY_TIMES:
            unread = np.arange(self.count)[rows][records["time"][rows] == 0]
        if isinstance(unread, slice) or len(unread):
            records["time"][unread] = self._instants("time", time_of, unread)
        given = 0 if context.expiry is None else expiry_of(context.expiry)
        expiries = self._instants("expiry", lambda c: given if c is None else expiry_of(c), rows)
        records["expiry"][rows] = expiries // SECOND * SECOND
        american = partial(_choice, _AMERICAN, spec.exercise == "american")
        self._fill("american", "exercise", american, rows)
        coin = partial(_choice, _COIN, spec.premium == "coin")
        self._fill("coin", "premium", coin, rows)

        structures = {}
        held = kinds[rows] == _STRUCTURE
        for row in np.arange(self.count)[rows][held].tolist() if held.any() else ():
            try:
                structures[row] = structure_records.parse_structure(
                    {name: column[row] for name, column in self.columns.items()},
                    int(records["time"][row]),
                    list(self.sources or [""])[records["source"][row]],
                    bool(records["coin"][row]),
                    expiry_of,
                )
            except ValueError as error:
                self.causes.setdefault(row, str(error))
        return structures

    def _numbers(self, name: str) -> Floats:
        column = self.columns[name]
        if not isinstance(column, list) and column.dtype.kind in "fiu":
            plain = isinstance(column, np.ndarray)
            values: Floats = column if plain else column.to_numpy(float, na_value=np.nan)
            return values
        if isinstance(column, list) and (plain_numbers := self._plain_numbers(column)) is not None:
            return plain_numbers
        convert = partial(
            cells.number, decimal_comma=self.context.decimal_comma, count=name in _COUNTS
        )
        return self._convert(name, convert, float, missing=np.nan)

    def _plain_numbers(self, column: list[Any]) -> Floats | None:
        """All at once, if no cell needs mending or naming as a fault."""
        kinds = set(map(type, column))
        with suppress(OverflowError, ValueError):
            if kinds <= {float, int, NoneType}:
                values = np.array(column, float)
                return None if (abs(values) >= cells.LARGEST).any() else values
            if kinds <= {str, NoneType} and not self.context.decimal_comma:
                values = np.array([float(cell) if cell else math.nan for cell in column])
                sound = np.count_nonzero(abs(values) < cells.LARGEST)
                return values if sound == sum(map(bool, column)) else None
        return None

    def _instants(self, name: str, convert: Callable[[Any], int], rows: Ints | slice) -> Records:
        column = self.columns.get(name)
        if not (isinstance(column, pd.arrays.DatetimeArray) and column.tz is not None):
            return self._convert(name, convert, np.int64, rows)
        ticks, unit = np.asarray(column.view(np.int64))[rows], _NANOSECONDS[column.unit]
        instants: Records = ticks // 1000 * 1000 if unit == 1 else ticks * unit
        if ticks.min(initial=1) > cells.EARLIEST and ticks.max(initial=0) < cells.LATEST // unit:
            return instants
        absent = ticks == np.iinfo(np.int64).min
        wrong = np.zeros(self.count, bool)
        wrong[rows] = ~absent & ((ticks <= cells.EARLIEST) | (ticks >= cells.LATEST // unit))
        self._refuse(wrong, f"{name} is not between 1970 and 2199")
        return np.where(absent, convert(None), instants) if absent.any() else instants

    def _convert(
        self,
        name: str,
        convert: Callable[[Any], Any],
        dtype: type,
        rows: Ints | slice = slice(None),
        missing: float = 0,
    ) -> Records:
        """Apply `convert` to the distinct cells of some rows. An absent cell is passed as None."""
        if name not in self._distinct:
            self._distinct[name] = distinct(self.columns.get(name), self.count)
        codes, values = self._distinct[name]
        codes = codes[rows]
        results: Records = np.array([missing] * len(values), dtype)
        faults, constant = {}, len(values) == 1 and len(codes) > 0
        for code in [0] if constant else np.bincount(codes).nonzero()[0].tolist():
            try:
                results[code] = convert(None if cells.is_absent(values[code]) else values[code])
            except (ValueError, OverflowError) as error:
                faults[code] = str(error) if str(error).startswith(name) else f"{name} {error}"
        if faults:
            faulty = np.isin(codes, list(faults))
            for row, code in zip(np.arange(self.count)[rows][faulty], codes[faulty], strict=True):
                self.causes.setdefault(int(row), faults[code])
        return results.repeat(len(codes)) if constant else results[codes]

    def _fill(
        self, field: str, name: str, convert: Callable[[Any], int], rows: Ints | slice
    ) -> None:
        """Fill a field from a column. The records start as zeros, so most need no pass."""
        if name in self.columns:
            if (values := self._convert(name, convert, np.uint8, rows)).any():
                self.records[field][rows] = values
        elif default := convert(None):
            self.records[field][rows] = default

    def _refuse(self, rows: Bools, cause: str) -> None:
        for row in rows.nonzero()[0].tolist():
            self.causes.setdefault(row, cause)

    def _root_number(self, cell: object) -> int:
        cell = self.context.underlying if cell is None else cell
        if not isinstance(cell, str | int):
            raise ValueError("is missing" if cell is None else f"{cells.shown(cell)} is not text")
        return self.roots.setdefault(root_name(str(cell)), len(self.roots))

    def _source_number(self, cell: object) -> int:
        name = self.context.source if cell is None else str(cell).strip()
        if isinstance(cell, Described) or len(name) > 64 or not name.isprintable():
            raise ValueError(f"{cells.shown(cell)} is not up to 64 printable characters")
        if name not in self.sources and len(self.sources) == MAX_SOURCES:
            raise ValueError(f"{name!r} is over the limit of {MAX_SOURCES} sources")
        return self.sources.setdefault(name, len(self.sources))


def _choice(options: Mapping[str, int], default: int | None, cell: object) -> int:
    if cell is None and default is not None:
        return default
    word = str(cell).strip().lower()
    if (word := SIDES.get(word, word)) not in options:
        known = ", ".join(options)
        raise ValueError(
            "is missing" if cell is None else f"{cells.shown(cell)} is none of {known}"
        )
    return options[word]
