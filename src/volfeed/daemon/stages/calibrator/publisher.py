"""Surfaces into Redis, each with its sequence, and again as `stale` when the feed falls silent."""

import time
from dataclasses import replace

import structlog

from volfeed.calibration.engine import Calibration
from volfeed.daemon.stages.calibrator import writers
from volfeed.daemon.stages.calibrator.context import Context
from volfeed.daemon.stages.calibrator.document_text import written
from volfeed.daemon.stages.calibrator.engine_state import EngineState
from volfeed.daemon.stages.calibrator.page_data import PageData
from volfeed.daemon.stages.calibrator.quote_counts import QuoteCounts
from volfeed.market.instants import SECOND
from volfeed.store import metrics
from volfeed.store.published import ANNEALINGS, TRENDS

# A second, of one underlying's surfaces. Writing them all would stall the server on its disk, and
# after a restart the surface is fitted again from the book.
_LOGGED_BYTES, _BURST = 250_000, 4.0  # the second is the seconds of it that can be saved up

_log = structlog.get_logger()


class Publisher:
    def __init__(
        self, context: Context, state: EngineState, counts: QuoteCounts, sequence: int
    ) -> None:
        self._context, self._state, self._counts = context, state, counts
        # The clock keeps it rising even where Redis has lost its last writes, or all of them.
        self.sequence = max(sequence, int(context.store.now() * 1000))
        self.latest: Calibration | None = None
        self._log_at, self._logged = 0.0, ("", 0)
        self.page = PageData(context.lease)
        self._silent_since: float | None = None  # when the last quote came, if that is too long ago

    def publish(self, calibration: Calibration, current: bool = True) -> None:
        """A surface that is not `current` goes on ageing, and so turns stale."""
        context, counts = self._context, self._counts
        if self._silent_since == counts.heard_at:
            calibration = replace(calibration, status="stale")
        if self.latest is None:
            expiries = sum(piece.basis != "heston" for piece in calibration.slices)
            _log.info("publishing", underlying=context.underlying, expiries=expiries)
        self.sequence += 1
        document, text = written(calibration, self.sequence, time.time_ns())
        most = context.settings.redis.max_stream_surfaces
        logged = self._is_logged(calibration, len(text))
        error = writers.write_surface(context.writes, document, text, most, logged)
        self.page.note_surface(context.writes, calibration.now, document, text, error)
        self.latest, now = calibration, context.store.now()
        for arrived, count in counts.arrivals:
            context.writes.observe(metrics.LATENCY, max(now - arrived, 0.0), times=count)
        if current:
            context.writes.note(fitted_at=counts.heard_at)

    def _is_logged(self, calibration: Calibration, size: int) -> bool:
        """Each change of status is, and one surface a second of event time, whatever their size."""
        now, kind = time.monotonic(), (calibration.status, calibration.now // SECOND)
        if kind == self._logged and now < self._log_at:
            return False
        self._log_at = min(max(self._log_at, now - _BURST) + size / _LOGGED_BYTES, now + 1)
        self._logged = kind
        return True

    def watch_silence(self) -> None:
        """For a live feed, by the wall clock."""
        context, heard_at = self._context, self._counts.heard_at
        silence, most = context.store.now() - heard_at, context.settings.stale_seconds
        if not (heard_at and self._state.engine.book.now and silence > most):
            return
        with context.contained("the staleness monitor"):
            self._state.monitored.staleness.feed_silent(silence, most)
        was, self._silent_since = self._silent_since, heard_at
        if was != heard_at and self.latest:
            self.publish(self.latest, current=False)

    def clear(self) -> None:
        """Nothing of an earlier run is shown as a replay's."""
        for key in ("latest", "book", ANNEALINGS, *TRENDS):
            self._context.writes.command("DEL", key)
        self._context.writes.command("HDEL", "state", "summary")
        self.latest = None
