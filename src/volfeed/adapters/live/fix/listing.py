"""Each symbol's instruments, from security lists that may come in many messages."""

from collections.abc import Collection
from dataclasses import dataclass, field

from volfeed.adapters.context import SpecOf
from volfeed.adapters.live.feed import VenueFeed, refusing
from volfeed.adapters.live.fix.instruments import Instrument, Name, instrument_of, names_of
from volfeed.adapters.live.fix.wire import Fields, as_read, groups
from volfeed.config.venues import FixSource
from volfeed.market.contracts import underlying_name

Naming = tuple[tuple[int, str], ...]


@dataclass
class _Answer:
    """To one request, so far."""

    symbol: str
    seen: set[Naming] = field(default_factory=set)
    count: int = 0
    is_whole: bool = True  # so that what it lacks is delisted


class Listing:
    """`awaited` holds the symbols whose list has yet to come in full."""

    def __init__(self, source: FixSource, spec_of: SpecOf, feed: VenueFeed) -> None:
        self._spec_of, self._feed = spec_of, feed
        self.symbols = {as_read(symbol): own for symbol, own in source.symbols.items()}
        self.awaited = set(self.symbols)
        self.refused: dict[str, str] = {}
        self._answers: dict[str, _Answer] = {}  # by request id
        self._known: dict[Naming, Instrument] = {}
        self._listed_under: dict[Naming, str] = {}
        self._named: dict[Name, set[Instrument]] = {}

    @property
    def instruments(self) -> Collection[Instrument]:
        return self._known.values()

    def expect(self, request: str, symbol: str) -> None:
        """A slow answer may come after the next request, but not after the next but one."""
        earlier = [name for name, own in self._answers.items() if own.symbol == symbol]
        for name in earlier[:-1]:
            del self._answers[name]
        self._answers[request] = _Answer(symbol)

    def requested(self, naming: Fields) -> Instrument:
        return self._known[tuple(naming)]

    def find(self, identity: dict[int, str]) -> Instrument | None:
        for name in names_of(identity):
            if len(found := self._named.get(name, set())) == 1:
                return next((own for own in found if own.answers_to(identity)), None)
        return None

    def hear(
        self, head: dict[int, str], fields: Fields
    ) -> tuple[list[Instrument], list[Instrument]]:
        """The instruments that are new, and those that are delisted."""
        answer, new = self._answers[head[320]], []
        underlying = self.symbols[answer.symbol]
        spec = self._spec_of(underlying_name(underlying))
        for entry in groups(fields, 146, 55) if head.get(146) != "0" else ():
            answer.count += 1
            with refusing(self._feed, f"an instrument of {answer.symbol}"):
                found = instrument_of(entry, underlying, spec)
                answer.seen.add(naming := tuple(found.naming))
                if naming not in self._known:
                    self._known[naming], self._listed_under[naming] = found, answer.symbol
                    for name in names_of(found.identity):
                        self._named.setdefault(name, set()).add(found)
                    new.append(found)
        self.refused.pop(answer.symbol, None)
        self._feed.report(f"list {answer.symbol}", None)
        total = int(head[393]) if head.get(393, "").isdecimal() else 0
        if total > answer.count or (not total and head.get(893) == "N"):
            return new, []
        self.awaited.discard(answer.symbol)
        # With neither a total nor a last fragment's mark, more may follow.
        ends = answer.is_whole and answer.seen and (total or 893 in head)
        return new, self._delist(answer) if ends else []

    def refuse(self, request: str, words: str) -> bool:
        """Whether the request was for a list."""
        if answer := self._answers.pop(request, None):
            cause = f"the list of {answer.symbol} was refused: {words}"
            self.awaited.add(answer.symbol)
            if self.refused.get(answer.symbol) != cause:
                self.refused[answer.symbol] = cause
                self._feed.report(f"list {answer.symbol}", cause)
        return answer is not None

    def lose(self) -> None:
        self.awaited.update(self.symbols)
        for answer in self._answers.values():
            answer.is_whole = False

    def _delist(self, answer: _Answer) -> list[Instrument]:
        gone = []
        for naming, symbol in list(self._listed_under.items()):
            if symbol == answer.symbol and naming not in answer.seen:
                del self._listed_under[naming]
                gone.append(instrument := self._known.pop(naming))
                for name in names_of(instrument.identity):
                    self._named[name].discard(instrument)
        answer.is_whole = False  # what comes under this request from now on is an addition
        answer.seen = set()
        return gone
