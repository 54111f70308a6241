"""The records in a stream of DBN, by Databento's decoder, up to the first damage."""

from collections.abc import Iterable, Iterator
from contextlib import suppress

import databento_dbn as dbn

from volfeed.adapters.files.text import FAULTS
from volfeed.errors import InputError

Record = dbn.Metadata | dbn.DBNRecord

MOST_METADATA = 256 * 2**20  # bytes


class RecordStream:
    """The metadata comes first, and older versions' records are upgraded to the newest.

    The library discards all records of a chunk that holds damage. So a second decoder stays one
    chunk behind, to read that chunk again byte by byte.
    """

    def __init__(self) -> None:
        self._decoder, self._behind = dbn.DBNDecoder(), dbn.DBNDecoder()
        self._size, self._has_metadata, self._damage = 0, False, ""

    def decode(self, chunk: bytes) -> Iterator[list[Record]]:
        """Yield the records that the chunk completes, if any. From damage on, raise its cause."""
        if not self._damage and (records := self._sound_records(chunk)):
            self._has_metadata = True
            yield records
        self._size += len(chunk)
        if not self._has_metadata and self._size > MOST_METADATA:
            self._damage = f"it is over {MOST_METADATA >> 20} MiB long"
        if self._damage:
            part = "a record" if self._has_metadata else "its metadata"
            raise InputError(f"reading stops, because {part} is damaged: {self._damage}")

    def end(self) -> None:
        """Raise an `InputError` if the stream stops within its metadata or a record."""
        if not self._has_metadata:
            raise InputError("it is cut short within its metadata")
        if self._decoder.buffer():
            raise InputError("the file is cut short within a record")

    def _sound_records(self, chunk: bytes) -> list[Record]:
        records: list[Record] = []
        try:
            _decoded(self._decoder, chunk)
            return _decoded(self._behind, chunk)
        except InputError as error:
            self._damage = str(error)
        with suppress(InputError):
            for at in range(len(chunk)):
                records += _decoded(self._behind, chunk[at : at + 1])
        return records


def _decoded(decoder: dbn.DBNDecoder, data: bytes) -> list[Record]:
    try:
        return decoder.write_and_decode(data)
    except (KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # on a short record the library panics, with no Exception
        raise InputError(str(error).removeprefix("decoding error: ")) from None


def records_in(chunks: Iterable[bytes]) -> Iterator[list[Record]]:
    """Yield a whole file's records, and raise an `InputError` where it is damaged."""
    stream = RecordStream()
    try:
        for chunk in chunks:
            yield from stream.decode(chunk)
    except InputError:
        raise
    except FAULTS as error:
        raise InputError(f"the file is cut short or damaged: {error}") from None
    stream.end()
