"""JSON, Parquet and Excel as the lines of a CSV file, so that one reader serves them all."""

import json
import unicodedata
import warnings
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from datetime import datetime, time
from itertools import chain, islice
from pathlib import Path
from typing import Any, BinaryIO

from volfeed.adapters.files.headings import fields_of, squeezed
from volfeed.adapters.files.nested_json import records_in
from volfeed.adapters.quote_records import FIELDS

Lines = Iterator[tuple[int, str | None]]

_MOST_NAMES = 256


def line_of(row: Iterable[object]) -> str:
    return ",".join(map(_cell, row))


def from_parquet(sources: Iterable[Path | BinaryIO]) -> Lines:
    """Files with one schema, in turn. Lines are numbered by row. A damaged path is skipped."""
    import pyarrow.parquet

    number = 0
    for source in sources:
        try:
            file = pyarrow.parquet.ParquetFile(source)
        except (OSError, ValueError) as error:
            if not isinstance(source, Path):
                raise
            warnings.warn(f"{source} is skipped: {error}", stacklevel=2)
            continue
        if not number:
            yield 0, line_of(file.schema_arrow.names)
        for batch in file.iter_batches(10_000):
            for row in zip(*(column.to_pylist() for column in batch.columns), strict=True):
                number += 1
                yield number, line_of(row)


def from_excel(file: BinaryIO) -> Lines:
    """The first sheet. A date is a midnight there."""
    import openpyxl

    sheet, width = openpyxl.load_workbook(file, read_only=True, data_only=True).worksheets[0], 0
    for number, row in enumerate(sheet.iter_rows(values_only=True), 1):
        own = [c.date() if isinstance(c, datetime) and c.time() == time() else c for c in row]
        width = max(width, len(own))
        yield number, line_of(own + [None] * (width - len(own)))


def from_json_lines(lines: Lines) -> Lines:
    names: list[str] = []
    for number, line in lines:
        if line is not None and not line.strip():
            continue
        try:
            record = json.loads(line or "")
            nested = isinstance(record, dict) and "kind" not in record and str(line).count("{") > 1
            records = (nested and records_in(record)) or [record]
        except (ValueError, RecursionError):
            records = [None]
        if not names and (names := _names(own for own in records if isinstance(own, Mapping))):
            yield 0, line_of(names)
        for record in records:
            yield number, _record_line(record, names)


def from_json(document: Any) -> Lines:
    """A vendor's response may repeat its records, as NSE's does for the first expiry."""
    records = records_in(document)
    mappings = [own for own in records if isinstance(own, Mapping)]
    if isinstance(document, Mapping) and not mappings:
        keys = ", ".join(repr(key[:40]) for key in islice(document, 20))
        raise ValueError(
            f"no record in this JSON has a price, with a strike or a symbol. Its keys are {keys}"
        )
    if title := next((own["title"] for own in mappings if "title" in own), None):
        yield 0, line_of([title])
    names, seen = _names(mappings), set[str | None]()
    yield 0, line_of(names)
    for number, record in enumerate(records, 1):
        if (line := _record_line(record, names)) is None or line not in seen:
            yield number, line
        if isinstance(document, Mapping):
            seen.add(line)


def _record_line(record: object, names: list[str]) -> str | None:
    try:
        return line_of(map(record.get, names)) if isinstance(record, Mapping) else None
    except RecursionError:
        return None


def _names(records: Iterable[Mapping[str, Any]]) -> list[str]:
    """A quote record leaves out what it lacks, so its form gets all the fields."""
    counts = Counter(chain.from_iterable(records))
    # Each row has a cell for each name, so records that all bring new ones must not add them all.
    common = dict(counts.most_common(_MOST_NAMES))
    names = dict.fromkeys(name for name in counts if name in common)
    if not {"kind", "underlying"} <= names.keys() or "downloaded" in names:
        return [*names]
    return [*names | dict.fromkeys(sorted(FIELDS - fields_of(map(squeezed, names)).keys()))]


def _cell(value: object) -> str:
    if value is None or isinstance(value, int | float):
        return "" if value is None else str(value)
    text = json.dumps(value, default=str) if isinstance(value, list | dict) else str(value)
    text = " ".join((text if text.isascii() else unicodedata.normalize("NFKC", text)).splitlines())
    return '"' + text.replace('"', '""') + '"' if any(mark in text for mark in ',";\t|') else text
