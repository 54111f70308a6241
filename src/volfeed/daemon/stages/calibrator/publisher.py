"""Surfaces into Redis, each with its sequence, and again when the feed or the session changes."""

import json
import time
from contextlib import suppress
from dataclasses import replace

from volfeed.daemon.stages.calibrator.context import Context
from volfeed.daemon.stages.calibrator.document_text import written
from volfeed.daemon.stages.calibrator.engine_state import EngineState
from volfeed.daemon.stages.calibrator.feed_watch import FeedWatch
from volfeed.daemon.stages.calibrator.gauges import gauges_of
from volfeed.daemon.stages.calibrator.page_data import PageData
from volfeed.market.instants import SECOND
from volfeed.store import metrics
from volfeed.store.book_snapshot import PRICED, UNPRICED
from volfeed.store.published import ANNEALINGS, TRENDS
from volfeed.store.serialisation import public_json
from volfeed.surface.calibration import Calibration
from volfeed.surface.document import from_document, summary_of

# Of event time, in each of which one surface goes to the server's disk, as does each change of
# status or session. After a restart the surface is fitted again from the book.
_LOGGED_EVERY = 60 * SECOND


class Publisher:
    def __init__(
        self, context: Context, state: EngineState, feed: FeedWatch, earlier: "Publisher | None"
    ) -> None:
        self._context, self._state, self._feed = context, state, feed
        last = max(int(context.stored.get("sequence", 0)), earlier.sequence if earlier else 0)
        # The clock keeps it rising even where Redis has lost its last writes, or all of them.
        self.sequence: int = max(last, int(context.store.now() * 1000))
        self.latest: Calibration | None = None
        self.page = PageData(context)
        self._logged: object = None
        self._text, self._fields = b"", dict[str, bytes]()  # of the latest

    def publish(self, calibration: Calibration, current: bool = True) -> None:
        """A surface that is not `current` goes on ageing, and so turns stale."""
        context, writes, feed = self._context, self._context.writes, self._feed.condition()
        calibration = replace(
            calibration,
            status="stale" if feed.stale else calibration.status,
            session=feed.session,
            silent=calibration.silent | feed.late,
        )
        if self.latest is None:
            expiries = sum(piece.basis != "heston" for piece in calibration.slices)
            context.log.info("publishing", expiries=expiries)
        self.latest, self.sequence = calibration, self.sequence + 1
        document, self._text = written(calibration, self.sequence, time.time_ns())
        summary = summary_of(document)
        gauges = gauges_of(document, summary, self._state.monitored.drift, feed.lag)
        self._fields = {"summary": public_json(summary), "gauges": public_json(gauges)}
        kind = calibration.status, feed.session, calibration.now // _LOGGED_EVERY
        with writes.logged(kind != self._logged):
            writes.append(
                "surfaces", {b"json": self._text}, context.settings.redis.max_stream_surfaces
            )
            writes.command("SET_SAME", "latest")
            writes.note(**self._fields)
            if current:
                writes.note(fitted_at=feed.fresh_at)
        self._logged, now = kind, context.store.now()
        writes.note(sequence=self.sequence)
        writes.count(metrics.PUBLISHED)
        self.page.note_surface(calibration.now, document, self._text, summary["error"])
        for arrived, count in self._state.counts.arrivals:
            writes.observe(metrics.LATENCY, max(now - arrived, 0.0), times=count)

    def follow_feed(self) -> None:
        """Publish the latest surface again if it has turned stale, or a session begins or ends."""
        latest = self.latest
        with self._context.contained("the staleness monitor"):
            feed = self._feed.review()
            if latest and (
                feed.session != latest.session or feed.stale > (latest.status == "stale")
            ):
                self.publish(latest, current=False)

    def take_over(self) -> None:
        """With no surface of its own, go on serving the stored one as stale."""
        context = self._context
        text = None if self.latest else context.store.client.get(context.lease.keys("latest"))
        with suppress(ValueError):  # it is not one of ours
            if text:
                self.publish(replace(from_document(json.loads(text)), status="stale"), False)

    def store_latest(self) -> None:
        """On the server's disk too, as before a stop."""
        if self.latest:
            self._context.writes.command("SET", "latest", self._text)
            self._context.writes.note(**self._fields)

    def clear(self) -> None:
        """Nothing of an earlier run is shown as a replay's."""
        for key in ("latest", PRICED, UNPRICED, ANNEALINGS, *TRENDS):
            self._context.writes.command("DEL", key)
        self._context.writes.command("HDEL", "state", "summary", "gauges")
        self.latest = None
