"""Quotes as they are stored in a stream entry: a JSON header beside packed records."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
import zstandard

from volfeed.errors import InputError
from volfeed.market.quotes import QUOTE, Batch, Kind, Origin
from volfeed.market.rejection_reasons import Reason
from volfeed.market.structures import Structure
from volfeed.numerics.arrays import Records
from volfeed.store.serialisation import Codec

Marker = Literal["begin", "end", "withdraw"]

# An entry's own format. In the second its records are columns of 8 bytes, in one Zstandard frame.
_PLAIN, _COMPRESSED = 1, 2
_COLUMNS = QUOTE.itemsize // 8

_KNOWN_REASONS = np.isin(np.arange(256), list(Reason))


class Update(NamedTuple):
    batch: Batch
    more: bool = False  # the next entry continues this one, so a fit should wait for it
    recorded: bool = False  # a step of a file: fitted on its own, and not held to the wall clock
    # A replay begins from an empty book; a recording ends; or the batch's sources have died.
    marker: Marker | None = None


@dataclass
class _Header:
    sources: tuple[str, ...]
    structures: tuple[Structure, ...]
    more: bool
    recorded: bool
    marker: Marker | None
    origin: Origin | None = None


_HEADER = Codec[_Header]("a header", _Header)


def pack(update: Update, compressed: bool = False) -> dict[bytes, bytes]:
    batch, records = update.batch, update.batch.records.tobytes()
    if compressed:
        columns = np.frombuffer(records, "<u8").reshape(-1, _COLUMNS).T
        records = zstandard.compress(columns.tobytes(), 1)
    header = _Header(batch.sources, batch.structures, *update[1:], batch.origin)
    return {
        b"format": b"%d" % (_COMPRESSED if compressed else _PLAIN),
        b"count": b"%d" % len(batch),
        b"header": _HEADER.encode(header),
        b"records": records,
    }


def unpack(underlying: str, fields: Mapping[bytes, bytes]) -> Update:
    """Raise `InputError` for anything that `pack` did not write."""
    try:
        header, records = _HEADER.decode(fields[b"header"]), _records(fields)
        batch = Batch(underlying, records, header.sources, header.structures, header.origin)
        wild = (records["source"] >= len(header.sources)) | (records["kind"] > max(Kind))
        wild |= ~(_KNOWN_REASONS[records["reason"]] & np.isfinite(records["strike"]))
        if wild.any() or len(batch) != count_of(fields):
            raise ValueError("its records do not match its header")
        return Update(batch, header.more, header.recorded, header.marker)
    except (KeyError, ValueError, zstandard.ZstdError) as error:
        raise InputError(f"not an entry of quotes: {type(error).__name__} {error}") from None


def count_of(fields: Mapping[bytes, bytes]) -> int:
    count = fields.get(b"count", b"")
    return int(count) if count.isdigit() and len(count) < 10 else 0


def _records(fields: Mapping[bytes, bytes]) -> Records:
    form, stored = int(fields[b"format"]), fields[b"records"]
    if form not in (_PLAIN, _COMPRESSED):
        raise ValueError(f"its format is {form}, not {_PLAIN} or {_COMPRESSED}")
    if form == _COMPRESSED:
        if not 0 <= zstandard.frame_content_size(stored) <= count_of(fields) * QUOTE.itemsize:
            raise ValueError("its records do not match its count")
        columns = np.frombuffer(zstandard.decompress(stored), "<u8").reshape(_COLUMNS, -1)
        stored = columns.T.tobytes()
    return np.frombuffer(stored, QUOTE)
