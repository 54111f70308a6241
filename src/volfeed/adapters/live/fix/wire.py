"""FIX's messages. simplefix reads the fields, but checks no length or checksum."""

import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import simplefix

MAX_MESSAGE = 16 * 2**20
BAD = 0  # in place of the tag of a field that cannot be read

Fields = list[tuple[int, str]]

# Fields that may hold any byte, by the tag of their length.
DATA_TAGS: dict[int, int] = dict(simplefix.data.RAW_DATA)
HEADER_TAGS = frozenset({
    8, 9, 34, 35, 43, 49, 50, 52, 56, 57, 90, 91, 97, 115, 116, 122, 128, 129, 142, 143, 144, 145,
    212, 213, 347, 369, 627, 628, 629, 630,
})  # fmt: skip

_BEGIN = b"8=FIX.4.4\x019="
_LENGTH = re.compile(rb"(\d{1,12})\x01")
_UNTAGGED = re.compile(rb"(?<![^\x01])(?!\d{1,9}=|\Z)")
# simplefix copies its buffer after each field, so it is given some whole fields at a time.
_SOME_FIELDS = re.compile(rb".{0,4096}.*?\x01(?=\d{1,9}=|\Z)", re.DOTALL)
_END = 10**9  # a tag that no message has
_HEAD = 400  # bytes, which hold a message's type and number


class Damaged(NamedTuple):
    """`head` is the start of a message that is sound as far as is known, but too long to read."""

    cause: str
    head: Fields


def groups(fields: Fields, count_tag: int, first_tag: int) -> Iterator[Fields]:
    """The entries of a repeating group. The last runs on to the end of `fields`."""
    tags = [tag for tag, _ in fields]
    after = tags.index(count_tag) + 1 if count_tag in tags else len(tags)
    starts = [at for at in range(after, len(tags)) if tags[at] == first_tag or at == after]
    return (fields[a:b] for a, b in zip(starts, [*starts[1:], len(tags)], strict=False))


def firsts(fields: Fields) -> dict[int, str]:
    return dict(reversed(fields))


def fields_of(body: bytes) -> Fields:
    """Return the fields between a message's length and its checksum, or raise a `ValueError`."""
    try:
        return _parsed(body)
    except ValueError:
        return _parsed(_UNTAGGED.sub(b"%d=" % BAD, body))


def _parsed(body: bytes) -> Fields:
    parser = simplefix.FixParser(allow_empty_values=True, stop_tag=_END)
    for piece in _SOME_FIELDS.findall(b"8=\x01%b%d=\x01" % (body, _END)):
        parser.append_buffer(piece)
        if (message := parser.get_message()) is not None:
            return [(tag, value.decode("latin-1")) for tag, value in message][1:-1]
    raise ValueError("a field's data is shorter than its length")


def as_read(text: str) -> str:
    """A setting as it would be read from a message, where a character is a byte."""
    return text.encode().decode("latin-1")


def body_of(fields: Iterable[tuple[int, object]]) -> bytes:
    return "".join(f"{tag}={value}\x01" for tag, value in fields).encode("latin-1")


class Splitter:
    """Messages from a stream of bytes. After a damaged one, it looks for the start of the next."""

    def __init__(self) -> None:
        self._buffer, self._searched, self._adrift = bytearray(), 0, False

    def split(self, data: bytes) -> Iterator[Fields | Damaged]:
        buffer = self._buffer
        buffer += data
        while len(buffer) >= len(_BEGIN):
            if buffer.startswith(_BEGIN):
                try:
                    if (found := self._take()) is None:
                        return
                except ValueError:
                    found = self._skip("a message's raw data does not have its stated length")
                self._searched, self._adrift = 0, isinstance(found, Damaged)
                yield found
                continue
            if not self._adrift:
                self._adrift = True
                version = re.match(rb"8=FIXT?\.\d\.\d", buffer)
                what = version[0][2:].decode() if version else "other bytes"
                yield Damaged(f"the venue sent {what}, not FIX 4.4", [])
            start = buffer.find(_BEGIN)
            del buffer[: start if start > 0 else 1 - len(_BEGIN)]

    def _take(self) -> Fields | Damaged | None:
        """The message at the start of the buffer, or None until more has come."""
        buffer = self._buffer
        following = buffer.find(_BEGIN, max(self._searched - len(_BEGIN), 1))
        self._searched = len(buffer) if following < 0 else following
        if not (length := _LENGTH.match(buffer, len(_BEGIN))):
            if following < 0 and len(buffer) < len(_BEGIN) + 13:
                return None
            return self._skip("a message's length is not a number")
        start, size = length.end(), int(length[1])
        end = start + size
        if size > MAX_MESSAGE:
            if following < 0 and len(buffer) < _HEAD:
                return None
            head_end = buffer.rfind(1, 0, min(following, _HEAD) if following > 0 else _HEAD) + 1
            head = fields_of(bytes(buffer[start:head_end]))
            return self._skip(f"a message is over {MAX_MESSAGE >> 20} MiB", head)
        if len(buffer) < end + 7:  # a length that is too great must not hold up what follows
            return None if following < 0 else self._skip("a message is cut short")
        if buffer[end : end + 7] != b"10=%03d\x01" % (sum(buffer[:end]) % 256):
            return self._skip("a message has a wrong length or checksum")
        fields = fields_of(bytes(buffer[start:end]))
        del buffer[: end + 7]
        return fields

    def _skip(self, cause: str, head: Fields | None = None) -> Damaged:
        del self._buffer[: len(_BEGIN)]
        return Damaged(cause, head or [])
