"""The session layer: framing, numbering, logon and heartbeats."""

import asyncio
import re
import time
from collections.abc import Iterable, Iterator

import simplefix

from volfeed.adapters.live.feed import FeedError
from volfeed.config.venues import FixSource

MAX_MESSAGE = 8 * 2**20

Fields = list[tuple[int, str]]

_BEGIN = b"8=FIX.4.4\x019="
_PART = re.compile(rb".{1,4096}[^\x01]*\x01*", re.DOTALL)  # whole fields
_GARBLED = (ValueError, LookupError, simplefix.errors.ParsingError, asyncio.LimitOverrunError)


def groups(fields: Fields, count_tag: int, first_tag: int) -> Iterator[Fields]:
    """The entries of a repeating group. The last runs on to the end of `fields`."""
    tags = [tag for tag, _ in fields]
    after = tags.index(count_tag) if count_tag in tags else len(tags)
    starts = [at for at in range(after, len(tags)) if tags[at] == first_tag]
    return (fields[a:b] for a, b in zip(starts, [*starts[1:], len(tags)], strict=False))


def firsts(fields: Fields) -> dict[int, str]:
    return dict(reversed(fields))


class Connection:
    """Numbers restart at each logon. After a gap, new snapshots are worth more than a resend."""

    def __init__(
        self, source: FixSource, reader: asyncio.StreamReader, writer: asyncio.StreamWriter
    ) -> None:
        self._source, self._reader, self._writer = source, reader, writer
        self._sent, self._expected = 0, 1
        self._sent_at = self._heard_at = time.monotonic()

    async def log_on(self) -> None:
        source = self._source
        secrets = {554: source.password, **source.logon_fields}
        fields: list[tuple[int, object]] = [(98, 0), (108, source.heartbeat_seconds), (141, "Y")]
        fields += [(553, source.username)] if source.username else []
        self.send("A", fields + [(tag, v.get_secret_value()) for tag, v in secrets.items() if v])
        async with asyncio.timeout(10):
            if firsts(await self.receive())[35] != "A":
                raise FeedError("the venue did not answer the logon")

    def send(self, kind: str, fields: Iterable[tuple[int, object]], number: int = 0) -> int:
        """Return the message's number. With `number` it stands in for earlier messages."""
        self._sent += not number
        message = simplefix.FixMessage()
        header = (8, "FIX.4.4"), (35, kind), (49, self._source.sender), (56, self._source.target)
        for tag, value in (*header, (34, number or self._sent)):
            message.append_pair(tag, value, header=True)
        message.append_utc_timestamp(52, header=True)
        if number:
            message.append_pair(43, "Y", header=True)
            message.append_pair(122, message.get(52), header=True)
        for tag, own in fields:
            message.append_pair(tag, own)
        self._writer.write(message.encode())
        self._sent_at = time.monotonic()
        return self._sent

    async def receive(self) -> Fields:
        """The next message that is not the session layer's own business."""
        try:
            return await self._receive()
        except _GARBLED as error:
            # With a message unread, neither the numbering nor the books can be trusted.
            raise FeedError(f"a message is garbled: {type(error).__name__} {error}") from None

    async def _receive(self) -> Fields:
        while True:
            fields = await self._read()
            head, self._heard_at = firsts(fields), time.monotonic()
            kind, number = head[35], int(head[34])
            if kind == "5":
                raise FeedError(f"the venue logged out: {head.get(58, 'no reason')[:100]}", 2.0)
            if kind == "4" and head.get(123) != "Y":
                self._expected = max(self._expected, int(head[36]))
                continue
            if number < self._expected and head.get(43) == "Y":
                continue
            if number != self._expected:
                raise FeedError(f"message {number} came where {self._expected} was due")
            self._expected = max(number + 1, int(head[36]) if kind == "4" else 0)
            if kind == "1":
                self.send("0", [(112, head[112])])
            elif kind == "2":
                self.send("4", [(123, "Y"), (36, self._sent + 1)], int(head[7]))
            elif kind not in ("0", "4"):
                return fields

    async def keep_alive(self) -> None:
        interval, tested = self._source.heartbeat_seconds, 0.0
        while True:
            await asyncio.sleep(0.2)
            now = time.monotonic()
            if now - self._heard_at > 2.2 * interval:
                raise FeedError("the venue does not answer a test request")
            if now - self._heard_at > 1.2 * interval and tested < self._heard_at:
                tested = now
                self.send("1", [(112, self._sent)])
            elif now - self._sent_at >= interval:
                self.send("0", [])

    async def _read(self) -> Fields:
        """The codec checks neither length nor checksum, so both are checked here."""
        head = await self._reader.readexactly(len(_BEGIN))
        if head != _BEGIN:
            raise FeedError("the venue sent something that is not FIX 4.4")
        length = await self._reader.readuntil(b"\x01")
        if not length[:-1].isdigit() or len(length) > 10 or int(length[:-1]) > MAX_MESSAGE:
            raise FeedError(f"a message's length is not a number up to {MAX_MESSAGE}")
        frame = head + length + await self._reader.readexactly(int(length[:-1]) + 7)
        if frame[-7:] != b"10=%03d\x01" % (sum(frame[:-7]) % 256):
            raise FeedError("a message has a wrong length or checksum")
        return _fields(frame)


def _fields(frame: bytes) -> Fields:
    """The codec copies its whole buffer for each field, so it is fed a little at a time."""
    parser, message = simplefix.FixParser(allow_empty_values=True), None
    for part in _PART.findall(frame):
        parser.append_buffer(part)
        message = message or parser.get_message()
    if message is None or parser.get_buffer():
        raise ValueError("its fields do not end where it does")
    return [(int(tag), value.decode("latin-1")) for tag, value in message.pairs]
