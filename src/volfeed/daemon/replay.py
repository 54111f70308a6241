"""A recording through the whole pipeline, and the account of what became of it."""

import json
import time
from collections import Counter
from collections.abc import Callable
from typing import Any

import redis

from volfeed.daemon.app import Daemon
from volfeed.daemon.ingest.sources import Recording
from volfeed.daemon.stages.calibrator.model_comparison import PRICING_ERRORS
from volfeed.errors import InputError, VolfeedError
from volfeed.market.rejection_reasons import REJECTIONS
from volfeed.store import metrics
from volfeed.store.keys import UNKNOWN

_REDIS_PATIENCE, _STALL_SECONDS, _DELIVERY_SECONDS = 30.0, 300.0, 10.0
_FAILING_SECONDS, _MOST_FAILURES = 6.0, 3  # with no progress
_INTERNAL = metrics.FAULTS.field(["internal"])


class Replay:
    def __init__(self, daemon: Daemon, recording: Recording) -> None:
        self._daemon, self._recording, self._store = daemon, recording, daemon.store
        self._producer = daemon.producer(_REDIS_PATIENCE)
        self._complete = False
        self._failures_at_stall: int | None = None
        self._before: dict[str, Counter[str]] = {}
        self._error: Exception | None = None

    def run(self, progress: Callable[[float, int], None]) -> dict[str, Any]:
        """`progress` is told the share of the files that is done, and the number of rows."""
        self._refuse_if_in_use()
        self._before = self._totals()
        started = self._store.now() - 0.001  # an entry's id counts whole milliseconds
        self._daemon.serve([self._feed, lambda: self._follow(progress)])
        if self._error:
            raise self._error
        totals = sum(self._counts().values(), Counter[str]())
        rejected = {r.label: totals[metrics.REJECTED.field([r.label])] for r in REJECTIONS}
        published, names = self._daemon.published, sorted(self._producer.sent)
        events = [alert for name in names for alert in published.alerts_since(name, started)]
        last = {alert["id"]: alert for alert in events}
        summaries = {name: published.summary(name) for name in names}
        compared = {n: self._store.client.get(self._store.keys(n)(PRICING_ERRORS)) for n in names}
        return {
            "read": self._recording.rows,
            "accepted": totals[metrics.ACCEPTED.field()],
            "rejected": {reason: count for reason, count in rejected.items() if count},
            "surfaces": totals[metrics.PUBLISHED.field()],
            # Each as it was raised, with when it ended if it did.
            "alerts": [last[a["id"]] | a for a in events if a["state"] == "firing"],
            "latest": {name: summary for name, summary in summaries.items() if summary},
            "unfitted": {
                name: published.why_unfitted(name) for name in names if not summaries[name]
            },
            "pricing_errors": {name: json.loads(text) for name, text in compared.items() if text},
            "complete": self._complete,
            "failures": self._failures(),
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
            self._recording.feed(self._producer, stop, afresh=True)
            for underlying in self._producer.sent:
                self._producer.wait_for_room(underlying, 0)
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
        daemon = self._daemon
        while not daemon.stop.is_set():
            progress(self._recording.share_done, self._recording.rows)
            if self._producer.waited > _STALL_SECONDS:
                self._error = VolfeedError("the pipeline has stalled: see the log")
            if self._error or self._keeps_failing():
                daemon.stop.set()
            time.sleep(0.1)
        progress(1.0 if self._complete else self._recording.share_done, self._recording.rows)

    def _delivered(self, receiver: str) -> bool:
        return all(
            self._store.done(name, f"receiver:{receiver}") >= newest.id
            for name in self._producer.sent
            for newest in self._store.newest(self._store.keys(name)("alerts"), 1)
        )

    def _keeps_failing(self) -> bool:
        if any(worker.failures > _MOST_FAILURES for worker in self._daemon.workers):
            return True
        if self._producer.waited < _FAILING_SECONDS:
            self._failures_at_stall = None
            return False
        try:
            count = sum(own[_INTERNAL] for own in self._counts().values())
        except redis.RedisError:
            return False
        if self._failures_at_stall is None:
            self._failures_at_stall = count
        return count - self._failures_at_stall >= _MOST_FAILURES

    def _failures(self) -> list[str]:
        """Each is a fault of volfeed's own, after which the results may be incomplete."""
        return [
            f"{name}: {self._store.state(name, 'failure').decode()} (internal errors: {count})"
            for name, own in self._counts().items()
            if (count := own[_INTERNAL])
        ] + [f"the {w.role} died (deaths: {w.deaths})" for w in self._daemon.workers if w.deaths]

    def _counts(self) -> dict[str, Counter[str]]:
        """Each underlying's counters, since the replay began."""
        totals = self._totals()
        return {name: own - self._before.get(name, Counter()) for name, own in totals.items()}

    def _totals(self) -> dict[str, Counter[str]]:
        totals = {}
        for name in (*self._store.underlyings(), UNKNOWN):
            counts = self._daemon.published.counts(name).items()
            totals[name] = Counter({field: int(n) for field, n in counts if "_total" in field})
        return totals
