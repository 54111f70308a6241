"""From `alerts` to each receiver: at least once, in groups, and apart from calibration."""

import json
import threading
import time
from collections import deque
from collections.abc import Iterable
from datetime import UTC, datetime
from functools import partial
from typing import Any

import httpx
import structlog

from volfeed.config.alerts import Receiver
from volfeed.publishing.alert_formats import BODIES, RESEND_SECONDS
from volfeed.store import metrics
from volfeed.store.connection import Store
from volfeed.store.consumer import Stage, StageRunner
from volfeed.store.keys import Entry, EntryId
from volfeed.store.lease import Lease
from volfeed.store.published import alert_in
from volfeed.store.writes import MAX_ALERT_ENTRIES

_GROUP = 1000  # alerts in one request
_REQUESTS_A_MINUTE = 12
_LONGEST_PAUSE = 15.0
_HOPELESS = (400, 413, 422)  # the same request would be refused again
_ALERTMANAGER_PATH = "/api/v2/alerts"

_log = structlog.get_logger()


class Receivers:
    """A thread for each receiver, which a change of settings starts or stops."""

    def __init__(self, store: Store, lease_seconds: float) -> None:
        self._store, self._lease_seconds = store, lease_seconds
        self._running: dict[Receiver, tuple[threading.Thread, threading.Event]] = {}

    def keep(self, wanted: Iterable[Receiver]) -> None:
        """Run these and no others. A changed one carries on from where its name left off."""
        wanted = set(wanted)
        unwanted = [self._running.pop(own) for own in self._running.keys() - wanted]
        for _, stop in unwanted:
            stop.set()
        for thread, _ in unwanted:
            thread.join()
        for receiver in wanted - self._running.keys():
            stop = threading.Event()
            thread = threading.Thread(target=self._deliver, args=(receiver, stop))
            self._running[receiver] = thread, stop
            thread.start()

    def _deliver(self, receiver: Receiver, stop: threading.Event) -> None:
        with httpx.Client(timeout=5) as client:
            deliver = partial(_Delivery, receiver=receiver, client=client)
            stage = Stage(f"receiver:{receiver.label}", "alerts", deliver)
            StageRunner(stage, self._store, self._lease_seconds, stop).run()


class _Delivery:
    """An entry is acknowledged only once the receiver has taken it."""

    def __init__(self, lease: Lease, receiver: Receiver, client: httpx.Client) -> None:
        self._lease, self._receiver, self._client = lease, receiver, client
        self._url = receiver.url.get_secret_value()
        if receiver.type == "alertmanager":
            self._url = self._url.rstrip("/").removesuffix(_ALERTMANAGER_PATH) + _ALERTMANAGER_PATH
        self._waiting: list[Entry] = []
        self._sent_at: deque[float] = deque([-60.0] * _REQUESTS_A_MINUTE, _REQUESTS_A_MINUTE)
        self._due = self._resend_at = self._pause = 0.0
        # A new receiver hears of what is open or recent, and not of all that ever was.
        new = lease.done == EntryId()
        self._history = EntryId(int(lease.store.now() - 600) * 1000 if new else 0)

    def take(self, entries: list[Entry]) -> None:
        if not self._waiting:
            self._due = max(self._due, time.monotonic() + self._receiver.group_seconds)
        self._waiting += entries
        if (excess := len(self._waiting) - MAX_ALERT_ENTRIES) > 0:
            self._settle(excess, "dropped")

    def tick(self) -> float | None:
        self._send()
        return self._due - time.monotonic() if self._waiting else None

    def close(self) -> None:
        """One last try. What is not taken stays in the stream for the next start."""
        if self._waiting and not self._pause:
            self._due = 0.0
            self._send()

    def _send(self) -> None:
        now = time.monotonic()
        repeats = self._receiver.type == "alertmanager" and now >= self._resend_at
        if now < self._due or not (self._waiting or repeats):
            return
        taken = self._waiting[:_GROUP]
        stored = self._lease.store.fields(self._lease.keys("open_alerts"))
        still_open = [json.loads(text) for text in stored.values()]
        ids = {alert["id"] for alert in still_open}
        alerts = [
            alert
            for entry in taken
            if (alert := alert_in(entry)) and (entry.id > self._history or alert["id"] in ids)
        ]
        outcome = self._post([*still_open, *alerts] if repeats else alerts)
        if outcome == "retried":
            self._pause = min(2 * self._pause or 0.5, _LONGEST_PAUSE)
            self._due = time.monotonic() + self._pause
            self._settle(0, outcome)
            return
        self._resend_at = now + RESEND_SECONDS if repeats else self._resend_at
        self._pause = 0.0
        if alerts and self._receiver.type != "alertmanager":  # which does its own grouping
            self._sent_at.append(now)
            if now - self._sent_at[0] < 60:
                self._due = now + 2 * 60 / _REQUESTS_A_MINUTE
        self._settle(len(taken), outcome)

    def _post(self, alerts: list[dict[str, Any]]) -> str:
        if not alerts:
            return "sent"
        body = BODIES[self._receiver.type](alerts, datetime.now(UTC))
        try:
            status = self._client.post(self._url, json=body).status_code
            cause = f"status {status}"
        except (httpx.HTTPError, httpx.InvalidURL) as error:
            status, cause = 0, type(error).__name__  # its text may hold the secret URL
        if 200 <= status < 300:
            return "sent"
        if not self._pause:
            _log.warning("alerts were not taken", receiver=self._receiver.label, cause=cause)
        return "dropped" if status in _HOPELESS else "retried"

    def _settle(self, count: int, outcome: str) -> None:
        writes = self._lease.writes()
        writes.count(metrics.DELIVERIES, 1 if outcome == "retried" else count, outcome)
        self._lease.commit(writes, self._waiting[:count])
        del self._waiting[:count]
