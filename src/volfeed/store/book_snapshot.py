"""A book with its verdicts, which the calibrator stores only when someone asks to see it."""

import time
from dataclasses import replace
from itertools import chain
from typing import NamedTuple

import numpy as np

from volfeed.market.arrays import Floats
from volfeed.market.quotes import Batch
from volfeed.store.connection import Store
from volfeed.store.entries import Update, pack, unpack
from volfeed.store.writes import Writes

WANTED = "book_wanted"  # a field of `state`, which the calibrator removes once it has answered
CURRENT = "book_current"  # another: 1 while no fit has outdated the stored book

_PATIENCE = 3.0  # seconds


class BookSnapshot(NamedTuple):
    quotes: Batch  # each with its reason
    model_prices: Floats
    document: bytes  # of the surface that judged them; empty if there was none


def write_book(writes: Writes, book: BookSnapshot) -> None:
    fields = pack(Update(book.quotes))
    fields |= {b"model_prices": book.model_prices.astype("<f8").tobytes()}
    writes.command("HSET", "book", *chain(*fields.items()), "document", book.document)


def read_book(store: Store, underlying: str) -> BookSnapshot | None:
    """Ask for a new one if need be. If no calibrator answers, the last one will do."""
    keys, deadline = store.keys(underlying), time.monotonic() + _PATIENCE
    if not store.client.exists(keys("state")):
        return None
    if store.client.hget(keys("state"), CURRENT) != b"1" or not store.client.exists(keys("book")):
        store.client.hset(keys("state"), WANTED, 1)
        store.wake_workers()
        while store.client.hexists(keys("state"), WANTED) and time.monotonic() < deadline:
            time.sleep(0.02)
    if not (fields := store.client.hgetall(keys("book"))):
        return None
    quotes = unpack(underlying, fields).batch
    prices = np.frombuffer(fields[b"model_prices"], "<f8")
    return BookSnapshot(replace(quotes, records=quotes.records.copy()), prices, fields[b"document"])
