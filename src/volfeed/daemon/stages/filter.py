"""From `raw` to `clean`: each quote gets the reason, if any, that it shows on its own.

A rejected quote travels on with its reason, because it withdraws its contract's earlier price. An
entry keeps its id, from which the calibrator knows its age and whether any before it were shed.
"""

import structlog

from volfeed.config.calibration import FilterSettings
from volfeed.config.settings import Settings
from volfeed.errors import InputError
from volfeed.filtering.screen import screen
from volfeed.market.quotes import Batch
from volfeed.store import metrics
from volfeed.store.connection import Store
from volfeed.store.consumer import Handler, Stage
from volfeed.store.entries import Update, pack, unpack
from volfeed.store.keys import Entry
from volfeed.store.lease import Lease
from volfeed.store.writes import MAX_QUOTE_ENTRIES

_log = structlog.get_logger()


def stage(settings: Settings) -> Stage:
    return Stage("filter", "raw", lambda lease: _Filter(lease, settings))


def screened(update: Update, entry: Entry, rules: FilterSettings, store: Store) -> Batch:
    """An entry's id is its time of arrival, unless the server's clock has stepped back."""
    arrived = min(entry.id.milliseconds, int(store.now() * 1000)) * 1_000_000
    return screen(update.batch, rules, None if update.recorded else arrived)


class _Filter(Handler):
    """`clean` stays off the server's disk. What a restart loses of it is screened again."""

    def __init__(self, lease: Lease, settings: Settings) -> None:
        self._lease, store = lease, lease.store
        self._rules = settings.calibration(lease.underlying).filter
        self._most = settings.redis.max_stream_quotes
        kept = [entry.id for entry in store.newest(lease.keys("clean"), 1)]
        lease.read_from(max([store.done(lease.underlying, "calibrator"), *kept]))
        self._counted = lease.done

    def take(self, entries: list[Entry]) -> None:
        lease, writes = self._lease, self._lease.writes()
        with writes.logged(False):
            for entry in entries:
                try:
                    update = unpack(lease.underlying, entry.fields)
                    batch = screened(update, entry, self._rules, lease.store)
                    fields = pack(update._replace(batch=batch))
                except InputError as error:
                    _log.error("an entry is skipped", underlying=lease.underlying, cause=str(error))
                    writes.count(metrics.FAULTS, entry.id > self._counted, "entry")
                    # An empty entry in its place lets the calibrator count its quotes as lost.
                    fields = {b"skipped": b"1"}
                writes.append("clean", fields, MAX_QUOTE_ENTRIES, entry.id)
            writes.command("BOUND", "clean", str(entries[-1].id), self._most)
        lease.commit(writes, entries)
