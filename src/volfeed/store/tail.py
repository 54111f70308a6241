"""Any stream's entries, decoded to plain records."""

import json
from collections.abc import Iterator
from typing import Any

from volfeed.errors import InputError
from volfeed.market.frames import reason_words, to_frame
from volfeed.store.connection import Store
from volfeed.store.entries import unpack
from volfeed.store.keys import UNKNOWN, Entry, EntryId

STREAMS = ("surfaces", "alerts", "raw", "clean", "rejected", "dead_letters")


def tail(
    store: Store, stream: str, underlying: str | None, count: int, follow: bool
) -> Iterator[dict[str, Any]]:
    """The records of each underlying's last `count` entries, and then of new ones if asked."""
    after: dict[str, EntryId] = {}
    first = True
    while first or follow:
        names = [underlying] if underlying else [*store.underlyings(), UNKNOWN]
        owners = {store.keys(name)(stream): name for name in names}
        for key in (key for key in owners if key not in after):
            newest = store.newest(key, max(count, 1)) if first else []
            after[key] = newest[-1].id if newest else EntryId()
            for entry in newest if count else ():
                yield from _records(owners[key], entry)
        first = False
        for key, entries in store.follow(after, 0.5).items() if follow else ():
            for entry in entries:
                after[key] = entry.id
                yield from _records(owners.get(key, UNKNOWN), entry)


def _records(underlying: str, entry: Entry) -> list[dict[str, Any]]:
    try:
        if b"json" in entry.fields:
            decoded = json.loads(entry.fields[b"json"])
            return decoded if isinstance(decoded, list) else [decoded]
        batch = unpack(underlying, entry.fields).batch
    except (InputError, ValueError) as error:
        return [{"underlying": underlying, "entry": str(entry.id), "unreadable": str(error)}]
    frame = to_frame(batch).assign(rejected=reason_words(batch.reasons))
    rows = json.loads(frame.to_json(orient="records", date_format="iso", date_unit="us"))
    return [{name: cell for name, cell in row.items() if cell is not None} for row in rows]
