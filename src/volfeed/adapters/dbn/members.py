"""The DBN files in a file, a folder or a zip, and what the metadata of each says it holds."""

import io
import zipfile
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from functools import lru_cache, partial
from itertools import chain
from pathlib import Path
from typing import NamedTuple, cast

import databento_dbn as dbn

from volfeed.adapters.dbn.records import Record, records_in
from volfeed.adapters.files.text import (
    FAULTS,
    TextFile,
    check_packing,
    decompressed,
    is_named_dbn,
    opened_zip,
)
from volfeed.errors import InputError

_CHUNK, _HEAD = 2**20, 2**12  # bytes at once: of a whole file, and of its metadata alone
_BATCHES = ("GLBX-*", "OPRA-*")  # as Databento names a batch's folder or zip

_Opening = Callable[[], AbstractContextManager[zipfile.ZipFile]]


class Member(NamedTuple):
    name: str
    dataset: str
    schema: str  # empty for a mixture, as in a recording of a live session
    start: int
    end: int
    records: Callable[[], Iterator[list[Record]]]  # it raises an `InputError` at any damage

    def overlaps(self, other: "Member") -> bool:
        return self.start < other.end and other.start < self.end


class Unreadable(NamedTuple):
    name: str
    cause: str


def members_of(file: TextFile) -> Iterator[Member | Unreadable]:
    if isinstance(file.dbn, Path):
        yield from _in(file.dbn)
    elif isinstance(file.dbn, zipfile.ZipFile):
        packed = file.dbn
        yield from _zipped(packed, lambda: nullcontext(packed))
    elif stream := file.dbn:  # it may be a pipe, which can be read only once
        yield _member(file.path.name, _chunks(stream, lambda: file.position))


def members_near(path: Path) -> Iterator[Member]:
    """Those beside it, and in other batches. Each batch has one schema, and a folder or a zip."""
    folders = [path.absolute().parent]
    if any(map(folders[0].match, _BATCHES)):
        folders.append(folders[0].parent)
    places = {own for folder in folders for name in _BATCHES for own in folder.glob(name)}
    for place in sorted(places.union(folders[0].glob("*.dbn*")) - {folders[0]}):
        yield from members_in(place)


def members_in(path: Path) -> Iterator[Member]:
    """Those that can be read."""
    with suppress(*FAULTS):
        yield from (own for own in _in(path) if isinstance(own, Member))


def _in(path: Path) -> Iterator[Member | Unreadable]:
    if path.is_dir():
        for own in sorted(path.rglob("*.dbn*")):
            yield from _in(own) if own.is_file() and is_named_dbn(own.name) else ()
    elif path.is_file() and path.suffix.lower() == ".zip":
        with _reopened(path) as packed:
            yield from _zipped(packed, partial(_reopened, path))
    elif path.is_file():
        stat = path.stat()
        yield _on_disk(path.absolute(), stat.st_mtime_ns, stat.st_size)


@lru_cache(maxsize=10_000)
def _on_disk(path: Path, *_: int) -> Member | Unreadable:
    """Kept while the file is unchanged, as each file of a replay looks at all the others."""
    return _member(path.name, _chunks_on_disk(path, _HEAD), partial(_chunks_on_disk, path))


@contextmanager
def _reopened(path: Path) -> Iterator[zipfile.ZipFile]:
    with path.open("rb") as raw:
        yield opened_zip(raw)


def _zipped(packed: zipfile.ZipFile, opened: _Opening) -> Iterator[Member | Unreadable]:
    for name in sorted(filter(is_named_dbn, packed.namelist())):
        head = _chunks_in_zip(lambda: nullcontext(packed), name, _HEAD)
        yield _member(Path(name).name, head, partial(_chunks_in_zip, opened, name))


def _member(
    name: str, chunks: Iterator[bytes], reopen: Callable[[], Iterator[bytes]] | None = None
) -> Member | Unreadable:
    """Read the metadata. Without `reopen`, the records are later read on from these chunks."""
    rest = records_in(chunks)
    try:
        first = next(rest)
    except InputError as error:
        return Unreadable(name, str(error))
    own = cast(dbn.Metadata, first[0])
    terms = name, own.dataset, str(own.schema or ""), own.start, own.end or dbn.UNDEF_TIMESTAMP
    if reopen:
        return Member(*terms, lambda: records_in(reopen()))
    return Member(*terms, lambda: chain([first], rest))


def _chunks_on_disk(path: Path, size: int = _CHUNK) -> Iterator[bytes]:
    with path.open("rb") as raw:
        yield from _chunks(decompressed(raw), raw.tell, size)


def _chunks_in_zip(opened: _Opening, name: str, size: int = _CHUNK) -> Iterator[bytes]:
    with opened() as packed, packed.open(name) as raw:
        stream = decompressed(io.BufferedReader(cast(io.RawIOBase, raw)))
        stored = packed.getinfo(name)
        share = stored.compress_size / max(stored.file_size, 1)
        yield from _chunks(stream, lambda: max(int(min(share, 1) * raw.tell()), 1), size)


def _chunks(
    stream: io.BufferedReader, position: Callable[[], int], size: int = _CHUNK
) -> Iterator[bytes]:
    """All that comes before a fault is yielded before it is raised."""
    chunk, total = bytearray(), 0
    try:
        while part := stream.read1(size):
            check_packing(total := total + len(part), position())
            chunk += part
            if len(chunk) >= size:
                yield bytes(chunk)
                chunk.clear()
    except FAULTS:
        yield from [bytes(chunk)] if chunk else []
        raise
    yield bytes(chunk)
