"""A book with its verdicts, which the calibrator stores only when someone asks to see it.

For a chain it leaves out the model prices, which are most of the cost, and stores it in pieces:
a script holds Redis up for 2 ms a megabyte.
"""

import time
from collections.abc import Callable, Mapping
from dataclasses import replace
from itertools import chain
from typing import NamedTuple

import numpy as np

from volfeed.market.quotes import Batch, copied
from volfeed.numerics.arrays import Floats
from volfeed.store.connection import Store
from volfeed.store.entries import Update, pack, unpack
from volfeed.store.writes import Argument, Writes

# Fields of `state`. The calibrator removes these as it answers.
WANTED, UNPRICED_WANTED = "book_wanted", "unpriced_book_wanted"
CURRENT = "book_current"  # 1 while no fit has outdated the stored book

PRICED, UNPRICED = "book", "unpriced_book"  # the keys

_PATIENCE = 3.0  # seconds
_UNPRICED_SECONDS = 60
_PIECE = 2**18  # bytes


class BookSnapshot(NamedTuple):
    quotes: Batch  # each with its reason
    model_prices: Floats | None
    document: bytes  # of the surface that judged them; empty if there was none
    current: bool = True


def write_book(writes: Writes, quotes: Batch, model_prices: Floats, document: bytes) -> None:
    more = {b"document": document, b"model_prices": model_prices.astype("<f8").tobytes()}
    writes.command("HSET", PRICED, *chain(*(pack(Update(quotes)) | more).items()))
    writes.command("DEL", UNPRICED)


class UnpricedBook:
    """On its way to Redis. Its `sequence` goes last, and so says that it is whole."""

    def __init__(self, quotes: Batch, document: bytes, sequence: int) -> None:
        fields = pack(Update(quotes)) | {b"document": document}
        self._records, self._sent = fields.pop(b"records"), 0
        self._last: list[Argument] = [*chain(*fields.items()), "sequence", sequence]

    def write_piece(self, writes: Writes) -> bool:
        """Return whether it was the last."""
        start, self._sent = self._sent, self._sent + _PIECE
        whole, piece = self._sent >= len(self._records), self._records[start : self._sent]
        with writes.logged(False):
            if not start:
                writes.command("HDEL", "state", UNPRICED_WANTED)
                writes.command("DEL", UNPRICED)
            writes.command("HSET", UNPRICED, f"records:{start:012}", piece, *self._last * whole)
            writes.command("EXPIRE", UNPRICED, _UNPRICED_SECONDS)
        return whole


def read_book(store: Store, underlying: str) -> BookSnapshot | None:
    """Ask for a new one if need be. If no calibrator answers, the last one will do."""
    keys = store.keys(underlying)
    current = _is_current(store, underlying) or _ask(
        store, underlying, WANTED, lambda: not store.client.hexists(keys("state"), WANTED)
    )
    return _unpacked(underlying, store.client.hgetall(keys(PRICED)), current)


def read_unpriced_book(store: Store, underlying: str, sequence: int) -> BookSnapshot | None:
    """As of this surface or a later one; or else the last one, which is then not `current`."""
    keys, found = store.keys(underlying), dict[bytes, bytes]()

    def is_ready() -> bool:
        if int(store.client.hget(keys(UNPRICED), "sequence") or -1) >= sequence:
            found.update(_joined(store.client.hgetall(keys(UNPRICED))))
        elif _is_current(store, underlying):
            found.update(store.client.hgetall(keys(PRICED)))
        return bool(found)

    if is_ready() or _ask(store, underlying, UNPRICED_WANTED, is_ready):
        return _unpacked(underlying, found, True)
    last = _joined(store.client.hgetall(keys(UNPRICED))) or store.client.hgetall(keys(PRICED))
    return _unpacked(underlying, last, False)


def _is_current(store: Store, underlying: str) -> bool:
    current = store.state(underlying, CURRENT) == b"1"
    return bool(current and store.client.exists(store.keys(underlying)(PRICED)))


def _ask(store: Store, underlying: str, field: str, is_answered: Callable[[], bool]) -> bool:
    state, deadline = store.keys(underlying)("state"), time.monotonic() + _PATIENCE
    if not store.client.exists(state):
        return False
    store.client.hset(state, field, 1)
    store.wake_workers()
    while not (answered := is_answered()) and time.monotonic() < deadline:
        time.sleep(0.02)
    return answered


def _joined(fields: dict[bytes, bytes]) -> dict[bytes, bytes]:
    """Nothing, unless it is whole."""
    pieces = (fields[name] for name in sorted(fields) if name.startswith(b"records:"))
    return fields | {b"records": b"".join(pieces)} if b"sequence" in fields else {}


def _unpacked(underlying: str, fields: Mapping[bytes, bytes], current: bool) -> BookSnapshot | None:
    if not fields:
        return None
    quotes = unpack(underlying, fields).batch
    prices = np.frombuffer(fields[b"model_prices"], "<f8") if b"model_prices" in fields else None
    quotes = replace(quotes, records=copied(quotes.records))
    return BookSnapshot(quotes, prices, fields[b"document"], current)
