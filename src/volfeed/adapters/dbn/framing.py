"""A stream of DBN cut into runs of like records, whatever damage lies between them.

A record begins with its length and its type. The two tell its layout, and so its version of DBN.
"""

import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import databento_dbn as dbn
import numpy as np

from volfeed.errors import InputError
from volfeed.numerics.arrays import Records

_PRELUDE, _HEADER, _TS_OUT = 8, 16, 8  # bytes
_MOST_METADATA = 256 * 2**20

_TOP = "instrument_id ts_event ts_recv bid_px_00 ask_px_00 bid_sz_00 ask_sz_00"
_DEFINITION = (
    "instrument_id ts_recv raw_symbol security_update_action instrument_class asset underlying "
    "expiration strike_price cfi"
)
_STATISTIC = "instrument_id ts_recv stat_type quantity update_action"
_MAPPING = "instrument_id ts_event stype_out_symbol"
# Each kind of record: its types, its classes in the codec, and the fields that are read.
_KINDS: dict[str, tuple[tuple[int, ...], tuple[Any, ...], str]] = {
    # These all have the top of the book in the same place.
    "quote": ((1, 177, 192, 193, 194, 195, 196), (dbn.MBP1Msg,), _TOP),
    "depth": ((10,), (dbn.MBP10Msg,), _TOP),
    "definition": (
        (19,),
        (dbn.InstrumentDefMsgV1, dbn.InstrumentDefMsgV2, dbn.InstrumentDefMsg),
        _DEFINITION,
    ),
    "mapping": ((22,), (dbn.SymbolMappingMsgV1, dbn.SymbolMappingMsg), _MAPPING),
    "statistic": ((24,), (dbn.StatMsgV1, dbn.StatMsg), _STATISTIC),
    "error": ((21,), (dbn.ErrorMsgV1, dbn.ErrorMsg), "ts_event err code"),
    "system": ((23,), (dbn.SystemMsgV1, dbn.SystemMsg), "ts_event msg code"),
    "trade": ((0,), (dbn.TradeMsg,), ""),
    "bar": ((17, 32, 33, 34, 35, 36), (dbn.OHLCVMsg,), ""),
    "status": ((18,), (dbn.StatusMsg,), ""),
    "imbalance": ((20,), (dbn.ImbalanceMsg,), ""),
    "order": ((160,), (dbn.MBOMsg,), ""),
}


class Run(NamedTuple):
    kind: str
    layout: np.dtype[Any]
    data: bytes

    @property
    def records(self) -> Records:
        return np.frombuffer(self.data, self.layout)


class Damage(NamedTuple):
    record: int  # its place in the stream, from 1
    cause: str


def _forms() -> Iterator[tuple[bytes, tuple[str, np.dtype[Any], re.Pattern[bytes]]]]:
    """By its first two bytes, a record's kind, its layout, and what matches a run of its like."""
    for kind, (types, classes, wanted) in _KINDS.items():
        for own in classes:
            fields: Any = np.dtype(own._dtypes).fields
            names = [name for name in wanted.split() if name in fields]
            formats, offsets = ([fields[name][n] for name in names] for n in (0, 1))
            for size in (own.size_hint, own.size_hint + _TS_OUT):
                layout = {"names": names, "formats": formats, "offsets": offsets, "itemsize": size}
                start = re.escape(bytes([size // 4])), re.escape(bytes(types))
                run = re.compile(b"(?:%b[%b].{%d})++" % (*start, size - 2), re.DOTALL)
                form = kind, np.dtype(layout), run  # type: ignore[call-overload]
                yield from ((bytes([size // 4, rtype]), form) for rtype in types)


_FORMS = dict(_forms())
# A known length and type, a publisher below 512, any id, and a time that is unset or from 2006 on.
_LIKELY_HEADER = re.compile(
    b"(?:%b).[\0\1].{4}(?:.{7}[\x10-\x3f]|\xff{8}|\0{8})" % b"|".join(map(re.escape, _FORMS)),
    re.DOTALL,
)


class Framer:
    """What is not a known record is passed over, up to the next header that is likely."""

    def __init__(self) -> None:
        self.count = 0  # of records, sound or not
        self._start: bytearray | None = bytearray()  # until the metadata is whole
        self._rest, self._lost = b"", False

    def cut(self, chunk: bytes) -> Iterator[dbn.Metadata | Run | Damage]:
        """An `InputError` if the stream does not begin with sound metadata."""
        if (start := self._start) is not None:
            start += chunk
            if len(start) < _PRELUDE or len(start) < (size := _metadata_size(start)):
                return
            self._start, chunk = None, bytes(start[size:])
            yield _metadata(bytes(start[:size]))
        data, at = self._rest + chunk, 0
        while len(data) - at >= _HEADER:
            if self._lost:
                found = _LIKELY_HEADER.search(data, at)
                at, self._lost = found.start() if found else len(data) - _HEADER + 1, not found
            elif form := _FORMS.get(data[at : at + 2]):
                kind, layout, pattern = form
                if not (found := pattern.match(data, at)):
                    break
                end = found.end()
                following = _overlapping_header(data, end - layout.itemsize, end)
                if whole := data[at : end - layout.itemsize if following else end]:
                    self.count += len(whole) // layout.itemsize
                    yield Run(kind, layout, whole)
                if following:
                    yield self._damage(f"a {kind} record is cut short")
                at = following or end
            else:
                size, rtype, at, self._lost = 4 * data[at], data[at + 1], at + 1, True
                yield self._damage(
                    f"a record of type {rtype} and {size} bytes is none that is known"
                )
        self._rest = data[at:]

    def ended(self) -> Iterator[Damage]:
        if self._start is not None:
            raise InputError("it is cut short within its metadata")
        if self._rest and not self._lost:
            yield self._damage("the file is cut short within a record")

    def _damage(self, cause: str) -> Damage:
        self.count += 1
        return Damage(self.count, cause)


def _overlapping_header(data: bytes, start: int, end: int) -> int:
    """Where the next record begins within this one, if none begins after it. Otherwise 0."""
    if len(data) < end + 2 or data[end : end + 2] in _FORMS:
        return 0
    found = _LIKELY_HEADER.search(data, start + 2, end + _HEADER - 1)
    return found.start() if found else 0


def _metadata_size(start: bytearray) -> int:
    if not start.startswith(b"DBN"):
        raise InputError(f"this is not DBN: it begins {bytes(start[:200])!r}")
    if start[3] > dbn.DBN_VERSION:
        raise InputError(f"DBN version {start[3]} is newer than this databento-dbn: upgrade it")
    if (size := int.from_bytes(start[4:_PRELUDE], "little")) > _MOST_METADATA:
        raise InputError("its metadata is damaged, or over 256 MiB long")
    return _PRELUDE + size


def _metadata(data: bytes) -> dbn.Metadata:
    try:
        return dbn.Metadata.decode(data)
    except (KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # a panic of the codec is no Exception
        raise InputError(f"its metadata is damaged: {error}") from None
