"""Reading a quote file of any known layout, a piece at a time."""

import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice

import numpy as np

from volfeed.adapters import cells
from volfeed.adapters.files import cboe_csv, plain_table, records_csv
from volfeed.adapters.files.headings import NAMES
from volfeed.adapters.files.layout import Head, Layout, RowReader
from volfeed.adapters.files.text import SEPARATORS, TextFile, heading, split
from volfeed.adapters.quote_records import Context
from volfeed.errors import InputError
from volfeed.market.contracts import underlying_name
from volfeed.market.quotes import Malformed, Parsed

LAYOUTS: tuple[Layout, ...] = (records_csv.recognise, cboe_csv.recognise, plain_table.recognise)

_LINES_ABOVE_HEADINGS, _TITLE_LENGTH = 100, 500  # each is searched again for each later one
_MOST_COLUMNS = 2000
_LINES_AT_ONCE, _CHARACTERS_AT_ONCE = 25_000, 16 * 2**20
_DECIMAL_COMMA = re.compile(r"[+-]?[\d. ]*\d,(\d{1,2}|\d{4,})|[+-]?0,\d+")

Lines = Iterator[tuple[int, str | None]]


def read_file(file: TextFile, context: Context) -> Iterator[Parsed]:
    """Check the headings now, and read the rows on demand.

    `context.underlying` names rows that have none, and leaves out those of other underlyings.
    """
    lines = file.lines()
    try:
        reader, headings, separator = _find_headings(lines, context)
    except InputError as error:
        raise InputError(f"{file.path}: {file.damage or error}") from None
    pieces = _read_rows(file, lines, reader, headings, separator, context)
    if context.underlying is None:
        return pieces
    wanted = underlying_name(context.underlying)
    return (
        Parsed(
            [batch for batch in piece.batches if batch.underlying == wanted],
            [fault for fault in piece.malformed if fault.underlying in (None, wanted)],
        )
        for piece in pieces
    )


def _find_headings(lines: Lines, context: Context) -> tuple[RowReader, list[str], str]:
    above: list[str] = []
    for _, line in islice(lines, _LINES_ABOVE_HEADINGS):
        if line is None:
            if above:
                break
            above.append("?")
            continue
        separator = max(SEPARATORS, key=line.count)
        if line.count(separator) >= _MOST_COLUMNS:
            line = line.rstrip(separator)  # as a spreadsheet pads them
        if line.count(separator) >= _MOST_COLUMNS:
            raise InputError(f"it has over {_MOST_COLUMNS} columns")
        headings = [heading(cell) for cell in split(line, separator)]
        head = Head(_renamed(headings, context), [split(earlier, separator) for earlier in above])
        for layout in LAYOUTS:
            if reader := layout(head, context):
                return reader, headings, separator
        above.append(line[:_TITLE_LENGTH])
    if not "".join(above).strip():
        raise InputError("the file is empty")
    raise InputError(
        f"no line has the headings {', '.join(own for _, own in context.columns)}, with a price"
        if context.columns
        else "no known headings: it needs a strike or a symbol, and a bid, ask or last. "
        "Name others with --column NAME=HEADER"
    )


def _renamed(headings: list[str], context: Context) -> list[str]:
    """With the user's own names for columns put right."""
    if unknown := [name for name, _ in context.columns if name not in NAMES]:
        raise InputError(f"--column: {unknown[0]!r} is none of {', '.join(sorted(NAMES))}")
    names = {heading(header): name for name, header in context.columns}
    if not names.keys() <= set(headings):
        return []
    return [names.get(own, "unused" if own in names.values() else own) for own in headings]


def _read_rows(
    file: TextFile,
    lines: Lines,
    reader: RowReader,
    headings: list[str],
    separator: str,
    context: Context,
) -> Iterator[Parsed]:
    width = len(headings)
    while not headings[width - 1]:
        width -= 1
    first = True
    while piece := _next_piece(lines):
        rows, numbers, malformed = [], [], []
        for number, line in piece:
            if line is None:
                malformed.append(Malformed(number, file.damage or "it is not a JSON record"))
                continue
            if not line.strip(separator + ' \t"\x1a\0') or line.startswith("#"):
                continue
            row = split(line, separator)
            if len(row) < width or "".join(row[len(headings) :]).strip():
                malformed.append(Malformed(number, f"{len(row)} cells under {width} headings"))
            elif heading(row[0]) != headings[0] or [*map(heading, row[:width])] != headings[:width]:
                rows.append(tuple(row[:width]))  # which the garbage collector need not walk
                numbers.append(number)
        if not rows:
            yield Parsed([], malformed)
            continue
        columns = [list(column) for column in zip(*rows, strict=True)]
        if first:
            context, first = with_conventions(context, columns, separator), False
        parsed = reader(columns, np.array(numbers, np.int64), context)
        yield Parsed(parsed.batches, sorted(parsed.malformed + malformed, key=lambda m: m.line))


def _next_piece(lines: Lines) -> list[tuple[int, str | None]]:
    piece, size = [], 0
    for numbered in islice(lines, _LINES_AT_ONCE):
        piece.append(numbered)
        if (size := size + len(numbered[1] or "")) > _CHARACTERS_AT_ONCE:
            break
    return piece


def with_conventions(context: Context, columns: list[list[str]], separator: str) -> Context:
    """Tell from the first rows how numbers and dates are written."""
    distinct, decimal_comma = set[str]().union(*columns), False
    commas = sum(bool(_DECIMAL_COMMA.fullmatch(cell.strip())) for cell in distinct if "," in cell)
    if commas or separator == ";":
        points = sum(cell.count(".") == 1 and cell.replace(".", "").isdigit() for cell in distinct)
        decimal_comma = commas > points or (separator == ";" and not points)
    return replace(
        context,
        decimal_comma=decimal_comma,
        day_first=cells.day_comes_first(distinct)
        if context.day_first is None
        else context.day_first,
    )
