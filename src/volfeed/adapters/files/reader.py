"""Reading a quote file of any known layout, a piece at a time."""

import logging
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import chain, groupby

import numpy as np

from volfeed.adapters import cells
from volfeed.adapters.context import Context
from volfeed.adapters.files import vol_grids
from volfeed.adapters.files.headings import PRICES, fields_of, squeezed
from volfeed.adapters.files.sections import Head, Piece, Section, Sections
from volfeed.adapters.files.table import Table
from volfeed.adapters.files.text import TextFile
from volfeed.adapters.files.titles import Facts, facts_in, facts_in_name
from volfeed.adapters.quote_records import FIELDS, parse_table
from volfeed.errors import InputError
from volfeed.market.contracts import underlying_name
from volfeed.market.quotes import Parsed

_DECIMAL_COMMA = re.compile(r"[+-]?[\d. ]*\d,(\d{1,2}|\d{4,})%?|[+-]?0,\d+")
_BID_ASK = frozenset({"bid", "ask"})
_OF_A_BLOCK = ("kind", "morning")  # a new title ends them

_log = logging.getLogger("volfeed")


def read_file(file: TextFile, context: Context) -> Iterator[Parsed]:
    """Read the first piece now, so as to check the headings, and the rest on demand.

    `context.underlying` names rows that have none, and leaves out those of other underlyings.
    """
    pieces = _Reader(file, context).pieces()
    return chain([next(pieces)], pieces)


def with_conventions(context: Context, columns: Iterable[Iterable[str]], separator: str) -> Context:
    """Tell from the first rows how numbers and dates are written."""
    distinct, decimal_comma = set[str]().union(*columns), False
    commas = sum(bool(_DECIMAL_COMMA.fullmatch(cell.strip())) for cell in distinct if "," in cell)
    if commas or separator == ";":
        points = sum(cell.count(".") == 1 and cell.replace(".", "").isdigit() for cell in distinct)
        decimal_comma = commas > points or (separator == ";" and not points)
    if context.day_first is None:
        context = replace(context, day_first=cells.day_comes_first(distinct))
    return replace(context, decimal_comma=decimal_comma)


class _Reader:
    def __init__(self, file: TextFile, context: Context) -> None:
        self._file, self._context = file, context
        self._tables: dict[Head, Table] = {}
        self._facts = facts_in_name(file.path.name)
        self._facts |= {"response": "yes"} if file.is_response else {}
        self._assumed: dict[str, str] = {}
        self._told: set[str] = set()

    def pieces(self) -> Iterator[Parsed]:
        try:
            sections = Sections(self._file, self._context)
            for number, piece in enumerate(sections):
                if not number:
                    rows = chain.from_iterable(own.rows for own in piece.sections)
                    self._context = with_conventions(self._context, rows, sections.separator)
                    self._facts |= facts_in(piece.footers)
                yield self._finished(self._read(piece), piece)
        except InputError as error:
            raise self._file.refusal(error) from None

    def _read(self, piece: Piece) -> Iterator[Parsed]:
        """Neighbouring blocks are read as one, as most of the cost is by the call."""
        filled = any(section.rows for section in piece.sections)
        blocks = [(section, self._facts_of(section)) for section in piece.sections]
        blocks = [own for own in blocks if own[0].rows or not (filled or self._tables)]
        for head, run in groupby(blocks, lambda own: own[0].head):
            sections, facts = zip(*run, strict=True)
            rows = [row for section in sections for row in section.rows]
            columns = [*map(list, zip(*rows, strict=True))] or [[] for _ in range(head.width)]
            lines = [line for section in sections for line in section.lines]
            each = [own for section, own in zip(sections, facts, strict=True) for _ in section.rows]
            if _are_records(head.names):
                named = {name: columns[at] for at, name in enumerate(head.names) if name in FIELDS}
                yield parse_table(named, np.array(lines, np.int64), self._context)
                continue
            headings, names = head.headings[: head.width], head.names[: head.width]
            if vol_grids.is_grid(headings) and _BID_ASK.isdisjoint(fields_of(map(squeezed, names))):
                own = [
                    h if vol_grids.is_axis(h) else n for h, n in zip(headings, names, strict=True)
                ]
                melted, columns, old = vol_grids.melted(own, columns, self._context.decimal_comma)
                headings = names = tuple(melted)
                lines, each = [lines[n] for n in old], [each[n] for n in old]
            if head not in self._tables:
                self._tables[head] = Table(
                    headings, names, columns, facts[0], self._context, self._assumed
                )
            yield self._tables[head].read(columns, lines, each)

    def _facts_of(self, section: Section) -> Facts:
        if section.titles:
            lasting = {name: own for name, own in self._facts.items() if name not in _OF_A_BLOCK}
            self._facts = lasting | facts_in(section.titles)
        return self._facts

    def _finished(self, parts: Iterable[Parsed], piece: Piece) -> Parsed:
        parts, given = [*parts], self._context.underlying
        batches = [batch for part in parts for batch in part.batches]
        malformed = [*piece.malformed, *(fault for part in parts for fault in part.malformed)]
        if given is not None:
            batches = [batch for batch in batches if batch.underlying == underlying_name(given)]
            malformed = [
                own for own in malformed if own.underlying in (None, underlying_name(given))
            ]
        if not batches:  # which a wrong encoding may explain
            malformed = [
                own if own.cause.isascii() else own._replace(cause=own.cause + self._file.read_as)
                for own in malformed
            ]
        for topic in [topic for topic in self._assumed if topic not in self._told]:
            self._told.add(topic)
            _log.warning("assumed %s: %s", topic, self._assumed[topic])
        parsed = Parsed(batches, sorted(malformed, key=lambda fault: fault.line))
        return parsed.assuming(self._assumed) if self._assumed else parsed


def _are_records(names: Sequence[str]) -> bool:
    """Whether these are the quote record's own fields, whose meaning no vendor's habit changes."""
    known = [name for name in names if name in FIELDS]
    if not {"time", "underlying", "kind", "expiry"} <= {*known} or PRICES.isdisjoint(known):
        return False
    if twice := {name for name in known if known.count(name) > 1}:
        raise InputError(f"there are two columns called {min(twice)}")
    return True
