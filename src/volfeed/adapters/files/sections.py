"""A file's lines as blocks of rows, each under its headings and titles, and its footers."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import chain, islice
from typing import NamedTuple

from volfeed.adapters import symbols
from volfeed.adapters.context import Context
from volfeed.adapters.files import vol_grids
from volfeed.adapters.files.headings import NAMES, PRICES, VOLS, account_of, places_of, squeezed
from volfeed.adapters.files.text import SEPARATORS, TextFile, heading, split
from volfeed.adapters.files.titles import facts_in
from volfeed.errors import InputError
from volfeed.market.quotes import Malformed

_LINES_ABOVE_HEADINGS, _TITLE_LENGTH, _LOOK_AHEAD = 100, 500, 20
_MOST_COLUMNS, _MOST_HEADS = 2000, 100
_LINES_AT_ONCE, _CHARACTERS_AT_ONCE = 25_000, 16 * 2**20
_PLACES = {"strike", "legs", "moneyness"}
_WORD = re.compile(r"\b[^\W\d_]{2,}\b")
_TOTAL = re.compile(r"\W*(total|tot\b|합계|合计)", re.IGNORECASE)

Numbered = tuple[int, str | None]


class Head(NamedTuple):
    headings: tuple[str, ...]  # as the file has them
    names: tuple[str, ...]  # with the user's own put right
    width: int  # without empty ones at the end


@dataclass
class Section:
    head: Head
    line: int  # of its headings
    titles: list[list[str]]
    rows: list[tuple[str, ...]] = field(default_factory=list)  # the collector need not walk tuples
    lines: list[int] = field(default_factory=list)


class Piece(NamedTuple):
    sections: list[Section]
    footers: list[list[str]]
    malformed: list[Malformed]


class Sections:
    """A line that is no plain row waits, until the next shows whether it was a title."""

    def __init__(self, file: TextFile, context: Context) -> None:
        self._file, self._own = file, {heading(header): name for name, header in context.columns}
        for name, _ in context.columns:
            if name.removeprefix("call_").removeprefix("put_") not in NAMES:
                raise InputError(f"--column: {name!r} is none of {', '.join(sorted(NAMES))}")
        self._lines: Iterator[Numbered] = file.lines()
        self._heads: dict[tuple[str, ...], Head | None] = {}
        self._waiting: list[tuple[int, list[str]]] = []
        self.separator = ","
        self._piece = Piece([self._first_section()], [], [])

    def __iter__(self) -> Iterator[Piece]:
        """There is always a first, and each has a section."""
        separator, ended = self.separator, False
        has_number = re.compile(rf'(?:^|[{separator}])[ "]*[-+$.]?\d').search
        while not ended:
            piece, size, ended = self._piece, 0, True
            for count, (number, line) in enumerate(self._lines, 1):
                if line is None:
                    cause = self._file.damage or "it is not a JSON record"
                    piece.malformed.append(Malformed(number, cause))
                elif line.strip(separator + ' \t"\x1a\0') and not line.startswith("#"):
                    row, size = split(line, separator), size + len(line)
                    if has_number(line) and len(row) - row.count("") > 1 and self._fits(row):
                        self._add(number, row)
                    else:
                        self._consider(number, row)
                if count == _LINES_AT_ONCE or size > _CHARACTERS_AT_ONCE:
                    ended = False
                    break
            if ended:
                self._take_footers()
            yield piece
            last = piece.sections[-1]
            self._piece = Piece([Section(last.head, last.line, [])], [], [])

    def _fits(self, row: list[str]) -> bool:
        head = self._piece.sections[-1].head
        return len(row) >= head.width and not "".join(row[len(head.names) :]).strip()

    def _add(self, number: int, row: list[str]) -> None:
        if self._waiting:
            self._settle()
        section = self._piece.sections[-1]
        section.rows.append(tuple(row[: section.head.width]))
        section.lines.append(number)

    def _consider(self, number: int, row: list[str]) -> None:
        sections = self._piece.sections
        head = self._later_head(row)
        if head and (self._waiting or head.names != sections[-1].head.names):
            titles = [cells for _, cells in self._waiting if _is_title(cells, True)]
            self._waiting = [own for own in self._waiting if not _is_title(own[1], True)]
            self._settle()
            sections.append(Section(head, number, [*map(_shortened, titles)]))
        elif not head:
            self._waiting.append((number, row))
            if len(self._waiting) > _LINES_ABOVE_HEADINGS:
                self._settle()

    def _settle(self) -> None:
        """The waiting lines are rows after all, unless one is a title over the rows that follow."""
        waiting, self._waiting = self._waiting, []
        for number, row in waiting:
            last = self._piece.sections[-1]
            lone = sum(bool(cell.strip()) for cell in row) <= (1 if self._fits(row) else 2)
            if lone and _is_title(row) and facts_in([_shortened(row)]).keys() & {"expiry", "kind"}:
                self._piece.sections.append(Section(last.head, last.line, [_shortened(row)]))
            elif self._fits(row):
                self._add(number, row)
            else:
                cause = f"{len(row)} cells under {last.head.width} headings"
                self._piece.malformed.append(Malformed(number, cause))

    def _take_footers(self) -> None:
        last = self._piece.sections[-1]
        if last.rows and _TOTAL.match("".join(last.rows[-1][:3])):
            del last.rows[-1], last.lines[-1]
        for number, row in [*self._waiting]:
            text = " ".join(_shortened(row)).strip()
            if _TOTAL.match(text) or len(_WORD.findall(text)) > 2 or re.match(r"[^\W\d]+:", text):
                self._piece.footers.append(_shortened(row))
                self._waiting.remove((number, row))
        self._settle()

    def _later_head(self, row: list[str]) -> Head | None:
        if (key := tuple(map(heading, row))) not in self._heads:
            head = self._head(row)
            if not (head and len(self._heads) < _MOST_HEADS and _heads_quotes(head, [])):
                return None
            self._heads[key] = head
        return self._heads[key]

    def _head(self, row: list[str]) -> Head | None:
        names = [*map(heading, row)]
        if len(row) > _MOST_COLUMNS or not any(names) or not self._own.keys() <= set(names):
            return None
        taken = self._own.values()
        names = [self._own.get(own, "unused" if own in taken else own) for own in names]
        return Head(tuple(row), tuple(names), max(n for n, own in enumerate(names, 1) if own))

    def _first_section(self) -> Section:
        ahead = list(islice(self._lines, _LINES_ABOVE_HEADINGS + _LOOK_AHEAD))
        above: list[str] = []
        likeliest: tuple[int, int, str] = -1, 0, ""
        for at, (number, line) in enumerate(ahead[:_LINES_ABOVE_HEADINGS]):
            if line is None and above:
                break
            line = "?" if line is None else line
            self.separator = separator = max(SEPARATORS, key=line.count)
            if line.count(separator) >= _MOST_COLUMNS:
                line = line.rstrip(separator)  # as a spreadsheet pads them
            if line.count(separator) >= _MOST_COLUMNS:
                raise InputError(f"it has over {_MOST_COLUMNS} columns")
            row = split(line, separator)
            if above and len(upper := split(above[-1], separator)) == len(row):  # on two levels
                row = [
                    own or top * ("strike" in top.lower())
                    for own, top in zip(row, upper, strict=True)
                ]
            below = (own for _, own in ahead[at + 1 : at + 1 + _LOOK_AHEAD] if own)
            head = self._head(row)
            if head and _heads_quotes(head, (split(own, separator) for own in below)):
                self._lines = chain(ahead[at + 1 :], self._lines)
                self._heads[tuple(map(heading, row))] = head
                return Section(head, number, [split(own, separator) for own in above])
            options = _options([*map(squeezed, head.names if head else row)])
            if (known := len(options[0]) * _MOST_COLUMNS + len(row)) > likeliest[0]:
                likeliest = known, number, account_of(row, options)
            above.append(line[:_TITLE_LENGTH])
        if not "".join(above).strip():
            raise InputError("the file is empty")
        seen = (
            f"Line {likeliest[1]} has {likeliest[2]}" if likeliest[1] else f"It has {likeliest[2]}"
        )
        raise InputError(
            f"no line has the headings {', '.join(self._own)}, with a price. {seen}"
            if self._own
            else "no known headings: it needs a strike or a symbol, and a bid, ask, last or "
            f"implied_vol. {seen}. Name the others with --column NAME=HEADER, as in strike=K"
        )


def _options(names: list[str]) -> list[dict[str, int]]:
    try:
        return [*places_of(names).values()]
    except InputError:  # which the table's reader will tell, if these are its headings
        return [*places_of([*dict.fromkeys(names)]).values()]


def _heads_quotes(head: Head, below: Iterator[list[str]] | list[list[str]]) -> bool:
    fields = _options([*map(squeezed, head.names)])[0].keys()
    if not fields & (PRICES | VOLS):
        return vol_grids.is_grid(head.headings)
    if (
        fields & _PLACES
        or {"kind", "expiry"} <= fields
        or ("delta" in fields and fields & VOLS and not fields & PRICES)
        or vol_grids.is_grid(head.headings)
    ):
        return True
    for row in below:
        if len(row) >= head.width and any(map(symbols.is_symbol, row)):
            return True
        if len(_options([*map(squeezed, row)])[0]) > len(fields):
            break  # the symbols are under these headings, and the line above was a title
    return False


def _is_title(row: list[str], over_headings: bool = False) -> bool:
    """A row that was cut short has a number in a cell of its own, or is just one date."""
    filled = [cell.strip() for cell in row if cell.strip()]
    if over_headings and _WORD.search(filled[0] if filled else ""):
        return len(filled) < 8
    return not any(re.fullmatch(r"[\d.]{1,3}(\.\d+)?", cell) for cell in filled) and (
        over_headings or len(filled) == 1 or bool(_WORD.search(filled[0]))
    )


def _shortened(row: list[str]) -> list[str]:
    return [cell[:_TITLE_LENGTH] for cell in row[:20]]
