"""Where everything lives in Redis."""

from dataclasses import dataclass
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


def registry_key(prefix: str) -> str:
    """A sorted set of the underlyings, in the order in which they were first seen."""
    return f"{prefix}:underlyings"


def workers_key(prefix: str, group: str) -> str:
    """A sorted set of a stage's workers, each scored by when it will count as dead."""
    return f"{prefix}:workers:{group}"


def sources_key(prefix: str) -> str:
    """A hash of each live source's state."""
    return f"{prefix}:sources"


def source_names_key(prefix: str, source: str) -> str:
    """A set of the names under which a live source has sent quotes."""
    return f"{prefix}:sources:{source}"


def wake_key(prefix: str) -> str:
    """A stream on which idle workers wait too, so that they need not poll for rare changes."""
    return f"{prefix}:wake"


def forgotten_key(prefix: str) -> str:
    """A sorted set of the underlyings that were lately forgotten, by when."""
    return f"{prefix}:forgotten"


def calendars_key(prefix: str) -> str:
    """A hash of holidays, by calendar, decade and the version of the library that gave them."""
    return f"{prefix}:calendars"


def memory_only_key(prefix: str) -> str:
    """It exists while the embedded server keeps no log."""
    return f"{prefix}:memory_only"


def probe_key(prefix: str) -> str:
    """Written only to learn whether Redis takes writes."""
    return f"{prefix}:probe"


def format_key(prefix: str) -> str:
    return f"{prefix}:format"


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
