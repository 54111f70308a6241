"""Quotes as they are stored in a stream entry: a JSON header beside packed records."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from volfeed.errors import InputError
from volfeed.market.quotes import QUOTE, Batch, Kind
from volfeed.market.rejection_reasons import Reason
from volfeed.market.structures import Structure
from volfeed.store.keys import FORMAT
from volfeed.store.serialisation import Codec

Marker = Literal["begin", "end", "withdraw"]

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


_HEADER = Codec[_Header]("a header", _Header)


def pack(update: Update) -> dict[bytes, bytes]:
    batch = update.batch
    header = _Header(batch.sources, batch.structures, update.more, update.recorded, update.marker)
    return {
        b"format": b"%d" % FORMAT,
        b"count": b"%d" % len(batch),
        b"header": _HEADER.encode(header),
        b"records": batch.records.tobytes(),
    }


def unpack(underlying: str, fields: Mapping[bytes, bytes]) -> Update:
    """Raise `InputError` for anything that `pack` did not write."""
    try:
        if int(fields[b"format"]) != FORMAT:
            raise ValueError(f"its format is {int(fields[b'format'])}, not {FORMAT}")
        header, records = (
            _HEADER.decode(fields[b"header"]),
            np.frombuffer(fields[b"records"], QUOTE),
        )
        batch = Batch(underlying, records, header.sources, header.structures)
        wild = (records["source"] >= len(header.sources)) | (records["kind"] > max(Kind))
        wild |= ~(_KNOWN_REASONS[records["reason"]] & np.isfinite(records["strike"]))
        if wild.any() or len(batch) != count_of(fields):
            raise ValueError("its records do not match its header")
        return Update(batch, header.more, header.recorded, header.marker)
    except (KeyError, ValueError) as error:
        raise InputError(f"not an entry of quotes: {type(error).__name__} {error}") from None


def count_of(fields: Mapping[bytes, bytes]) -> int:
    count = fields.get(b"count", b"")
    return int(count) if count.isdigit() and len(count) < 10 else 0
