"""Lines and cells of a text file, whatever its compression, encoding and separator."""

import codecs
import csv
import gzip
import io
import unicodedata
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO, Self, cast

from volfeed.errors import InputError

MAX_LINE = 65_536  # characters
SEPARATORS = ",;\t|"

_SAMPLE = 65_536
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NOT_TEXT = {b"PK\x03\x04": "a zip or Excel file", b"PAR1": "a Parquet file", b"%PDF": "a PDF"}


class TextFile:
    """Numbered lines. One that is too long comes as None; so does the end of a damaged archive."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.damage = ""
        try:
            self.size = path.stat().st_size
            self._raw = path.open("rb", buffering=_SAMPLE)
        except OSError as error:
            raise InputError(f"{path}: {error.strerror}") from None
        try:
            self._text = self._decoded()
        except InputError:
            self._raw.close()
            raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._text.close()
        self._raw.close()

    @property
    def position(self) -> int:
        """Bytes read from disk, out of `size`."""
        return self._raw.tell() if self._raw.seekable() else 0

    def lines(self) -> Iterator[tuple[int, str | None]]:
        number = 0
        try:
            while line := self._text.readline(MAX_LINE):
                number += 1
                if len(line) < MAX_LINE or line.endswith("\n"):
                    # Full-width digits and letters become plain ones.
                    line = line if line.isascii() else unicodedata.normalize("NFKC", line)
                    yield number, line.rstrip("\n").lstrip("\ufeff")
                    continue
                self.damage = f"the line is over {MAX_LINE} characters long"
                yield number, None
                while (rest := self._text.readline(MAX_LINE)) and not rest.endswith("\n"):
                    pass
        except (OSError, EOFError, zlib.error) as error:
            self.damage = f"the file is cut short or damaged: {error}"
            yield number + 1, None

    def _decoded(self) -> io.TextIOWrapper:
        stream = cast(io.BufferedReader, self._raw)
        try:
            if stream.peek(2)[:2] == b"\x1f\x8b":
                stream = cast(io.BufferedReader, gzip.GzipFile(fileobj=stream))
            head = stream.peek(_SAMPLE)
        except (OSError, EOFError, zlib.error) as error:
            raise InputError(f"{self.path}: cannot be read: {error}") from None
        if head[:4] in _NOT_TEXT:
            raise InputError(f"{self.path}: this is {_NOT_TEXT[head[:4]]}; save it as CSV")
        return io.TextIOWrapper(cast(BinaryIO, stream), _encoding(head), errors="replace")


def split(line: str, separator: str) -> list[str]:
    """A line's cells. A quotation never runs on, so a stray quote mark spoils one line only."""
    if '"' not in line:
        return line.split(separator)
    return next(csv.reader([line.replace("\0", "")], delimiter=separator, skipinitialspace=True))


def heading(cell: str) -> str:
    return "_".join(cell.replace("-", " ").lower().split())


def _encoding(head: bytes) -> str:
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    if head.count(0) > len(head) // 3:
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    for encoding in ("utf-8", "cp949"):
        try:
            codecs.getincrementaldecoder(encoding)().decode(head)
        except UnicodeDecodeError:
            continue
        return encoding
    return "cp1252"
