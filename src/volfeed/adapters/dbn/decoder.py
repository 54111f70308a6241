"""From DBN's records to packed quotes, each with its contract's slot in the listing."""

from collections.abc import Callable, Iterable, Iterator
from itertools import groupby, pairwise
from operator import attrgetter
from typing import NamedTuple

import databento_dbn as dbn
import numpy as np

from volfeed.adapters import cells
from volfeed.adapters.dbn.listing import UNDEFINED, Listing
from volfeed.adapters.dbn.records import Record
from volfeed.adapters.dbn.terms import Contract, Definition, Terms
from volfeed.market.instants import DAY
from volfeed.market.quotes import blank_records, joined, select
from volfeed.numerics.arrays import Bools, Ints, Records

NO_ID = -1  # in a definition that is taken only for its symbol's terms
MOST_HELD = 200_000  # quotes that wait for a definition, beyond which each id keeps its newest

_QUOTES = (dbn.BBOMsg, dbn.CBBOMsg, dbn.CMBP1Msg, dbn.MBP1Msg, dbn.MBP10Msg)
_TOP = [
    ("instrument_id", "i8"), ("ts_event", "u8"), ("ts_recv", "u8"), ("bid_px_00", "i8"),
    ("ask_px_00", "i8"), ("bid_sz_00", "u4"), ("ask_sz_00", "u4"),
]  # fmt: skip
_top_of = attrgetter(*dict(_TOP))


class Mapping(NamedTuple):
    instrument_id: int
    time: int
    symbol: str


class Interest(NamedTuple):
    instrument_id: int
    time: int
    contracts: float  # NaN if unknown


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


class Damage(NamedTuple):
    record: int  # its place in the stream, from 1
    cause: str


Entry = Definition | Mapping | Interest
Event = Quotes | Delisted | Notice | Damage | dbn.Metadata


def entry_of(own: Record) -> Entry | None:
    """Return what a record says of the listing. Text that is not UTF-8 raises a `DBNError`.

    A record that is older than its file's stated version has not been upgraded.
    """
    match own:
        case dbn.InstrumentDefMsg() | dbn.InstrumentDefMsgV1() | dbn.InstrumentDefMsgV2():
            return Definition.of(own)
        case dbn.SymbolMappingMsg() | dbn.SymbolMappingMsgV1():
            return Mapping(own.instrument_id, own.ts_event, own.stype_out_symbol)
        case dbn.StatMsg() | dbn.StatMsgV1() if own.stat_type == dbn.StatType.OPEN_INTEREST:
            known = 0 <= own.quantity < 2**31 - 1  # which is undefined, in versions 1 and 2
            known &= own.update_action != dbn.StatUpdateAction.DELETE
            return Interest(own.instrument_id, own.ts_recv, own.quantity if known else np.nan)
    return None


def _instants(times: Records) -> Ints:
    """To the microsecond, and 0 for one that is undefined or wild."""
    sound: Ints = np.where(times < cells.LATEST, times, 0).astype(np.int64)
    return sound // 1000 * 1000


class Decoder:
    """Quotes are unpacked together, up to the last record given or a change in what an id means.

    `entries_on` gives what is known from elsewhere of a UTC day, counted from 1970.
    """

    def __init__(
        self, terms: Terms, entries_on: Callable[[int], Iterable[Entry]] | None = None
    ) -> None:
        self.listing, self.count = Listing(), 0  # of records
        self._terms, self._entries_on, self._day = terms, entries_on, -1
        self._tops: list[Record] = []
        self._held_ids, self._held = np.zeros(0, np.int64), blank_records(0)
        self._newly_defined: list[int] = []
        self._mapped_at: dict[int, int] = {}

    def decode(self, records: Iterable[Record]) -> Iterator[Event]:
        for kind, run in groupby(records, type):
            if kind in _QUOTES:
                self._tops += (tops := [*run])
                self.count += len(tops)
                continue
            for record in run:
                self.count += kind is not dbn.Metadata
                try:
                    yield from self._read(record)
                except dbn.DBNError:
                    yield Damage(self.count, "a record's text is not UTF-8")
        yield from self._flush()

    def _read(self, record: Record) -> Iterator[Event]:
        if isinstance(record, dbn.Metadata):
            yield record
        elif isinstance(record, dbn.ErrorMsg | dbn.SystemMsg):
            yield from self._flush()
            time = record.ts_event if record.ts_event < cells.LATEST else 0
            text = record.err if isinstance(record, dbn.ErrorMsg) else record.msg
            yield Notice(isinstance(record, dbn.ErrorMsg), time, text, int(record.code))
        elif entry := entry_of(record):
            yield from self._enter([entry])

    @property
    def is_holding(self) -> bool:
        """Whether any quote waits for its definition."""
        return bool(len(self._held))

    def give_up(self, before: int = cells.LATEST) -> Iterator[Damage]:
        """On the quotes from before this time that still have no definition."""
        yield from self._drop(self._held["time"] < before)

    def _drop(self, which: Bools) -> Iterator[Damage]:
        if ids := np.unique(self._held_ids[which]).tolist():
            name = self.listing.symbol_of.get(ids[0]) or ids[0]
            more = f", and so are {len(ids) - 1:,} more" if len(ids) > 1 else ""
            cause = f"instrument {name} is quoted but not defined{more}"
            self._keep(~which)
            yield Damage(self.count, cause)

    def _keep(self, which: Bools | Ints) -> None:
        self._held_ids, self._held = self._held_ids[which], select(self._held, which)

    def _enter(self, entries: Iterable[Entry]) -> Iterator[Event]:
        listing = self.listing
        for entry in entries:
            if isinstance(entry, Interest):
                listing.set_interest(entry.instrument_id, entry.contracts)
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
                    yield Damage(self.count, f"{symbol!r} is left out: {error}")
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

    def _relist(self, symbol: str, contract: Contract | None, time: int) -> Iterator[Event]:
        listing = self.listing
        if listing.contract(symbol):
            yield from self._flush()
            yield Delisted(listing.slot_of_symbol[symbol], time // 1000 * 1000)
        listing.set_terms(symbol, contract)
        if symbol in listing.id_of:
            self._newly_defined.append(listing.id_of[symbol])

    def _flush(self) -> Iterator[Event]:
        tops, self._tops = self._tops, []
        yield from self._release()
        if not tops:
            return
        ids, records = _unpacked(np.fromiter(map(_top_of, tops), _TOP, len(tops)))
        if not (timed := records["time"] > 0).all():
            yield from [Damage(self.count, "a quote has no time")] * int((~timed).sum())
            ids, records = ids[timed], select(records, timed)
        if self._entries_on is None:
            yield from self._place(ids, records)
            return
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
        absent = (price == dbn.UNDEF_PRICE) | (price == 0)
        records[side] = np.where(absent, np.nan, price / dbn.FIXED_PRICE_SCALE)
        records[f"{side}_size"] = np.where(absent | (size == dbn.UNDEF_ORDER_SIZE), np.nan, size)
    return tops["instrument_id"].astype(np.int64), records
