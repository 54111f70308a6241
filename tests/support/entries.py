"""Entries of a stream, made with no server."""

import numpy as np

from volfeed.market.instants import SECOND
from volfeed.market.quotes import Batch, blank_records
from volfeed.store.entries import Update, pack
from volfeed.store.keys import Entry, EntryId


def entry(serial, count=10, seconds=0, source="a", **terms):
    quotes = blank_records(count)
    quotes["strike"], quotes["time"] = np.arange(serial - count, serial), seconds * SECOND
    return Entry(EntryId(serial, serial), pack(Update(Batch("XYZ", quotes, (source,)), **terms)))
