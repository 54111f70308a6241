"""From chunks of DBN to packed quotes, each with its contract's slot in the listing."""

from collections.abc import Callable, Iterable, Iterator
from itertools import groupby, pairwise
from typing import NamedTuple

import databento_dbn as dbn
import numpy as np

from volfeed.adapters import cells
from volfeed.adapters.dbn.framing import Damage, Framer, Run
from volfeed.adapters.dbn.listing import UNDEFINED, Listing
from volfeed.adapters.dbn.terms import PRICE_UNIT, UNDEFINED_PRICE, Contract, Definition, Terms
from volfeed.market.instants import DAY
from volfeed.market.quotes import blank_records, joined, select
from volfeed.numerics.arrays import Bools, Ints, Records

NO_ID = -1  # in a definition that is taken only for its symbol's terms
MOST_HELD = 200_000  # quotes that wait for a definition, beyond which each id keeps its newest

_OPEN_INTEREST, _DELETED = 9, 2
_NO_CODE = 255


class Mapping(NamedTuple):
    instrument_id: int
    time: int
    symbol: bytes


class Interest(NamedTuple):
    by_id: dict[int, float]


class Quotes(NamedTuple):
    ids: Ints
    slots: Ints
    records: Records  # with no terms yet


class Delisted(NamedTuple):
    slot: int
    time: int


class Notice(NamedTuple):
    """The gateway's own words."""

    is_error: bool
    time: int
    text: str
    code: int


Entry = Definition | Mapping | Interest
Event = Quotes | Delisted | Notice | Damage | dbn.Metadata


def entries_of(run: Run) -> Iterable[Entry]:
    """What a run says of the listing."""
    if run.kind in ("definition", "mapping"):
        return map(
            (Definition if run.kind == "definition" else Mapping)._make, run.records.tolist()
        )
    if run.kind != "statistic":
        return ()
    own = run.records[run.records["stat_type"] == _OPEN_INTEREST]
    quantity = own["quantity"]
    known = (quantity >= 0) & (quantity < np.iinfo(quantity.dtype).max)
    values = np.where(known & (own["update_action"] != _DELETED), quantity, np.nan)
    return [Interest(dict(zip(own["instrument_id"].tolist(), values.tolist(), strict=True)))]


def _instants(times: Records) -> Ints:
    """To the microsecond, and 0 for one that is undefined or wild."""
    sound: Ints = np.where(times < cells.LATEST, times, 0).astype(np.int64)
    return sound // 1000 * 1000


