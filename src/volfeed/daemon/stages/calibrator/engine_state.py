"""The book, the fits, the monitors and the quote counts, and when they are saved and restored."""

import time
from itertools import chain

import structlog

from volfeed.daemon.stages.calibrator import checkpoint
from volfeed.daemon.stages.calibrator.context import Context
from volfeed.daemon.stages.calibrator.quote_counts import QuoteCounts
from volfeed.engine import Engine
from volfeed.errors import InputError
from volfeed.market.instants import SECOND
from volfeed.market.quotes import Batch, Origin
from volfeed.monitors.monitored_engine import MonitoredEngine
from volfeed.monitors.open_alerts import Alert
from volfeed.store.keys import EntryId
from volfeed.store.serialisation import public_json
from volfeed.store.writes import MAX_DEAD_LETTERS, MAX_QUOTE_ENTRIES

_CHECKPOINT_SECONDS = 5.0
_REFRESH_SECONDS = 1.0  # between two writings of the open alerts' present evidence
_CHECKPOINT_BYTES = 250_000  # a second: a large book is saved less often, as that holds up Redis
# One goes to the server's disk each minute, or less often for a large book. The quotes since are
# there, so the rest only save time when a worker restarts.
_LOGGED_SECONDS, _LOGGED_BYTES = 60.0, 5_000
_MOST_UNLOGGED = 0.5  # of what `raw` retains, which must reach back to the checkpoint
_KEPT_MILLISECONDS = 60_000  # of quotes: for `volfeed tail`, and to mend a damaged checkpoint

_log = structlog.get_logger()


class EngineState:
    monitored: MonitoredEngine

    def __init__(self, context: Context) -> None:
        self._context, self.counts = context, QuoteCounts(context)
        self._empty()
        self._changes: list[tuple[str, Alert]] = []  # of alerts, and yet to be committed
        self._save_at = time.monotonic() + _CHECKPOINT_SECONDS
        self._log_at = self._save_at  # how old the one on disk is, is unknown
        self._refresh_at = 0.0
        self.saved = False  # whether there should be a checkpoint in Redis
        self._unsaved, self.unlogged = False, 0.0

    @property
    def engine(self) -> Engine:
        return self.monitored.engine

    def recover(self) -> None:
        """From the checkpoint and the entries since, with the open alerts that Redis holds."""
        self._restore(self._context.position, checkpoint.stored_alerts(self._context.lease))

    def inherit(self, earlier: "EngineState") -> None:
        """From this worker's own memory, when Redis has come back empty."""
        self._changes = earlier._changes
        self._empty(earlier.engine.origin)
        checkpoint.load(self.monitored, checkpoint.save(earlier.monitored, EntryId()))
        checkpoint.resume(self.monitored, dict(earlier.monitored.alerts.open))
        self.rewrite_open_alerts()

    def rewrite_open_alerts(self) -> None:
        """Write them into a Redis that has lost them. They are not raised again."""
        for key, alert in self.monitored.alerts.open.items():
            self._context.writes.command("HSET", "open_alerts", key, public_json(alert))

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
        self.monitored.alerts.resolve_all(self.engine.book.now)
        self._changes += self.monitored.alerts.drain()
        self._empty()
        self.unlogged = 1.0

    def take_terms(self, batch: Batch) -> None:
        """A change of market is saved with the entry that brought it."""
        monitored = self.monitored.for_quotes(batch, self._context.settings)
        if monitored is not self.monitored:
            self._changes += self.monitored.alerts.drain()
            self.monitored, self.unlogged = monitored, 1.0

    def note_unsaved(self, quotes: int, entries: int) -> None:
        most_quotes = self._context.settings.redis.max_stream_quotes
        self._unsaved = True
        self.unlogged += quotes / most_quotes + entries / MAX_QUOTE_ENTRIES

    def write(self, save: bool, silence: float) -> None:
        """Add the changes of alerts to the transaction, and a checkpoint if one is due.

        `silence` is the seconds for which a live feed has not been heard.
        """
        context = self._context
        self._changes += self.monitored.alerts.drain()
        for key, alert in self._changes:
            context.writes.alert(key, alert)
        if self._changes or time.monotonic() > self._refresh_at:
            self._refresh_at = time.monotonic() + _REFRESH_SECONDS
            present = self.monitored.present_alerts(self.engine.book.now + int(silence * SECOND))
            for key, alert in present.items():
                with context.writes.logged(False):
                    context.writes.command("HSET", "open_alerts", key, public_json(alert))
        # A drift alert must be stored with the detectors that hold it open.
        drifted = any(alert["type"] == "drift" for _, alert in self._changes)
        now, size = time.monotonic(), self.engine.book.rows.nbytes
        overdue = self.unlogged > (0.0 if now > self._log_at else _MOST_UNLOGGED)
        if logged := save or drifted or overdue:
            self._log_at, self.unlogged = now + max(_LOGGED_SECONDS, size / _LOGGED_BYTES), 0.0
        elif not (self._unsaved and now > self._save_at):
            return
        self._save_at = now + max(_CHECKPOINT_SECONDS, size / _CHECKPOINT_BYTES)
        self._unsaved = False
        with context.contained("the checkpoint"):
            self._save(logged)

    def committed(self) -> None:
        for _, alert in self._changes:
            say = _log.warning if alert["state"] == "firing" else _log.info
            say(f"alert {alert['state']}", **{n: alert[n] for n in ("id", "type", "message")})
        self._changes = []

    def _save(self, logged: bool) -> None:
        """Add a checkpoint. Once it is on disk, only a recorder needs the quotes from before it."""
        writes, settings, at = self._context.writes, self._context.settings, self._context.position
        fields = checkpoint.save(self.monitored, at, logged and settings.redis.compresses)
        oldest = max(at.milliseconds - _KEPT_MILLISECONDS, 0)
        with writes.logged(logged):
            writes.command("HSET", "checkpoint", *chain(*fields.items()))
            writes.command("XTRIM", "clean", "MINID", oldest)
            if logged and not settings.recorder.quotes:
                writes.command("XTRIM", "raw", "MINID", oldest)
        self.saved = True

    def _empty(self, read: Origin | None = None) -> None:
        context = self._context
        self.monitored = checkpoint.new_engine(
            context.underlying, context.settings, context.contained, read
        )

    def _restore(self, upto: EntryId, alerts: dict[str, Alert]) -> None:
        """A damaged checkpoint costs only the older quotes."""
        lease, at = self._context.lease, EntryId()
        self._empty()
        if fields := lease.store.client.hgetall(lease.keys("checkpoint")):
            try:
                self._empty(checkpoint.origin_of(fields))
                at = checkpoint.load(self.monitored, fields)
            except InputError as error:
                self._context.log.error("the checkpoint is passed over", cause=str(error))
                self._empty()
        checkpoint.read_on(self.monitored, lease, at, upto)
        checkpoint.resume(self.monitored, alerts)
