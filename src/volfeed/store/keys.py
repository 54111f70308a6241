"""Where everything lives in Redis."""

from dataclasses import dataclass
from enum import StrEnum
from typing import NamedTuple, Self

FORMAT = 1  # of the keys and the checkpoint; an entry of quotes names its own
UNKNOWN = "unknown"  # counts what has no underlying; real names are in upper case
NOTES = "notes"  # in place of an underlying, for the keys of the live notes


@dataclass(frozen=True)
class Keys:
    """One underlying's keys. The braces keep them all in one slot of a Cluster."""

    prefix: str
    underlying: str

    def __call__(self, name: str) -> str:
        return f"{self.prefix}:{{{self.underlying}}}:{name}"


class SharedKey(StrEnum):
    """The keys that belong to no underlying. `Store.key` adds the prefix."""

    FORMAT = "format"
    UNDERLYINGS = "underlyings"  # a sorted set, in the order in which they were first seen
    FORGOTTEN = "forgotten"  # a sorted set of the underlyings that were lately forgotten, by when
    WORKERS = "workers"  # `:GROUP` is a sorted set of a stage's, by when each will count as dead
    SOURCES = "sources"  # a hash of their states; `:SOURCE` is a set of the names in its quotes
    WAKE = "wake"  # a stream that idle workers wait on too, so they need not poll for rare changes
    CALENDARS = "calendars"  # a hash of holidays, by calendar, decade and the library's version
    MEMORY_ONLY = "memory_only"  # exists while the embedded server keeps no log
    PROBE = "probe"  # written only to learn whether Redis takes writes


class EntryId(NamedTuple):
    """In `raw` and `clean`, `serial` counts the quotes received up to this entry's last."""

    milliseconds: int = 0
    serial: int = 0

    @classmethod
    def parse(cls, text: bytes | None) -> Self:
        return cls(*map(int, text.split(b"-"))) if text else cls()

    def __str__(self) -> str:
        return f"{self.milliseconds}-{self.serial}"


class Entry(NamedTuple):
    id: EntryId
    fields: dict[bytes, bytes]
