"""A recording through the whole pipeline, and the account of what became of it."""

import json
import time
from collections import Counter
from collections.abc import Callable
from typing import Any

import redis

from volfeed.daemon.app import Daemon
from volfeed.daemon.ingest.sources import Recording
from volfeed.errors import InputError, VolfeedError
from volfeed.market.rejection_reasons import REJECTIONS
from volfeed.store import metrics
from volfeed.store.keys import UNKNOWN, EntryId
from volfeed.store.writes import MAX_ALERT_ENTRIES

_REDIS_PATIENCE, _STALL_SECONDS, _DELIVERY_SECONDS = 30.0, 300.0, 10.0


class Replay:
    def __init__(self, daemon: Daemon, recording: Recording) -> None:
        self._daemon, self._recording, self._store = daemon, recording, daemon.store
        self._inlet = daemon.inlet(_REDIS_PATIENCE)
        self._complete = False
        self._error: Exception | None = None

    def run(self, progress: Callable[[float, int], None]) -> dict[str, Any]:
        """`progress` is told the share of the files that is done, and the number of rows."""
        self._refuse_if_in_use()
        before, started = self._totals(), EntryId(int(self._store.now() * 1000) - 1)
        self._daemon.serve([self._feed, lambda: self._follow(progress)])
        if self._error:
            raise self._error
        totals = self._totals()
        totals.subtract(before)
        rejected = {r.label: totals[metrics.REJECTED.field([r.label])] for r in REJECTIONS}
        board, names = self._daemon.board, sorted(self._inlet.sent)
        events = [
            json.loads(entry.fields[b"json"])
            for name in names
            for entry in self._store.between(
                self._store.keys(name)("alerts"), started, None, MAX_ALERT_ENTRIES
            )
        ]
        last = {alert["id"]: alert for alert in events}
        summaries = {name: board.summary(name) for name in names}
        return {
            "read": self._recording.rows,
            "accepted": totals[metrics.ACCEPTED.field()],
            "rejected": {reason: count for reason, count in rejected.items() if count},
            "surfaces": totals[metrics.PUBLISHED.field()],
            # Each as it was raised, with when it ended if it did.
            "alerts": [last[a["id"]] | a for a in events if a["state"] == "firing"],
            "latest": {name: summary for name, summary in summaries.items() if summary},
            "unfitted": {name: board.why_unfitted(name) for name in names if not summaries[name]},
            "complete": self._complete,
        }

    def _refuse_if_in_use(self) -> None:
        """A replay empties its underlyings' books, which must not happen to a live daemon."""
        deadline = time.monotonic() + self._daemon.settings.redis.lease_seconds + 0.5
        while self._store.workers("calibrator"):
            if time.monotonic() > deadline or self._daemon.stop.is_set():
                raise InputError(
                    f"a daemon is running on {self._store.address}: replay on another database, "
                    "or under another redis.prefix"
                )
            time.sleep(0.1)

    def _feed(self) -> None:
        stop, settings = self._daemon.stop, self._daemon.settings
        try:
            while not (
                all(self._store.workers(w.role) for w in self._daemon.workers) or stop.wait(0.02)
            ):
                pass
            self._recording.feed(self._inlet, stop, afresh=True)
            for underlying in self._inlet.sent:
                self._inlet.wait_for_room(underlying, 0)
            self._complete = not stop.is_set()
            deadline = time.monotonic() + _DELIVERY_SECONDS
            for receiver in settings.receivers:
                while time.monotonic() < deadline and not self._delivered(receiver.label):
                    time.sleep(0.05)
        except (InputError, redis.RedisError) as error:
            self._error = None if stop.is_set() else error
        finally:
            stop.set()

    def _follow(self, progress: Callable[[float, int], None]) -> None:
        """Report, and give up on a pipeline that cannot finish."""
        while not self._daemon.stop.is_set():
            progress(self._recording.share_done, self._recording.rows)
            if dying := [worker.role for worker in self._daemon.workers if worker.failures > 3]:
                self._error = VolfeedError(f"the {dying[0]} keeps dying: see the log")
            elif self._inlet.waited > _STALL_SECONDS:
                self._error = VolfeedError("the pipeline has stalled: see the log")
            if self._error:
                self._daemon.stop.set()
            time.sleep(0.1)
        progress(1.0 if self._complete else self._recording.share_done, self._recording.rows)

    def _delivered(self, receiver: str) -> bool:
        return all(
            self._store.done(name, f"receiver:{receiver}") >= newest.id
            for name in self._inlet.sent
            for newest in self._store.newest(self._store.keys(name)("alerts"), 1)
        )

    def _totals(self) -> Counter[str]:
        totals = Counter[str]()
        for underlying in (*self._store.underlyings(), UNKNOWN):
            counts = self._daemon.board.counts(underlying)
            totals.update({field: int(n) for field, n in counts.items() if "_total" in field})
        return totals