class Decoder:
    """Quotes are unpacked together, up to a chunk's end or a change in what an id means.

    `entries_on` gives what is known from elsewhere of a UTC day, counted from 1970.
    """

    def __init__(
        self, terms: Terms, entries_on: Callable[[int], Iterable[Entry]] | None = None
    ) -> None:
        self.listing, self.framer = Listing(), Framer()
        self._terms, self._entries_on, self._day = terms, entries_on, -1
        self._runs: list[Run] = []
        self._held_ids, self._held = np.zeros(0, np.int64), blank_records(0)
        self._newly_defined: list[int] = []
        self._mapped_at: dict[int, int] = {}

    def decode(self, chunk: bytes) -> Iterator[Event]:
        for found in self.framer.cut(chunk):
            if not isinstance(found, Run):
                yield found
            elif found.kind in ("quote", "depth"):
                self._runs.append(found)
            elif found.kind in ("error", "system"):
                yield from self._flush()
                for time, text, *code in found.records.tolist():
                    words = text.partition(b"\0")[0].decode(errors="replace")
                    when = time if time < cells.LATEST else 0
                    yield Notice(found.kind == "error", when, words, [*code, _NO_CODE][0])
            else:
                yield from self._enter(entries_of(found))
        yield from self._flush()

    @property
    def is_holding(self) -> bool:
        """Whether any quote waits for its definition."""
        return bool(len(self._held))

    def give_up(self, before: int = cells.LATEST) -> Iterator[Damage]:
        """On the quotes from before this time that still have no definition."""
        yield from self._drop(self._held["time"] < before)

    def _drop(self, which: Bools) -> Iterator[Damage]:
        if ids := np.unique(self._held_ids[which]).tolist():
            symbol = self.listing.symbol_of.get(ids[0], b"").decode(errors="replace")
            more = f", and so are {len(ids) - 1:,} more" if len(ids) > 1 else ""
            cause = f"instrument {symbol or ids[0]} is quoted but not defined{more}"
            self._keep(~which)
            yield Damage(self.framer.count, cause)

    def _keep(self, which: Bools | Ints) -> None:
        self._held_ids, self._held = self._held_ids[which], select(self._held, which)

    def _enter(self, entries: Iterable[Entry]) -> Iterator[Event]:
        listing = self.listing
        for entry in entries:
            if isinstance(entry, Interest):
                listing.set_interest(entry.by_id)
                continue
            number, symbol = entry.instrument_id, entry.symbol
            time = entry.time if entry.time < cells.LATEST else 0
            current, known = listing.id_of.get(symbol, number), symbol in listing.slot_of_symbol
            if number == NO_ID and known:
                continue
            if isinstance(entry, Mapping):
                self._mapped_at[number], binds = time, True
            else:  # one that is replayed may be from a day when the ids were others
                binds = time >= max(self._mapped_at.get(number, 0), self._mapped_at.get(current, 0))
            if isinstance(entry, Definition) or (not known and self._terms.is_told_by(symbol)):
                try:
                    contract = self._contract(entry)
                except ValueError as error:
                    name = symbol.decode(errors="replace")
                    yield Damage(self.framer.count, f"{name!r} is left out: {error}")
                    contract = None
                if not known or contract != listing.contract(symbol):
                    yield from self._relist(symbol, contract, time)
            if binds and number != NO_ID and listing.symbol_of.get(number) != symbol:
                if number in listing.symbol_of or current != number:
                    yield from self._flush()
                listing.bind(number, symbol)
                self._newly_defined.append(number)

    def _contract(self, entry: Definition | Mapping) -> Contract | None:
        if isinstance(entry, Definition):
            return self._terms.of_definition(entry)
        return self._terms.of_symbol(entry.symbol)

    def _relist(self, symbol: bytes, contract: Contract | None, time: int) -> Iterator[Event]:
        listing = self.listing
        if listing.contract(symbol):
            yield from self._flush()
            yield Delisted(listing.slot_of_symbol[symbol], time // 1000 * 1000)
        listing.set_terms(symbol, contract)
        if symbol in listing.id_of:
            self._newly_defined.append(listing.id_of[symbol])

    def _flush(self) -> Iterator[Event]:
        runs, self._runs = self._runs, []
        yield from self._release()
        for layout, alike in groupby(runs, lambda run: run.layout):
            ids, records = _unpacked(np.frombuffer(b"".join(run.data for run in alike), layout))
            if not (timed := records["time"] > 0).all():
                for _ in range(len(ids) - int(timed.sum())):
                    yield Damage(self.framer.count, "a quote has no time")
                ids, records = ids[timed], select(records, timed)
            if self._entries_on is None:
                yield from self._place(ids, records)
                continue
            days = records["time"] // DAY
            for start, stop in pairwise([*np.diff(days, prepend=-1).nonzero()[0], len(days)]):
                if days[start] != self._day:
                    self._day = int(days[start])
                    yield from self._enter(self._entries_on(self._day))
                yield from self._place(ids[start:stop], records[start:stop])

    def _release(self) -> Iterator[Event]:
        defined, self._newly_defined = self._newly_defined, []
        if defined and self.is_holding and (due := np.isin(self._held_ids, defined)).any():
            ids, records = self._held_ids[due], select(self._held, due)
            self._keep(~due)
            yield from self._place(ids, records)

    def _place(self, ids: Ints, records: Records) -> Iterator[Event]:
        slots = self.listing.slots(ids)
        if (waiting := slots == UNDEFINED).any():
            yield from self._hold(ids[waiting], select(records, waiting))
        if not (wanted := slots >= 0).all():
            ids, slots, records = ids[wanted], slots[wanted], select(records, wanted)
        if len(ids):
            self.listing.add_interest(ids, records)
            yield Quotes(ids, slots, records)

    def _hold(self, ids: Ints, records: Records) -> Iterator[Damage]:
        self._held_ids, self._held = np.append(self._held_ids, ids), joined([self._held, records])
        if len(self._held) > MOST_HELD:
            order = np.lexsort((self._held["time"], self._held_ids))
            self._keep(np.sort(order[np.diff(self._held_ids[order], append=-1) != 0]))
            yield from self._drop(np.arange(len(self._held)) < len(self._held) - MOST_HELD * 3 // 4)


def _unpacked(tops: Records) -> tuple[Ints, Records]:
    """The time is that of receipt: an interval's `ts_event` is its last trade's, if it has one."""
    records = blank_records(len(tops))
    if not (times := _instants(tops["ts_recv"])).all():
        times = np.where(times > 0, times, _instants(tops["ts_event"]))
    records["time"] = times
    for side in ("bid", "ask"):
        price, size = tops[f"{side}_px_00"].copy(), tops[f"{side}_sz_00"]
        absent = (price == UNDEFINED_PRICE) | (price == 0)
        records[side] = np.where(absent, np.nan, price / PRICE_UNIT)
        records[f"{side}_size"] = np.where(absent | (size == dbn.UNDEF_ORDER_SIZE), np.nan, size)
    return tops["instrument_id"].astype(np.int64), records
