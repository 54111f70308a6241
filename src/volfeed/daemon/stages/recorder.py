"""From the streams to the history on disk. An entry is acknowledged only once its file is there."""

import json
import threading
import time
from collections import defaultdict
from contextlib import suppress
from functools import partial

import pandas as pd
import structlog

from volfeed.config.settings import RecorderSettings
from volfeed.market.instants import SECOND
from volfeed.monitors.open_alerts import OpenAlerts
from volfeed.store import history, metrics
from volfeed.store.consumer import Stage
from volfeed.store.document_header import header_of
from volfeed.store.entries import unpack
from volfeed.store.keys import Entry
from volfeed.store.lease import Lease

_WAIT_SECONDS = {"surfaces": 0.0, "alerts": 1.0, "raw": 30.0}
_QUIET_SECONDS, _RETRY_SECONDS, _PRUNE_SECONDS = 10.0, 2.0, 3600.0
_BUSY_SECONDS = 0.5
_FULL_FILE, _MOST_HELD = 4 * 2**20, 32 * 2**20  # bytes of entries

_log = structlog.get_logger()


def stages(settings: RecorderSettings, store: history.Archive) -> list[Stage]:
    streams = ["surfaces", "alerts", *["raw"] * settings.quotes]
    return [Stage(f"recorder:{own}", own, partial(_Recorder, settings, store)) for own in streams]


def keep_history(
    settings: RecorderSettings, archive: history.Archive, stop: threading.Event
) -> None:
    """Set aside what the last stop has damaged. Then prune, whether or not an underlying is fed."""
    with suppress(OSError):  # the recorder reports a folder that it cannot use
        for path, place in archive.set_aside_damaged():
            _log.warning(
                "a damaged file of the history is set aside", file=str(path), now=str(place)
            )
    while not stop.is_set():
        with suppress(OSError):
            archive.prune(settings.retention_days)
        stop.wait(min(max(settings.retention_days * 8640, 1.0), _PRUNE_SECONDS))


class _Recorder:
    def __init__(self, settings: RecorderSettings, store: history.Archive, lease: Lease) -> None:
        self._settings, self._archive, self._lease = settings, store, lease
        self._waiting: list[Entry] = []  # to be written
        self._held: tuple[Entry, int] | None = None  # the newest surface, and its period
        self._last, self._heard_at = lease.done, 0.0
        self._due = 0.0
        self._bytes = 0
        self._alerts, self._key = OpenAlerts(lease.underlying), lease.group
        if text := lease.store.client.hget(lease.keys("open_alerts"), self._key):
            self._alerts.open[self._key] = json.loads(text)

    def take(self, entries: list[Entry]) -> None:
        """Of the surfaces in each period, the last is kept."""
        self._last, self._heard_at = entries[-1].id, time.monotonic()
        for entry in entries:
            if self._lease.stream != "surfaces":
                self._queue(entry)
                continue
            if (stamp := header_of(entry.fields.get(b"json", b""))) is None:
                continue
            period = stamp.as_of // int(self._settings.cadence_seconds * SECOND)
            if self._held and self._held[1] != period:
                self._queue(self._held[0])
            self._held = entry, period

    def tick(self) -> float | None:
        now = time.monotonic()
        if now > self._heard_at + _QUIET_SECONDS:  # as at a close
            self._release()
        if self._waiting and (
            now >= self._due or (self._bytes > _FULL_FILE and not self._alerts.open)
        ):
            self._write()
        return _BUSY_SECONDS if self._waiting or self._held else None

    def close(self) -> None:
        lease = self._lease
        if entries := lease.store.between(lease.keys(lease.stream), self._last, None, 5000):
            self.take(entries)
        self._release()
        if self._waiting:
            self._write()

    def _release(self) -> None:
        if self._held:
            self._queue(self._held[0])
            self._held = None

    def _queue(self, entry: Entry) -> None:
        if not self._waiting:
            self._due = time.monotonic() + _WAIT_SECONDS[self._lease.stream]
        self._waiting.append(entry)
        self._bytes += sum(map(len, entry.fields.values()))
        while self._bytes > _MOST_HELD and self._alerts.open:
            lost, writes = self._waiting.pop(0), self._lease.writes()
            self._bytes -= sum(map(len, lost.fields.values()))
            writes.count(metrics.FAULTS, 1, "unrecorded")
            self._lease.commit(writes, [lost])

    def _write(self) -> None:
        name, tables = self._lease.underlying, defaultdict(list)
        unreadable = 0
        for entry in self._waiting:
            try:
                for table, rows in self._rows(entry).items():
                    tables[table].append(rows)
            except (LookupError, ValueError, TypeError, AttributeError):  # not one of ours
                unreadable += 1
        first, written = self._waiting[0].id, self._waiting
        try:
            for table, parts in tables.items():
                file = f"{first.milliseconds:015}-{first.serial:015}"
                self._archive.write(table, name, file, pd.concat(parts, ignore_index=True))
        except OSError as error:
            message = f"cannot be recorded in {self._archive.folder}: {error.strerror or error}"
            self._alerts.fire(self._key, "cannot_write", time.time_ns(), message, {})
            self._due, written = time.monotonic() + _RETRY_SECONDS, []
        else:
            self._alerts.resolve(self._key, time.time_ns())
            self._waiting, self._bytes = [], 0
        writes = self._lease.writes()
        writes.count(metrics.FAULTS, unreadable if written else 0, "unrecorded")
        for key, alert in self._alerts.drain():
            _log.warning(f"alert {alert['state']}", id=alert["id"], message=alert["message"])
            writes.alert(key, alert)
        self._lease.commit(writes, written)

    def _rows(self, entry: Entry) -> dict[str, pd.DataFrame]:
        if self._lease.stream == "raw":
            return history.quote_rows(unpack(self._lease.underlying, entry.fields).batch)
        rows = history.surface_rows if self._lease.stream == "surfaces" else history.alert_rows
        return rows(entry.fields[b"json"])
