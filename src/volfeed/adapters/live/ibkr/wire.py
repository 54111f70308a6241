"""The gateway's messages: a length of four bytes, then fields that each end in a null."""

from collections.abc import Iterator

from volfeed.adapters.live.feed import Feed, FeedError

MAX_MESSAGE = 16 * 2**20

PRICE, SIZE, NOTICE, NEXT_ID, DETAILS, ACCOUNTS = "1", "2", "4", "9", "10", "15"
TIME, DETAILS_END, DATA_TYPE, CLASS, CLASSES_END = "49", "52", "58", "75", "76"

_MOST_SKIPPED = 128 * 2**20  # a greater length is none: the stream is out of step


def framed(message: bytes) -> bytes:
    return len(message).to_bytes(4) + message


def fields_of(message: bytes) -> list[str]:
    return message.decode(errors="replace").split("\0")[:-1]


class Splitter:
    """Whole messages from a stream of bytes. A huge one is counted, and never held."""

    def __init__(self, feed: Feed) -> None:
        self._feed, self._buffer, self._unwanted = feed, bytearray(), 0

    def split(self, data: bytes) -> Iterator[bytes]:
        buffer = self._buffer
        buffer += data
        while True:
            skipped = min(self._unwanted, len(buffer))
            self._unwanted -= skipped
            del buffer[:skipped]
            if len(buffer) < 4:
                return
            length = int.from_bytes(buffer[:4])
            if length > MAX_MESSAGE:
                self._feed.refuse(f"a message is over {MAX_MESSAGE >> 20} MiB")
                if length > _MOST_SKIPPED:
                    raise FeedError("what was sent is not the TWS protocol, or is out of step")
                self._unwanted = 4 + length
            elif len(buffer) < 4 + length:
                return
            else:
                message = bytes(buffer[4 : 4 + length])
                del buffer[: 4 + length]
                yield message
