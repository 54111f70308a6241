"""What a venue's lists, snapshots, increments and refusals mean. No socket, and no clock."""

from datetime import UTC, datetime

from volfeed.adapters.context import SpecOf
from volfeed.adapters.live.backoff import Refusals
from volfeed.adapters.live.feed import UNREADABLE, VenueFeed, refusing
from volfeed.adapters.live.fix.book import DELETE, INDEX, NEW, Book, Entry
from volfeed.adapters.live.fix.instruments import Instrument, identity_of
from volfeed.adapters.live.fix.listing import Listing
from volfeed.adapters.live.fix.wire import Fields, fields_of, firsts, groups
from volfeed.config.venues import FixSource
from volfeed.market.instants import to_instant

CONNECTED = "connected"  # the channel that begins each connection in a capture

_REASONS = {
    281: {"0": "unknown symbol", "1": "duplicate id", "2": "bandwidth", "3": "no permission"},
    380: {"2": "unknown security", "3": "unsupported message type", "6": "not authorised"},
    560: {"1": "unsupported", "2": "none found", "3": "not authorised", "4": "unavailable"},
    373: {"0": "invalid tag", "1": "required tag missing", "2": "tag not for this message"},
    371: {},
}
_SESSION = frozenset("0124A")


class Market:
    """`unasked` holds the instruments that need a subscription, or a fresh one."""

    def __init__(self, source: FixSource, spec_of: SpecOf, feed: VenueFeed) -> None:
        self._feed = feed
        self.listing = Listing(source, spec_of, feed)
        self.unasked: dict[Instrument, None] = {}
        self.unwanted: list[Instrument] = []  # delisted, and still subscribed
        self.refusals = Refusals[Instrument](feed)
        self.has_quoted = False
        self._requests: dict[str, Instrument] = {}
        self._numbers: dict[str, str] = {}  # each open request's id, by its message's number
        self._number_of: dict[str, str] = {}
        self._owners: dict[str, Instrument] = {}  # by entry id
        self._sends_snapshots = False
        self._time: datetime | None = None  # the venue's, which orders an instrument's records

    def replay(self, channel: str, frame: bytes) -> None:
        if channel != CONNECTED:
            self.hear(channel, fields_of(frame))

    def hear(self, channel: str, fields: Fields) -> None:
        if channel == "lost":
            self._lose()
            return
        head = firsts(fields)
        with refusing(self._feed, f"a message of type {head.get(35)}"):
            if channel == "sent":
                self._hear_request(head, fields)
            else:
                self._hear_time(head)
                self._hear_message(head, fields)

    def _hear_request(self, head: dict[int, str], fields: Fields) -> None:
        if head[35] == "x":
            self.listing.expect(name := head[320], head[55])
        else:
            instrument = self.listing.requested(next(groups(fields, 146, 55)))
            self._close(instrument)
            self._requests[name := head[262]] = instrument
            instrument.request = name
        self._numbers[head[34]], self._number_of[name] = name, head[34]

    def _hear_time(self, head: dict[int, str]) -> None:
        """A message that is sent again keeps its first time, or it would outrank later ones."""
        self._time, again = None, head.get(43) == "Y"
        try:
            text = (again and head.get(122)) or head[52]
            self._time = datetime.fromisoformat(text.replace("-", "T")).replace(tzinfo=UTC)
        except UNREADABLE:
            self._feed.refuse("a message's sending time cannot be read")
        if self._time and not again:
            self._feed.clock(to_instant(self._time))

    def _hear_message(self, head: dict[int, str], fields: Fields) -> None:
        kind = head[35]
        if kind == "W":
            self._hear_snapshot(head, fields)
        elif kind == "X":
            self._hear_increments(head, fields)
        elif kind == "y" and head.get(560, "0") == "0":
            self._hear_list(head, fields)
        elif kind in ("y", "Y", "3", "j"):
            self._hear_refusal(head)
        elif kind not in _SESSION:
            raise ValueError("it is none that was asked for")

    def _hear_list(self, head: dict[int, str], fields: Fields) -> None:
        new, delisted = self.listing.hear(head, fields)
        # Thousands of options take minutes to ask for, and each is read against the underlying.
        first = {own: None for own in new if own.terms["kind"] in ("spot", "future")}
        self.unasked = first | self.unasked if first else self.unasked
        self.unasked |= dict.fromkeys(new)
        for instrument in delisted:
            self._void(instrument)
            self.unasked.pop(instrument, None)
            self.refusals.discard(instrument)
            self.unwanted += [instrument] if self._close(instrument) else []

    def _hear_snapshot(self, head: dict[int, str], fields: Fields) -> None:
        before = fields[: fields.index((268, head[268]))]
        requested = self._requests.get(head.get(262, ""))
        identity = identity_of(firsts(before))
        # It may write the symbol otherwise than the list did, but not the strike.
        struck = identity.get(202)
        same = requested and struck in (None, requested.identity.get(202))
        instrument = requested if same else self.listing.find(identity)
        if instrument is None:
            raise LookupError("its instrument is unknown")
        if instrument is requested:
            self.unasked.pop(instrument, None)
        self._sends_snapshots = True
        self._empty(instrument)
        for entry in map(firsts, groups(fields, 268, 269)):
            with refusing(self._feed, f"an entry of {instrument.name}"):
                instrument.book.add(entry)
        self._owners |= dict.fromkeys(instrument.book.ids(), instrument)
        self._serve(instrument)

    def _hear_increments(self, head: dict[int, str], fields: Fields) -> None:
        """The whole message is applied first: a delete and a new are one change of price."""
        instrument = requested = self._requests.get(head.get(262, ""))
        touched: dict[Instrument, None] = {}
        for group in groups(fields, 268, 279):
            entry, previous, instrument = firsts(group), instrument, None
            try:
                instrument = self._instrument_of(entry, requested, previous)
                if instrument is None:
                    continue
                # Without its snapshot a book is partial, unless this venue sends none.
                fresh = instrument is requested or not self._sends_snapshots
                if instrument.served or (fresh and instrument not in self.unasked):
                    touched[instrument] = None
                    self._apply(instrument, group)
            except UNREADABLE as error:
                self._feed.refuse(f"an increment is not understood: {error!r}")
                if instrument:
                    touched.pop(instrument, None)
                    self._void(instrument)
                    self.unasked[instrument] = None
        for instrument in touched:
            self._serve(instrument)

    def _instrument_of(
        self, entry: Entry, requested: Instrument | None, previous: Instrument | None
    ) -> Instrument | None:
        """None for the delete of an entry that is held no more."""
        identity, name = identity_of(entry), entry.get(280) or entry.get(278)
        owner = self._owners.get(name or "")
        if identity:
            likely = [
                own
                for own in (requested, owner)
                if own and own.answers_to(identity)
                if entry.get(269) != INDEX or own.terms["kind"] == "spot"
            ]
            found = likely[0] if likely else self.listing.find(identity)
        elif previous and (entry.get(279) == NEW or name in previous.book.ids()):
            found = previous
        else:
            found = owner or previous
        if found is None and (identity or entry.get(279) != DELETE):
            raise LookupError("its instrument is unknown")
        return found

    def _apply(self, instrument: Instrument, group: Fields) -> None:
        entry = firsts(group)
        if sum(tag in (269, 270) for tag, _ in group) > 2:
            raise ValueError("two entries have run together")
        before = instrument.book.ids()
        instrument.book.apply(entry)
        after = instrument.book.ids()
        for name in before - after:
            self._owners.pop(name, None)
        self._owners |= dict.fromkeys(after, instrument)

    def _hear_refusal(self, head: dict[int, str]) -> None:
        name = head.get(262) or head.get(320) or head.get(379)
        name = name or self._numbers.get(head.get(45, ""), "")
        codes = (
            f"{tag}={head[tag]} {names.get(head[tag], '')}".strip()
            for tag, names in _REASONS.items()
            if tag in head
        )
        words = ", ".join(filter(None, (*codes, head.get(58, "")[:150])))
        if instrument := self._requests.get(name):
            self._void(instrument)
            self._close(instrument)
            instrument.request = ""
            self.refusals.add(instrument, instrument.name, words)
            self.unasked[instrument] = None
        elif not self.listing.refuse(name, words):
            self._feed.refuse(f"a message was refused: {words}")

    def _lose(self) -> None:
        """Any book may have missed an increment, and any request its answer."""
        self.listing.lose()
        served = [own for own in self.listing.instruments if own.served]
        self._feed.withdraw()
        for instrument in served:
            instrument.served = instrument.terms["kind"] == "structure"  # which outlives that
            self._void(instrument)
        self.unasked |= dict.fromkeys(self._requests.values())

    def _serve(self, instrument: Instrument) -> None:
        instrument.served = self.has_quoted = True
        self.refusals.discard(instrument)
        self._feed.put(instrument.terms | instrument.book.top() | {"time": self._time})

    def _void(self, instrument: Instrument) -> None:
        self._empty(instrument)
        if instrument.served:
            instrument.served = False
            withdrawn = {} if instrument.terms["kind"] == "structure" else {"ttl_seconds": 0}
            self._feed.put(instrument.terms | withdrawn | {"time": self._time})

    def _empty(self, instrument: Instrument) -> None:
        for name in instrument.book.ids():
            self._owners.pop(name, None)
        instrument.book = Book()

    def _close(self, instrument: Instrument) -> bool:
        """Forget its request, and say whether it had one."""
        self._numbers.pop(self._number_of.pop(instrument.request, ""), None)
        return self._requests.pop(instrument.request, None) is not None
