"""Lines and cells of a file, whatever its compression, encoding and separator."""

import codecs
import csv
import gzip
import io
import json
import re
import sys
import unicodedata
import zipfile
import zlib
from itertools import chain
from pathlib import Path
from typing import BinaryIO, Self, cast

import charset_normalizer

from volfeed.adapters.files import containers
from volfeed.adapters.files.layouts import declared_encodings
from volfeed.errors import InputError

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

MAX_LINE = 65_536  # characters
SEPARATORS = ",;\t|"
# What the unpackers and decoders raise on a damaged file.
FAULTS = (OSError, EOFError, zlib.error, zipfile.BadZipFile, ValueError, LookupError, TypeError,
          RuntimeError, SyntaxError, OverflowError, zstd.ZstdError)  # fmt: skip

_SAMPLE = 65_536
# Of those that the detector accepts, the lowest rank wins, and then its own choice. An encoding
# ranks lower, the less likely other text is to be valid in it by chance.
_ENCODING_RANKS = {
    "utf_8": 0, "utf_16": 0, "utf_32": 0, "cp949": 1, "gb18030": 2, "cp1252": 2, "utf_16_le": 3,
    "utf_16_be": 3,
}  # fmt: skip
# The default, 0.2, is for prose, and refuses a table of £ or €. UTF-16 read as UTF-8 is near 4.
_MOST_CHAOS = 3.0
# A long sample may end within a character. An aligned byte below 128 ends one in them all.
_WHOLE_CHARACTERS = re.compile(rb"(?s)(?:.{4}){512,}(?<=[\0-\x7f])|.*")
_MOST_AT_ONCE = 256 * 2**20  # of JSON or Excel, unpacked
_LONGEST_SKIPPED = 64 * 2**20  # of one line that is too long
_MOST_PACKED, _FREELY_UNPACKED = 250, 32 * 2**20  # times, once so much has been unpacked
_DBN = re.compile(rb"DBN[\x01-\x08]")  # with its version
_TOO_LONG = f"the line is over {MAX_LINE} characters long"


class TextFile:
    """Numbered lines. One that is too long comes as None; so does the end of a damaged archive.

    Databento's DBN has no lines. It is only found here, and left in `dbn` for its own reader: as
    one unpacked stream, or as a zip or a folder of files. So is a `capture` of a venue's frames.
    """

    def __init__(self, path: Path, encoding: str | None = None) -> None:
        self.path, self.damage, self.size = path, "", 0
        self._encoding = encoding  # it is detected, if none is given
        self.is_response = False  # it is one JSON object, as a vendor answers a request
        self.dbn: io.BufferedReader | zipfile.ZipFile | Path | None = None
        self.capture: io.BufferedReader | None = None
        self._raw: io.BufferedReader | None = None
        self._text: io.TextIOWrapper | None = None
        try:
            if path.is_dir():  # a recording
                parts = sorted(path.rglob("*.parquet"))
                self._lines = containers.from_parquet(parts)
                if not parts and any(map(is_named_dbn, map(str, path.rglob("*.dbn*")))):
                    self._lines = self._left_as_dbn(path)
                return
            self.size = path.stat().st_size
            self._raw = cast(io.BufferedReader, path.open("rb", buffering=_SAMPLE))
            self._lines = self._opened(self._raw)
        except FAULTS as error:
            self.__exit__()
            raise self.refusal(getattr(error, "strerror", None) or error) from None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for opened in filter(None, (self._text, self._raw)):
            opened.close()

    @property
    def position(self) -> int:
        """Bytes read from disk, out of `size`."""
        if self._raw is None or self._raw.closed:
            return self.size
        return self._raw.tell() if self._raw.seekable() else 0

    @property
    def read_as(self) -> str:
        """Name the encoding that is used, for the end of a message. Empty if it is not text."""
        name = self._text and codecs.lookup(self._text.encoding).name
        return f" (read as {name}; see --encoding)" if name else ""

    def refusal(self, cause: object) -> InputError:
        """Make the error that names the file, the cause and the encoding."""
        return InputError(f"{self.path}: {self.damage or cause}{self.read_as}")

    def lines(self) -> containers.Lines:
        number = 0
        try:
            for number, line in self._lines:
                # Other formats and Unicode's normal form can make longer lines than were read.
                if line is not None and len(line) > MAX_LINE:
                    self.damage, line = _TOO_LONG, None
                yield number, line
        except FAULTS as error:
            self.damage = f"the file is cut short or damaged: {error}"
            yield number + 1, None

    def _opened(self, stream: io.BufferedReader) -> containers.Lines:
        start = stream.peek(4)[:4]
        if start == b"PAR1":
            return containers.from_parquet([stream])
        if start in (b"%PDF", b"\xd0\xcf\x11\xe0"):
            raise ValueError("this is a PDF or an old Excel file; save it as CSV or xlsx")
        if start == b"PK\x03\x04":
            packed = opened_zip(stream)
            if any(map(is_named_dbn, packed.namelist())):
                return self._left_as_dbn(packed)
            if "xl/workbook.xml" in packed.namelist():
                if sum(own.file_size for own in packed.infolist()) > _MOST_AT_ONCE:
                    raise ValueError("an Excel file may not unpack to over 256 MiB")
                return containers.from_excel(stream)
            files = [n for n in packed.namelist() if not n.endswith("/") and "__MACOSX" not in n]
            if len(files) != 1:
                raise ValueError(f"the zip holds {len(files)} files: unpack the one with quotes")
            stream = io.BufferedReader(cast(io.RawIOBase, packed.open(files[0])), _SAMPLE)
        else:
            stream = decompressed(stream)
        head = stream.peek(_SAMPLE)
        if not head:
            return iter(())
        if _DBN.match(head):
            return self._left_as_dbn(stream)
        if b'"volfeed_capture"' in head.partition(b"\n")[0]:
            self.capture = stream
            return iter(())
        encoding = self._encoding or _detected_encoding(head)
        text = self._text = io.TextIOWrapper(cast(BinaryIO, stream), encoding, errors="replace")
        opening = head.decode(encoding, errors="replace").lstrip("\ufeff \r\n")
        if not re.match(r'\[\s*[{\]]|\{\s*"', opening):
            return self._text_lines(text)
        if re.match(r"\{.*\}[ \r\t]*\n\s*\S", opening):
            return containers.from_json_lines(self._text_lines(text))
        parts, unpacked = [], 0
        while part := text.read(_SAMPLE):
            parts.append(part)
            check_packing(unpacked := unpacked + len(part), self.position)
            if unpacked > _MOST_AT_ONCE:
                raise ValueError("a JSON file may not be over 256 MiB: use JSON lines")
        content = "".join(parts).lstrip("\ufeff")
        parts.clear()
        document = json.loads(content)
        self.is_response, lines = isinstance(document, dict), containers.from_json(document)
        return chain([next(lines)], lines)

    def _left_as_dbn(self, dbn: io.BufferedReader | zipfile.ZipFile | Path) -> containers.Lines:
        self.dbn = dbn
        return iter(())

    def _text_lines(self, text: io.TextIOWrapper) -> containers.Lines:
        number, unpacked, began, within = 0, 0, 0, False
        while line := text.readline(MAX_LINE):
            unpacked += len(line) + 32  # each line costs time too
            if unpacked > _FREELY_UNPACKED:
                check_packing(unpacked, self.position)
            whole = len(line) < MAX_LINE or line.endswith("\n")
            number, began = number + (not within), began if within else unpacked
            if unpacked - began > _LONGEST_SKIPPED:
                raise ValueError(f"line {number} has no end within {_LONGEST_SKIPPED >> 20} MiB")
            if whole and not within:
                # Full-width digits and letters become plain ones.
                line = line if line.isascii() else unicodedata.normalize("NFKC", line)
                yield number, line.rstrip("\n").lstrip("\ufeff")
            elif not within:
                self.damage = _TOO_LONG
                yield number, None
            within = not whole


