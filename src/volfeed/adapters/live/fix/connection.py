"""The session layer: numbering, logon, heartbeats, and the recovery of lost messages."""

import asyncio
import math
import time
from collections.abc import Callable, Iterable

import simplefix

from volfeed.adapters.live.feed import UNREADABLE, FeedError, VenueFeed
from volfeed.adapters.live.fix.wire import (
    DATA_TAGS,
    HEADER_TAGS,
    Damaged,
    Fields,
    Splitter,
    firsts,
)
from volfeed.config.venues import FixSource

RESEND_SECONDS = 2.0  # for which a book may be behind, before it counts as wrong
LOGON_SECONDS = 10.0

_MOST_HELD = 20_000  # messages that wait behind a gap
_LENGTH_TAGS = {data: length for length, data in DATA_TAGS.items()}


class Connection:
    """It hands each message to `deliver` in order, and tells `lose` where some are gone for good.

    Numbers restart at each logon.
    """

    def __init__(
        self, source: FixSource, feed: VenueFeed, writer: asyncio.StreamWriter,
        deliver: Callable[[Fields], None], lose: Callable[[], None],
    ) -> None:  # fmt: skip
        self._source, self._feed, self._writer = source, feed, writer
        self._deliver, self._lose = deliver, lose
        self._extras = _with_lengths(source)
        self._splitter = Splitter()
        self._sent = self._expected = self._asked_to = 0
        self._sent_at = self._heard_at = time.monotonic()
        self._held: dict[int, Fields | Damaged] = {}
        self._doubted_at = math.inf  # since when a message may be missing
        self._last_damage = ""
        self.logged_on = asyncio.Event()

    def log_on(self) -> None:
        source = self._source
        fields: dict[int, object] = {98: 0, 108: source.heartbeat_seconds, 141: "Y"}
        fields |= {553: source.username} if source.username else {}
        fields |= {554: source.password.get_secret_value()} if source.password else {}
        fields |= {tag: own for tag, own in self._extras.items() if tag not in HEADER_TAGS}
        self.send("A", fields.items())

    def send(self, kind: str, fields: Iterable[tuple[int, object]], number: int = 0) -> int:
        """Return the message's number. With `number` it stands in for earlier messages."""
        self._sent += not number
        message = simplefix.FixMessage()
        header = (8, "FIX.4.4"), (35, kind), (49, self._source.sender), (56, self._source.target)
        extras = [(tag, own) for tag, own in self._extras.items() if tag in HEADER_TAGS]
        for tag, value in (*header, (34, number or self._sent), *extras):
            message.append_pair(tag, value, header=True)
        message.append_utc_timestamp(52, header=True)
        if number:
            message.append_pair(43, "Y", header=True)
            message.append_pair(122, message.get(52), header=True)
        for tag, own in fields:
            message.append_pair(tag, own)
        if not self._writer.is_closing():
            self._writer.write(message.encode())
        self._sent_at = time.monotonic()
        return self._sent

    async def read(self, reader: asyncio.StreamReader) -> None:
        cause = ""
        try:
            while data := await reader.read(2**16):
                self.receive(data)
                await asyncio.sleep(0)  # a full buffer must not keep the heartbeats waiting
        except OSError as error:
            cause = f": {error}"
        if self.logged_on.is_set():
            raise FeedError(f"the venue closed the connection{cause}")
        raise FeedError(f"the venue hung up on the logon{self._last_damage or cause}", 2.0)

    def receive(self, data: bytes) -> None:
        self._heard_at = time.monotonic()
        for message in self._splitter.split(data):
            if isinstance(message, Damaged):
                self._feed.refuse(message.cause)
                self._last_damage = f": {message.cause}"
            try:
                self._hear(message)
            except UNREADABLE as error:
                if not isinstance(message, Damaged):
                    self._feed.refuse(f"a message's header is not understood: {error!r}")
                self._doubt()

    async def keep_alive(self) -> None:
        interval, started, tested = self._source.heartbeat_seconds, time.monotonic(), 0.0
        while True:
            await asyncio.sleep(0.1)
            now = time.monotonic()
            if not self.logged_on.is_set():
                if now > started + LOGON_SECONDS:
                    raise FeedError(f"the venue does not answer the logon{self._last_damage}")
                continue
            if now - self._heard_at > 2.2 * interval:
                raise FeedError("the venue does not answer a test request")
            if now > self._doubted_at + RESEND_SECONDS:
                self._give_up()
            if now - self._heard_at > 1.2 * interval and tested < self._heard_at:
                tested = now
                self.send("1", [(112, self._sent)])
            elif now - self._sent_at >= interval:
                self.send("0", [])

    def _hear(self, message: Fields | Damaged) -> None:
        head = firsts(message.head if isinstance(message, Damaged) else message)
        kind, number = head[35], int(head[34])
        if kind == "5" or (kind != "A" and not self.logged_on.is_set()):
            what = "logged out" if self.logged_on.is_set() else "refused the logon"
            codes = "".join(f" ({tag}={head[tag]})" for tag in (371, 373, 1409) if tag in head)
            words = self._source.scrubbed(head.get(58, "no reason"))[:200]
            raise FeedError(f"the venue {what}: {words}{codes}", 2.0)
        if kind == "A" and (head.get(141) == "Y" or not self.logged_on.is_set()):
            self._expected, self._asked_to = number, 0
            self._held.clear()
            self.logged_on.set()
        if kind == "4" and (head.get(123) != "Y" or number <= self._expected):
            self._advance(int(head[36]))
        elif number >= self._expected:
            self._answer(kind, head)
            self._held.setdefault(number, message)
            if len(self._held) > _MOST_HELD:
                self._give_up()
            self._advance(self._expected)
        elif head.get(43) != "Y":
            raise FeedError(f"message {number} came where {self._expected} was due")

    def _answer(self, kind: str, head: dict[int, str]) -> None:
        """At once, even behind a gap, or each side could wait for the other."""
        if kind == "1":
            self.send("0", [(112, head[112])] if head.get(112) else [])
        elif kind == "2":
            self.send("4", [(123, "Y"), (36, self._sent + 1)], int(head[7]))

    def _advance(self, number: int) -> None:
        """Deliver all that is in order, doing without what has not come before `number`."""
        for held in sorted(self._held) if number > self._expected else ():
            if held < number:
                self._skip_to(held)
                self._take()
        self._skip_to(number)
        while self._expected in self._held:
            self._take()
        if not self._held:
            self._doubted_at = math.inf
        elif self._expected > self._asked_to:
            self._doubted_at, self._asked_to = time.monotonic(), min(self._held) - 1
            self.send("2", [(7, self._expected), (16, self._asked_to)])

    def _take(self) -> None:
        message = self._held.pop(self._expected)
        self._expected += 1
        if not isinstance(message, Damaged):
            self._deliver(message)
        elif firsts(message.head)[35] in ("W", "X"):
            self._lose()

    def _skip_to(self, number: int) -> None:
        if number > self._expected:
            self._expected = number
            self._lose()

    def _doubt(self) -> None:
        """The next number will show whether a message was lost, so one is asked for."""
        if self.logged_on.is_set() and self._doubted_at == math.inf:
            self._doubted_at = time.monotonic()
            self.send("1", [(112, self._sent)])

    def _give_up(self) -> None:
        if not self._held:
            self._lose()
        self._advance(max(self._held, default=0))


def _with_lengths(source: FixSource) -> dict[int, str]:
    """The desk's own fields. One of raw data must come straight after its length."""
    given = {tag: own.get_secret_value() for tag, own in source.logon_fields.items()}
    fields = {}
    for tag, value in given.items():
        if tag in _LENGTH_TAGS:
            fields[_LENGTH_TAGS[tag]] = str(len(value.encode()))
        if DATA_TAGS.get(tag) not in given:
            fields[tag] = value
    return fields
