"""One session's stream, from its first byte: the listing, the replay, and then live quotes.

It reads no clock and no socket. Its time is the gateway's, so captured chunks give the same quotes.
"""

import re
from collections import deque
from collections.abc import Iterable

from volfeed.adapters.cells import LATEST
from volfeed.adapters.context import SpecOf
from volfeed.adapters.dbn.decoder import Damage, Decoder, Delisted, Event, Notice, Quotes
from volfeed.adapters.dbn.records import RecordStream
from volfeed.adapters.dbn.terms import Terms
from volfeed.adapters.live.databento.newest import NewestQuotes
from volfeed.adapters.live.databento.subscriptions import MINUTE, Parents
from volfeed.adapters.live.feed import FeedError, VenueFeed
from volfeed.config.databento import DatabentoSource
from volfeed.errors import InputError
from volfeed.market.instants import SECOND
from volfeed.market.quotes import Kind

# Channels: of a connection's first chunk, of the rest, and of each second of its replay.
FIRST, LATER, EACH_SECOND = "dbn-start", "dbn", "second"
REPLAY_SECONDS = 180  # after which what has come is used, though the replay goes on

# By the code of an error that ends the session, the seconds for which trying again is no use.
_FATAL = {1: 30.0, 2: 30.0, 3: 10.0, 5: 0.0, 6: 0.0, 8: 0.0}
_UNRESOLVED, _SKIPPED = 4, 7
_HEARTBEAT, _SUBSCRIBED, _SLOW = 0, 1, 2
_FINISHED = re.compile(r"finished (\S+) replay", re.IGNORECASE)
_PAUSE_SECONDS, _CLOCK_SLACK = 2, 5 * SECOND
_REPORTED_FOR = 10 * SECOND  # of trouble whose end the gateway does not announce


