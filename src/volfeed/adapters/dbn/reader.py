"""Reading DBN files of OPRA and CME, a piece at a time."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cache
from itertools import chain
from pathlib import Path

import databento_dbn as dbn
import numpy as np

from volfeed.adapters.context import Context
from volfeed.adapters.dbn.decoder import Damage, Decoder, Delisted, Event, Quotes
from volfeed.adapters.dbn.members import Member, members_in, members_near, members_of
from volfeed.adapters.dbn.merging import PIECE_ROWS, in_order_of_time, in_pieces
from volfeed.adapters.dbn.products import underlying_of
from volfeed.adapters.dbn.reference import Reference
from volfeed.adapters.dbn.terms import Terms
from volfeed.adapters.files.text import TextFile
from volfeed.config.databento import CME, OPRA
from volfeed.errors import InputError
from volfeed.market.contracts import underlying_name
from volfeed.market.quotes import Malformed, Origin, Parsed, blank_records
from volfeed.market.rejection_reasons import Reason

_WITH_QUOTES = (
    "", "cbbo-1s", "cbbo-1m", "cmbp-1", "tcbbo", "bbo-1s", "bbo-1m", "mbp-1", "mbp-10", "tbbo",
)  # fmt: skip
_REFERENCE = ("definition", "statistics")
_MOST_AT_ONCE = 200  # files of the same hours


def read_dbn(file: TextFile, context: Context, among: Sequence[Path]) -> Iterator[Parsed]:
    """A `Malformed` line is the place of a record in its file."""

    @cache
    def others() -> list[Member]:
        given = chain.from_iterable(map(members_in, {*among} - {file.path}))
        return [*members, *given, *members_near(file.path)]

    try:
        found = [*members_of(file)]
        members = [own for own in found if isinstance(own, Member)]
        faults = [Malformed(0, ": ".join(own)) for own in found if not isinstance(own, Member)]
        if not members:
            raise InputError(faults[0].cause.removeprefix(f"{file.path.name}: "))
        if among and all(own.schema in _REFERENCE for own in members):
            return iter([Parsed([], faults)])
        readers = [
            _Reader(own, context, others, is_alone=len(found) == 1) for own in _of_quotes(members)
        ]
        parts = chain.from_iterable(map(in_order_of_time, _by_hours(readers)))
        pieces = in_pieces(chain([Parsed([], faults)], parts))
        if not (first := next(pieces)).batches and 0 < first.rows < PIECE_ROWS:
            raise InputError(first.malformed[0].cause)
        return chain([first], pieces)
    except InputError as error:
        raise InputError(f"{file.path}: {error}") from None


def _of_quotes(members: list[Member]) -> list[Member]:
    if not (known := [own for own in members if own.dataset in (OPRA, CME)]):
        raise InputError(f"the dataset is {members[0].dataset}, and only {OPRA} and {CME} are read")
    if not (quoted := [own for own in known if own.schema in _WITH_QUOTES]):
        wanted = (
            "cbbo-1m, cbbo-1s or cmbp-1" if known[0].dataset == OPRA else "bbo-1m, bbo-1s or mbp-1"
        )
        raise InputError(f"its schema is {known[0].schema}, which has no quotes: give {wanted}")
    return sorted(quoted, key=lambda own: own.start)


def _by_hours(readers: list["_Reader"]) -> list[list["_Reader"]]:
    """Files that overlap, as those of options and of their futures do, are read side by side."""
    groups: list[list[_Reader]] = []
    end = 0
    for reader in readers:
        if reader.member.start >= end:
            groups.append([])
        groups[-1].append(reader)
        end = max(end, reader.member.end)
    if (most := max(map(len, groups))) > _MOST_AT_ONCE:
        raise InputError(f"{most} files cover the same hours: ask for a batch not split by symbol")
    return groups


class _Reader:
    """The quotes of one file. Its faults are malformed rows, and so cost no other file's."""

    def __init__(
        self, member: Member, context: Context, others: Callable[[], list[Member]], is_alone: bool
    ) -> None:
        self.member, self._context, self._others, self._is_alone = member, context, others, is_alone
        self._wanted = context.underlying and underlying_name(context.underlying)

    def __iter__(self) -> Iterator[Parsed]:
        reference, context = Reference(), self._context
        terms = Terms(
            self.member.dataset,
            context.source,
            lambda name, chosen="", /: context.spec_of(name, context.market or chosen),
            self._underlying,
        )
        decoder = Decoder(terms, reference.entries_on)
        try:
            for records in self.member.records():
                yield from self._parsed(decoder.decode(records), decoder, reference)
        except InputError as error:
            yield self._fault(Damage(decoder.count + 1, str(error)))
        yield from map(self._fault, decoder.give_up())

    def _parsed(
        self, events: Iterable[Event], decoder: Decoder, reference: Reference
    ) -> Iterator[Parsed]:
        for event in events:
            match event:
                case dbn.Metadata():
                    self._refer(event, reference)
                case Quotes():
                    yield self._in_market(decoder.listing.parsed(event.slots, event.records))
                case Delisted() if event.time:
                    gone = blank_records(1)
                    gone["time"], gone["reason"] = event.time, Reason.STALE
                    yield self._in_market(decoder.listing.parsed(np.array([event.slot]), gone))
                case Damage():
                    yield self._fault(event)

    def _refer(self, metadata: dbn.Metadata, reference: Reference) -> None:
        member, others = self.member, self._others()
        if not member.schema:  # a live session's, which maps its own ids as it goes
            if member.dataset != OPRA:
                reference.define_symbols(member, others)
            return
        reference.map(metadata)
        if not (
            (reference.has_mappings and member.dataset == OPRA)
            or reference.define(member, others)
            or (reference.has_mappings and reference.define_symbols(member, others))
        ):
            raise InputError(
                f"its instruments are not defined: download the schema definition of "
                f"{member.dataset} for the same symbols and days, and put it beside this file"
            )
        reference.add_interest(member, others)

    def _underlying(self, root: str, future: str) -> str | None:
        name = underlying_of(self.member.dataset, root, future)
        if self._wanted and name == self._wanted.replace(".", ""):
            return self._wanted
        return None if self._wanted and name != self._wanted else name

    def _in_market(self, parsed: Parsed) -> Parsed:
        if not self._context.market:
            return parsed
        named = Origin(self._context.market, named=True)
        return Parsed([replace(batch, origin=named) for batch in parsed.batches], [])

    def _fault(self, damage: Damage) -> Parsed:
        cause = damage.cause if self._is_alone else f"{self.member.name}: {damage.cause}"
        return Parsed([], [Malformed(damage.record, cause)])
