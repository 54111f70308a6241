"""The first fields of a stored surface document, read and changed without decoding all of it."""

import re
from typing import NamedTuple

from volfeed.market.instants import from_iso

_HEAD = re.compile(
    rb'"sequence": ?(\d+), ?"as_of": ?"([^"]+)", ?"published_at": ?"[^"]+", ?"status": ?"(\w+)"'
)
_HEAD_BYTES = 400


class Header(NamedTuple):
    sequence: int
    as_of: int
    status: str


def header_of(document: bytes) -> Header | None:
    """None for anything that the calibrator did not write."""
    head = _HEAD.search(document, 0, _HEAD_BYTES)
    try:
        return head and Header(int(head[1]), from_iso(head[2].decode()), head[3].decode())
    except ValueError:
        return None


def marked_stale(document: bytes) -> bytes:
    head = _HEAD.search(document, 0, _HEAD_BYTES)
    return document[: head.start(3)] + b"stale" + document[head.end(3) :] if head else document
