"""The daily closes that the daemon has seen of the notes' underlyings. They are history, and so
are kept apart from an underlying's live state."""

from collections.abc import Mapping
from datetime import date
from itertools import chain
from typing import NamedTuple

from volfeed.market.instants import from_iso, to_iso
from volfeed.store.connection import Store
from volfeed.store.keys import NOTES
from volfeed.store.serialisation import Codec
from volfeed.store.writes import EVEN_IF_FULL

_SINCE = "since"
_CLOSE = Codec[tuple[float, str]]("a close", tuple[float, str])
# The first to see a close has the word, so any number of daemons may watch, with no lease.
_ADD = EVEN_IF_FULL + "for n = 1, #ARGV, 2 do redis.call('HSETNX', KEYS[1], ARGV[n], ARGV[n+1]) end"


class Closes(NamedTuple):
    since: int | None  # the time of the first surface that was watched
    days: Mapping[date, tuple[float, int]]  # each level, with its surface's time

    @property
    def size(self) -> int:
        return (self.since is not None) + len(self.days)


def read_closes(store: Store, underlying: str) -> Closes:
    fields = store.fields(_key(store, underlying))
    since = fields.pop(_SINCE, None)
    days = {date.fromisoformat(day): _CLOSE.decode(text) for day, text in fields.items()}
    return Closes(
        from_iso(since.decode()) if since else None,
        {day: (level, from_iso(as_of)) for day, (level, as_of) in days.items()},
    )


def size_of_closes(store: Store, underlying: str) -> int:
    """Closes are only ever added, so this tells whether they have changed."""
    return int(store.client.hlen(_key(store, underlying)))


def add_closes(store: Store, underlying: str, closes: Closes) -> None:
    fields = {str(d): _CLOSE.encode((level, to_iso(at))) for d, (level, at) in closes.days.items()}
    if closes.since is not None:
        fields[_SINCE] = to_iso(closes.since).encode()
    store.run(_ADD, [_key(store, underlying)], chain(*fields.items()))


def _key(store: Store, underlying: str) -> str:
    return store.keys(NOTES)(f"v1:closes:{underlying}")
