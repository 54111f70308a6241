"""What a file of quotes is told of its instruments: by its own mappings, and by other files."""

import logging
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from datetime import date
from typing import Any

import databento_dbn as dbn

from volfeed.adapters.dbn.decoder import NO_ID, Entry, Interest, Mapping, entries_of
from volfeed.adapters.dbn.framing import Damage, Framer, Run
from volfeed.adapters.dbn.members import Member
from volfeed.adapters.dbn.terms import Definition
from volfeed.adapters.files.text import FAULTS
from volfeed.market.instants import DAY

_EPOCH = date(1970, 1, 1).toordinal()
_NOT_RAW = re.compile(r".*\.(OPT|FUT|[cnv]\.\d+)|\d*")  # parents, continuous contracts and ids

_log = logging.getLogger("volfeed")


class Reference:
    """Ids hold for a day, so each day's quotes are read by that day's entries."""

    def __init__(self) -> None:
        self._mappings: list[tuple[int, int, int, bytes]] = []  # from a day, until one
        self._definitions: dict[int, list[Definition]] = defaultdict(list)
        self._interest: dict[int, dict[int, float]] = defaultdict(dict)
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
                    self._mappings.append((next(days), next(days), int(number), symbol.encode()))

    def define(self, quotes: Member, others: Sequence[Member]) -> bool:
        """From the definitions of the same days. Return whether there are any."""
        files = [own for own in _of_schema("definition", quotes, others) if own.overlaps(quotes)]
        last: dict[int | bytes, Definition] = {}  # by id and by symbol, as most repeat daily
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
        for day, own in _entries(files):
            if isinstance(own, Interest):
                self._interest[day] |= own.by_id

    def entries_on(self, day: int) -> Iterator[Entry]:
        """What has not been given yet. After a step back in time, all is given again."""
        since, self._day = self._day if self._day < day else -1, day
        for own in sorted(self._definitions):
            if since < own <= day:
                yield from (entry._replace(time=day * DAY) for entry in self._definitions[own])
        for start, end, number, symbol in self._mappings:
            if start <= day < end:
                yield Mapping(number, day * DAY, symbol)
        if day in self._interest:
            yield Interest(self._interest[day])


def _of_schema(schema: str, quotes: Member, others: Sequence[Member]) -> list[Member]:
    own = {
        (m.name, m.start): m for m in others if (m.dataset, m.schema) == (quotes.dataset, schema)
    }
    return sorted(own.values(), key=lambda member: member.start)


def _listed(files: Iterable[Member]) -> Iterator[Definition]:
    """A day's entries are taken at its start, when what is deleted later still trades."""
    return (own for _, own in _entries(files) if isinstance(own, Definition) and own.action != b"D")


def _entries(files: Iterable[Member]) -> Iterator[tuple[int, Entry]]:
    """Each with its day. What can be read of a damaged file is used."""
    for file in files:
        framer, damage = Framer(), ""
        try:
            for chunk in file.chunks():
                for found in framer.cut(chunk):
                    if isinstance(found, Damage):
                        damage = found.cause
                    elif isinstance(found, Run) and found.kind in ("definition", "statistic"):
                        yield from _by_day(found)
            damage = next((own.cause for own in framer.ended()), damage)
        except FAULTS as error:
            damage = str(error)
        if damage:
            _log.warning("%s is cut short or damaged: %s", file.name, damage)


def _by_day(run: Run) -> Iterator[tuple[int, Entry]]:
    days, size = run.records["ts_recv"] // DAY, run.layout.itemsize
    starts = [0, *((days[1:] != days[:-1]).nonzero()[0] + 1).tolist()]
    for start, stop in zip(starts, [*starts[1:], len(days)], strict=True):
        for entry in entries_of(run._replace(data=run.data[start * size : stop * size])):
            yield int(days[start]), entry
