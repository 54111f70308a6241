"""Which contract each instrument id stands for, as definitions and symbol mappings change it."""

from itertools import repeat

import numpy as np

from volfeed.adapters.dbn.terms import Contract, Owner
from volfeed.errors import InputError
from volfeed.market.quotes import Batch, Origin, Parsed, select
from volfeed.numerics.arrays import Ints, Records

UNDEFINED, LEFT_OUT = -1, -2  # in place of a slot
MOST_INSTRUMENTS = 3_000_000

_TERMS = np.dtype([("kind", "u1"), ("expiry", "i8"), ("strike", "f8"), ("american", "?")])


class Listing:
    """An id stands for a symbol, but only for a day. A symbol has a slot while its terms hold."""

    def __init__(self) -> None:
        self.contracts: list[Contract] = []  # by slot
        self.slot_of_symbol: dict[str, int] = {}
        self.symbol_of: dict[int, str] = {}
        self.id_of: dict[str, int] = {}
        self._slot_of: dict[int, int] = {}
        self._interest: dict[int, float] = {}  # by id
        self._owners: dict[Owner, int] = {}
        self._terms, self._owner_of = np.zeros(0, _TERMS), np.zeros(0, np.int64)  # by slot

    def contract(self, symbol: str) -> Contract | None:
        slot = self.slot_of_symbol.get(symbol, UNDEFINED)
        return self.contracts[slot] if slot >= 0 else None

    def listed(self) -> list[Contract]:
        return [self.contracts[slot] for slot in self.slot_of_symbol.values() if slot >= 0]

    def set_terms(self, symbol: str, contract: Contract | None) -> None:
        if max(len(self.contracts), len(self.slot_of_symbol)) >= MOST_INSTRUMENTS:
            raise InputError(f"over {MOST_INSTRUMENTS:,} instruments are listed")
        slot = self.slot_of_symbol[symbol] = len(self.contracts) if contract else LEFT_OUT
        self.contracts += [contract] if contract else []
        if symbol in self.id_of:
            self._slot_of[self.id_of[symbol]] = slot

    def bind(self, instrument_id: int, symbol: str) -> None:
        """The symbol's earlier id and the id's earlier symbol are both set free."""
        if len(self.symbol_of) >= MOST_INSTRUMENTS:
            raise InputError(f"over {MOST_INSTRUMENTS:,} instruments are listed")
        for earlier in (instrument_id, self.id_of.get(symbol)):
            if earlier in self.symbol_of:
                del self.id_of[self.symbol_of.pop(earlier)], self._slot_of[earlier]
                self._interest.pop(earlier, None)
        self.symbol_of[instrument_id], self.id_of[symbol] = symbol, instrument_id
        self._slot_of[instrument_id] = self.slot_of_symbol.get(symbol, UNDEFINED)

    def set_interest(self, instrument_id: int, contracts: float) -> None:
        if len(self._interest) < MOST_INSTRUMENTS:
            self._interest[instrument_id] = contracts

    def slots(self, ids: Ints) -> Ints:
        found = map(self._slot_of.get, ids.tolist(), repeat(UNDEFINED))
        return np.fromiter(found, np.int64, len(ids))

    def add_interest(self, ids: Ints, records: Records) -> None:
        if self._interest:
            found = map(self._interest.get, ids.tolist(), repeat(np.nan))
            records["open_interest"] = np.fromiter(found, float, len(ids))

    def parsed(self, slots: Ints, records: Records) -> Parsed:
        """Give these quotes their slots' terms, in place, and part them by underlying."""
        if new := self.contracts[len(self._terms) :]:
            owners = [self._owners.setdefault(own.owner, len(self._owners)) for own in new]
            self._terms = np.append(self._terms, np.array([own[2:] for own in new], _TERMS))
            self._owner_of = np.append(self._owner_of, owners)
        for name in _TERMS.names or ():
            records[name] = self._terms[name][slots]
        numbers, known, batches = self._owner_of[slots], [*self._owners], []
        for number in np.bincount(numbers).nonzero()[0].tolist():
            underlying, source, market = known[number]
            own = select(records, (numbers == number).nonzero()[0])
            batches.append(Batch(underlying, own, (source,), origin=Origin(market)))
        return Parsed(batches, [])
