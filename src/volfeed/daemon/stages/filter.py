"""From `raw` to `clean`: each quote gets the reason, if any, that it shows on its own.

A rejected quote travels on with its reason, because it withdraws its contract's earlier price. An
entry keeps its id, from which the calibrator knows its age and whether any before it were shed.
"""

import structlog

from volfeed.config.settings import Settings
from volfeed.errors import InputError
from volfeed.filtering.screen import screen
from volfeed.store import metrics
from volfeed.store.consumer import Stage
from volfeed.store.entries import pack, unpack
from volfeed.store.keys import Entry
from volfeed.store.lease import Lease
from volfeed.store.writes import MAX_QUOTE_ENTRIES

_log = structlog.get_logger()


def stage(settings: Settings) -> Stage:
    return Stage("filter", "raw", lambda lease: _Filter(lease, settings))


class _Filter:
    def __init__(self, lease: Lease, settings: Settings) -> None:
        self._lease = lease
        self._rules = settings.calibration(lease.underlying).filter
        self._most = settings.redis.max_stream_quotes

    def take(self, entries: list[Entry]) -> None:
        writes, underlying = self._lease.writes(), self._lease.underlying
        for entry in entries:
            try:
                update = unpack(underlying, entry.fields)
            except InputError as error:
                _log.error("an entry is skipped", underlying=underlying, cause=str(error))
                writes.count(metrics.FAULTS, 1, "entry")
                # An empty entry in its place lets the calibrator count its quotes as lost.
                writes.append("clean", {b"skipped": b"1"}, MAX_QUOTE_ENTRIES, entry.id)
                continue
            clock = None if update.recorded else entry.id.milliseconds * 1_000_000
            screened = update._replace(batch=screen(update.batch, self._rules, clock))
            writes.append("clean", pack(screened), MAX_QUOTE_ENTRIES, entry.id)
        writes.command("BOUND", "clean", str(entries[-1].id), self._most)
        self._lease.commit(writes, entries)

    def tick(self) -> None:
        """The filter keeps no clock."""

    def close(self) -> None:
        """The filter keeps no state."""