class Session:
    def __init__(self, source: DatabentoSource, spec_of: SpecOf, feed: VenueFeed) -> None:
        self.parents = parents = Parents(source, spec_of)
        self.last_error = ""
        self._source, self._feed = source, feed
        names = parents.underlying_of
        self._decoder = Decoder(
            Terms(source.dataset, source.name, spec_of, lambda root, _: names.get(root))
        )
        self._stream, self._newest = RecordStream(), NewestQuotes()
        self._replaying = {"definition", *parents.seeding_schemas}
        self._is_listed = self._is_live = False
        self._unresolved: deque[str] = deque(maxlen=1000)
        self._missing: set[str] = set()
        self._passing: dict[str, int] = {}  # what is reported for a while, and since when
        self._now = self._told_at = self._reviewed_at = 0
        self._seconds = self._paused = self._contracts = 0  # these four are of the replay
        self._oldest = LATEST

    @property
    def settled(self) -> bool:
        return not self._replaying

    def hear(self, channel: str, frame: bytes) -> None:
        """Take a frame, and raise a `FeedError` if the session is of no more use."""
        if channel == EACH_SECOND:
            self._count_second(int(frame))
            return
        try:
            for records in self._stream.decode(frame):
                self._handle(self._decoder.decode(records))
        except InputError as error:
            raise FeedError(f"the gateway's stream cannot be read: {error}") from None

    def _count_second(self, opened: int) -> None:
        """End a replay whose end is not announced once it has paused, or is overdue.
        `opened` is the instant of the subscriptions."""
        contracts = len(self._decoder.listing.contracts)
        paused = contracts == self._contracts and self._oldest > opened - _CLOCK_SLACK
        self._paused = self._paused + 1 if paused and self._newest else 0
        self._contracts, self._oldest, self._seconds = contracts, LATEST, self._seconds + 1
        if self._paused >= _PAUSE_SECONDS or self._seconds > REPLAY_SECONDS:
            self._replaying.clear()
            self._catch_up()

    def _handle(self, events: Iterable[Event]) -> None:
        for event in events:
            match event:
                case Quotes():
                    self._put(self._newest.take(event))
                    time = int(event.records["time"][-1])
                    if not self._is_live:
                        self._oldest = min(self._oldest, int(event.records["time"].min()))
                    if self._is_live or time > self._now:
                        self._tick(time, self._is_live and time > self._now)
                case Delisted():
                    self._put(self._newest.withdraw(event.slot))
                case Notice(is_error=True):
                    self._on_error(event)
                case Notice():
                    self._on_system_message(event)
                case Damage():
                    self._feed.refuse(event.cause)

    def _put(self, quotes: Quotes) -> None:
        """What is replayed is held back, so that no surface is made of prices that are past."""
        if self._is_live and len(quotes.slots):
            self._feed.put_parsed(self._decoder.listing.parsed(quotes.slots, quotes.records))

    def _on_error(self, error: Notice) -> None:
        if error.code == _UNRESOLVED:  # as is usual for some weeks' roots: the listing will tell
            self._unresolved.append(error.text)
            return
        self.last_error = said = f"the gateway says: {error.text} (error {error.code})"
        if error.code in _FATAL:
            self._feed.report("gateway", said)
            raise FeedError(said, _FATAL[error.code])
        self._report_for_a_while("skipped" if error.code == _SKIPPED else "gateway", said)
        if error.code == _SKIPPED:
            self._put(self._newest.doubt([own.kind for own in self._decoder.listing.contracts]))

    def _on_system_message(self, message: Notice) -> None:
        if message.code == _SLOW:
            self._report_for_a_while("slow", f"the gateway says: {message.text}")
        elif finished := _FINISHED.search(message.text):
            self._replaying.discard(finished[1].lower())
        elif message.time and (
            message.code in (_HEARTBEAT, _SUBSCRIBED) or message.text == "Heartbeat"
        ):
            self._tick(message.time, True)
        self._catch_up()

    def _report_for_a_while(self, what: str, problem: str) -> None:
        self._feed.report(what, problem)
        self._passing[what] = self._now

    def _tick(self, now: int, is_present: bool) -> None:
        self._now = now
        if is_present and abs(now - self._told_at) >= SECOND:
            self._told_at = now
            self._feed.clock(now)
        for what, since in [*self._passing.items()]:
            if abs(now - since) > _REPORTED_FOR:
                del self._passing[what]
                self._feed.report(what, None)
        if self._is_listed and abs(now - self._reviewed_at) > MINUTE:
            self._reviewed_at = now
            self._handle(self._decoder.give_up(now - MINUTE))
            if self._missing:
                self._report_missing()

    def _catch_up(self) -> None:
        """OPRA's symbols tell their terms, so its quotes need not wait for the definitions."""
        if not self._is_listed and "definition" not in self._replaying:
            self._is_listed, self._reviewed_at = True, self._now
            self._report_missing()
            if not self._is_live:
                self._pass_listing()
        if self._is_live or self._replaying - {"definition"}:
            return
        if not self._is_listed:
            if self._decoder.is_holding or not self._newest:
                return
            self._pass_listing()
        self._is_live, seed = True, self._newest.all()
        self._decoder.listing.add_interest(seed.ids, seed.records)
        self._feed.passed(
            "subscribe", f"{len(seed.slots):,} contracts have a quote from the replay"
        )
        self._put(seed)

    def _pass_listing(self) -> None:
        listed = self._decoder.listing.listed()
        live = [own for own in listed if own.kind <= Kind.PUT and own.expiry > self._now]
        expiries = {(own.owner.underlying, own.expiry) for own in live}
        self._feed.passed("list", f"{len(live):,} options in {len(expiries):,} expiries")
        self._feed.begin("subscribe", REPLAY_SECONDS)

    def _report_missing(self) -> None:
        """Each parent that should list something, and each underlying that has no option."""
        parents, listed = self.parents, self._decoder.listing.listed()
        found = {f"{own.root}.{'OPT' if own.kind <= Kind.PUT else 'FUT'}" for own in listed}
        served = {name for parent, name in parents.options.items() if parent in found}
        judged = served | {parents.options.get(parent) for parent in parents.needed}
        missing = parents.needed.keys() - found
        missing |= {parent for parent, name in parents.options.items() if name not in judged}
        if missing != self._missing:
            self._missing, problem = missing, self._unlisted(missing) if missing else None
            self._feed.report("listing", problem)
        if not served:
            raise FeedError(self._unlisted(missing))

    def _unlisted(self, parents: set[str]) -> str:
        own = [text for text in self._unresolved if parents & {*re.findall(r"\w+\.\w+", text)}]
        said = own[:1] or [*self._unresolved][:1]
        problem = f"{self._source.dataset} lists nothing under {', '.join(sorted(parents)[:8])}"
        return "; the gateway says: ".join([problem, *said])
