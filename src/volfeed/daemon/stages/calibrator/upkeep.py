"""Writing again what Redis has lost, and forgetting an underlying that was only ever a mistake."""

import time

from volfeed.daemon.stages.calibrator.context import Context
from volfeed.daemon.stages.calibrator.engine_state import EngineState
from volfeed.daemon.stages.calibrator.feed_watch import FeedWatch
from volfeed.daemon.stages.calibrator.publisher import Publisher
from volfeed.market.markets import BUILT_IN
from volfeed.store.book_snapshot import UNPRICED_WANTED, WANTED
from volfeed.store.forgetting import TELLING_SECONDS, forget

_AUDIT_SECONDS, _SILENT_AUDIT_SECONDS = 2.0, 6.0
_ABANDONED = 10.0  # times `stale_seconds`

_AUDITED = "state", "latest", "checkpoint", "open_alerts"
_AUDIT = f"""
return {{
  redis.call('HEXISTS', KEYS[1], 'stale_seconds'), redis.call('EXISTS', KEYS[2]),
  redis.call('EXISTS', KEYS[3]), redis.call('HLEN', KEYS[4]),
  redis.call('HEXISTS', KEYS[1], '{WANTED}') + redis.call('HEXISTS', KEYS[1], '{UNPRICED_WANTED}')
}}
"""


class Upkeep:
    def __init__(
        self, context: Context, state: EngineState, feed: FeedWatch, publisher: Publisher
    ) -> None:
        self._context, self._state, self._feed, self._publisher = context, state, feed, publisher
        self._audited = self._taken_at = time.monotonic()
        self._forget_at: float | None = None

    def note_entries(self) -> None:
        self._taken_at, self._forget_at = time.monotonic(), None

    def audit(self) -> bool:
        """Call it with nothing left to commit. Return whether a checkpoint must be saved."""
        context, state, publisher = self._context, self._state, self._publisher
        silent = time.monotonic() > self._taken_at + context.settings.stale_seconds
        if time.monotonic() < self._audited + (_SILENT_AUDIT_SECONDS if silent else _AUDIT_SECONDS):
            return False
        self._audited = time.monotonic()
        noted, latest, checkpoint, alerts, wanted = context.store.run(
            _AUDIT, [*map(context.lease.keys, _AUDITED)], []
        )
        if wanted:
            publisher.page.outdate()
        due = True, bool(publisher.latest), state.saved, len(state.monitored.alerts.open)
        found = zip(_AUDITED, (noted, latest, checkpoint, alerts), due, strict=True)
        if not (lost := [key for key, held, wanted in found if held < wanted]):
            return False
        context.log.warning("Redis has lost keys, which are rebuilt", keys=lost)
        context.writes.note(**{"calibrator:done": str(context.position)})
        context.writes.note(stale_seconds=context.settings.stale_seconds)
        state.rewrite_open_alerts()
        if publisher.latest:
            publisher.publish(publisher.latest)
        return True

    def is_being_forgotten(self) -> bool:
        """If it never gave a surface, is not a known name, and has long had no quote."""
        context, name, now = self._context, self._context.underlying, time.monotonic()
        if self._publisher.latest or self._feed.recorded:
            return False
        if name in BUILT_IN or name in context.settings.underlyings:
            return False
        if now < self._taken_at + _ABANDONED * context.settings.stale_seconds:
            return False
        if self._forget_at is None:
            self._forget_at = now + TELLING_SECONDS
            self._state.begin_afresh()
        elif now > self._forget_at:
            context.log.info("an underlying that never gave a surface is forgotten")
            forget(context.store, name)
        return True
