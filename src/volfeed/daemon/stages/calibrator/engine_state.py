"""The book, the fits and the monitors, and when they are saved and restored."""

import time

import structlog

from volfeed.calibration.engine import Engine
from volfeed.daemon.stages.calibrator import checkpoint, writers
from volfeed.daemon.stages.calibrator.context import Context
from volfeed.errors import InputError
from volfeed.monitors.open_alerts import Alert
from volfeed.store.keys import EntryId
from volfeed.store.writes import MAX_DEAD_LETTERS, MAX_QUOTE_ENTRIES

_CHECKPOINT_SECONDS = 5.0
_CHECKPOINT_BYTES = 250_000  # a second: a large book is saved less often, as that holds up Redis
_MOST_UNSAVED = 0.5

_log = structlog.get_logger()


class EngineState:
    def __init__(self, context: Context) -> None:
        self._context = context
        self._empty()
        self._changes: list[tuple[str, Alert]] = []  # of alerts, and yet to be committed
        self._save_at = time.monotonic() + _CHECKPOINT_SECONDS
        self.unsaved = (
            0.0  # as a share of what `clean` retains: it must reach back to the checkpoint
        )

    @property
    def engine(self) -> Engine:
        return self.monitored.engine

    def recover(self) -> None:
        """From the checkpoint and the entries since, with the open alerts that Redis holds."""
        self._restore(self._context.position, checkpoint.stored_alerts(self._context.lease))

    def inherit(self, earlier: "EngineState") -> None:
        """From this worker's own memory, when Redis has come back empty."""
        self._changes = earlier._changes
        checkpoint.load(self.monitored, checkpoint.save(earlier.monitored, EntryId()))
        checkpoint.resume(self.monitored, dict(earlier.monitored.alerts.open))
        writers.write_open_alerts(self._context.writes, self.monitored.alerts)

    def roll_back(self) -> None:
        """Undo whatever an entry that failed half-way has done to the book."""
        self._changes += self.monitored.alerts.drain()
        self._restore(self._context.position, self.monitored.alerts.open)

    def set_book_aside(self) -> None:
        """Start from an empty book. Its last checkpoint is kept in `dead_letters`."""
        context = self._context
        if fields := context.store.client.hgetall(context.lease.keys("checkpoint")):
            context.writes.append("dead_letters", fields, MAX_DEAD_LETTERS)
        self._empty()
        checkpoint.resume(self.monitored, checkpoint.stored_alerts(context.lease))

    def begin_afresh(self) -> None:
        alerts = self.monitored.alerts
        for key in list(alerts.open):
            alerts.resolve(key, self.engine.book.now)
        self._changes += alerts.drain()
        self._empty()

    def note_unsaved(self, quotes: int, entries: int) -> None:
        most_quotes = self._context.settings.redis.max_stream_quotes
        self.unsaved += quotes / most_quotes + entries / MAX_QUOTE_ENTRIES

    def write(self, save: bool) -> None:
        """Add the changes of alerts to the transaction, and a checkpoint if one is due."""
        context = self._context
        self._changes += self.monitored.alerts.drain()
        if self._changes:
            writers.write_alerts(context.writes, self._changes, self.monitored.alerts)
        overdue = self.unsaved and time.monotonic() > self._save_at
        # A drift alert must be stored with the detectors that hold it open.
        drifted = any(alert["type"] == "drift" for _, alert in self._changes)
        if save or overdue or drifted or self.unsaved > _MOST_UNSAVED:
            pause = max(_CHECKPOINT_SECONDS, self.engine.book.rows.nbytes / _CHECKPOINT_BYTES)
            self._save_at, self.unsaved = time.monotonic() + pause, 0.0
            with context.contained("the checkpoint"):
                fields = checkpoint.save(self.monitored, context.position)
                writers.write_checkpoint(context.writes, fields, context.position, context.settings)

    def committed(self) -> None:
        for _, alert in self._changes:
            say = _log.warning if alert["state"] == "firing" else _log.info
            say(f"alert {alert['state']}", **{n: alert[n] for n in ("id", "type", "message")})
        self._changes = []

    def _empty(self) -> None:
        context = self._context
        self.monitored = checkpoint.new_engine(
            context.underlying, context.settings, context.contained
        )

    def _restore(self, upto: EntryId, alerts: dict[str, Alert]) -> None:
        """A damaged checkpoint costs only the older quotes."""
        lease, at = self._context.lease, EntryId()
        self._empty()
        if fields := lease.store.client.hgetall(lease.keys("checkpoint")):
            try:
                at = checkpoint.load(self.monitored, fields)
            except InputError as error:
                _log.error(
                    "the checkpoint is passed over", underlying=lease.underlying, cause=str(error)
                )
                self._empty()
        checkpoint.read_on(self.monitored, lease, at, upto)
        checkpoint.resume(self.monitored, alerts)
