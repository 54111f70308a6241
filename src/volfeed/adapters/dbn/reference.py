"""What a file of quotes is told of its instruments: by its own mappings, and by other files."""

import logging
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from datetime import date
from itertools import chain
from typing import Any

import databento_dbn as dbn

from volfeed.adapters.dbn.decoder import NO_ID, Entry, Interest, Mapping, entry_of
from volfeed.adapters.dbn.members import Member
from volfeed.adapters.dbn.terms import Definition
from volfeed.errors import InputError
from volfeed.market.instants import DAY

_EPOCH = date(1970, 1, 1).toordinal()
_NOT_RAW = re.compile(r".*\.(OPT|FUT|[cnv]\.\d+)|\d*")  # parents, continuous contracts and ids

_log = logging.getLogger("volfeed")


class Reference:
    """Ids hold for a day, so each day's quotes are read by that day's entries."""

    def __init__(self) -> None:
        self._mappings: list[tuple[int, int, int, str]] = []  # from a day, until one
        self._definitions: dict[int, list[Definition]] = defaultdict(list)
        self._interest: dict[int, dict[int, Interest]] = defaultdict(dict)
        self._day = -1

    @property
    def has_mappings(self) -> bool:
        return bool(self._mappings)

    def map(self, metadata: dbn.Metadata) -> None:
        mappings: dict[str, list[Any]] = metadata.mappings
        for asked, intervals in mappings.items():
            for own in intervals:
                number, symbol = (asked, own["symbol"])[:: 1 if asked.isdecimal() else -1]
                if number.isdecimal() and not _NOT_RAW.fullmatch(symbol):
                    days = (own[end].toordinal() - _EPOCH for end in ("start_date", "end_date"))
                    self._mappings.append((next(days), next(days), int(number), symbol))

    def define(self, quotes: Member, others: Sequence[Member]) -> bool:
        """From the definitions of the same days. Return whether there are any."""
        files = [own for own in _of_schema("definition", quotes, others) if own.overlaps(quotes)]
        last: dict[int | str, Definition] = {}  # by id and by symbol, as most repeat daily
        for own in _listed(files):
            undated = own._replace(time=0)
            if not last.get(own.instrument_id) == last.get(own.symbol) == undated:
                self._definitions[own.time // DAY].append(own)
                last[own.instrument_id] = last[own.symbol] = undated
        return bool(last)

    def define_symbols(self, quotes: Member, others: Sequence[Member]) -> bool:
        """From the nearest day's definitions, whose ids may be others."""
        if files := _of_schema("definition", quotes, others):
            nearest = min(files, key=lambda own: abs(own.start - (quotes.start or quotes.end)))
            found = _listed([own for own in files if own.overlaps(nearest)])
            self._definitions[0] = [own._replace(instrument_id=NO_ID) for own in found]
        return bool(files)

    def add_interest(self, quotes: Member, others: Sequence[Member]) -> None:
        files = [own for own in _of_schema("statistics", quotes, others) if own.overlaps(quotes)]
        for own in _entries(files):
            if isinstance(own, Interest):
                self._interest[own.time // DAY][own.instrument_id] = own

    def entries_on(self, day: int) -> Iterator[Entry]:
        """What has not been given yet. After a step back in time, all is given again."""
        since, self._day = self._day if self._day < day else -1, day
        for own in sorted(self._definitions):
            if since < own <= day:
                yield from (entry._replace(time=day * DAY) for entry in self._definitions[own])
        for start, end, number, symbol in self._mappings:
            if start <= day < end:
                yield Mapping(number, day * DAY, symbol)
        yield from self._interest[day].values()


def _of_schema(schema: str, quotes: Member, others: Sequence[Member]) -> list[Member]:
    own = {
        (m.name, m.start): m for m in others if (m.dataset, m.schema) == (quotes.dataset, schema)
    }
    return sorted(own.values(), key=lambda member: member.start)


def _listed(files: Iterable[Member]) -> Iterator[Definition]:
    """A day's entries are taken at its start, when what is deleted later still trades."""
    return (own for own in _entries(files) if isinstance(own, Definition) and own.action != "D")


def _entries(files: Iterable[Member]) -> Iterator[Entry]:
    """Yield the files' entries. Those of a damaged file are used up to the damage."""
    for file in files:
        try:
            for record in chain.from_iterable(file.records()):
                with suppress(dbn.DBNError):  # its quotes are then reported as not defined
                    yield from filter(None, [entry_of(record)])
        except InputError as error:
            _log.warning("%s: %s", file.name, error)