def decompressed(stream: io.BufferedReader) -> io.BufferedReader:
    """Through gzip or Zstandard, if it begins as they do."""
    start = stream.peek(4)[:4]
    if start[:2] == b"\x1f\x8b":
        return cast(io.BufferedReader, gzip.GzipFile(fileobj=stream))
    if start == b"\x28\xb5\x2f\xfd":
        return cast(io.BufferedReader, zstd.ZstdFile(stream))
    return stream


def check_packing(size: int, packed_size: int) -> None:
    if size > _FREELY_UNPACKED and size > _MOST_PACKED * packed_size > 0:
        raise ValueError(f"it unpacks to over {_MOST_PACKED} times its size")


def is_named_dbn(name: str) -> bool:
    """The files that macOS leaves beside those of a zip are not."""
    return name.lower().endswith((".dbn", ".dbn.zst")) and not Path(name).name.startswith("._")


def opened_zip(stream: BinaryIO) -> zipfile.ZipFile:
    """Python unpacks bzip2 and LZMA with no bound, so that a kilobyte could fill the memory."""
    packed = zipfile.ZipFile(stream)
    usual = zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED
    if any(own.compress_type not in usual for own in packed.infolist()):
        raise ValueError("the zip is not packed by the usual method, deflate: unpack it first")
    return packed


def split(line: str, separator: str) -> list[str]:
    """A line's cells. A quotation never runs on, so a stray quote mark spoils one line only."""
    if '"' not in line:
        return line.split(separator)
    return next(csv.reader([line.replace("\0", "")], delimiter=separator, skipinitialspace=True))


def heading(cell: str) -> str:
    return "_".join(cell.replace("-", " ").lower().split())


def _detected_encoding(head: bytes) -> str:
    """Detect the encoding from a file's first bytes."""
    sample = _WHOLE_CHARACTERS.findall(head)[0]
    allowed = ["utf_8", *(declared_encodings(sample) or _ENCODING_RANKS)]
    matches = charset_normalizer.from_bytes(sample, threshold=_MOST_CHAOS, cp_isolation=allowed)
    names = (match.encoding for match in matches)
    return min(names, key=lambda name: _ENCODING_RANKS.get(name, 2), default="utf_8")
