"""What has been published, as it stands now."""

import json
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

import redis

from volfeed.store.connection import Store
from volfeed.store.document_header import header_of, marked_stale
from volfeed.store.keys import Entry, EntryId, SharedKey
from volfeed.store.metrics import GAUGES
from volfeed.store.source_states import READY, source_states
from volfeed.store.writes import MAX_ALERT_ENTRIES, UNLOGGED

STAGES = ("filter", "calibrator", "annealer")
STATUSES = ("live", "stale", "degraded")

# The streams of headline figures: the seconds between their points, and how many each keeps.
TRENDS = {"trend": (30, 2880), "trend_recent": (2, 150)}
ANNEALINGS = "annealings"

RESTORING = "it is being fitted again, after a restart of Redis"

_CLOCK_SLACK = 2.0  # seconds: a surface from further ahead was made before the clock stepped back
_PROBE = UNLOGGED + "redis.call('SET', KEYS[1], 1, 'EX', 60)"


class Published:
    """It marks an old surface stale itself, since a calibrator that has died cannot."""

    def __init__(self, store: Store) -> None:
        self.store = store

    def summary(self, underlying: str) -> dict[str, Any] | None:
        fields = "summary", "sequence", "fitted_at", "stale_seconds"
        text, sequence, fitted_at, most = self._state(underlying, *fields)
        if text is None:
            return None
        summary: dict[str, Any] = json.loads(text)
        if _is_outdated(summary, sequence):
            return None
        age = self.store.now() - float(fitted_at or 0)
        summary["age_seconds"] = round(max(age, 0.0), 3)
        if not -_CLOCK_SLACK < age <= float(most or 0):
            summary["status"] = "stale"
        return summary

    def is_being_restored(self, underlying: str) -> bool:
        """Redis has come back from its disk, which holds only some of the surfaces."""
        text, sequence = self._state(underlying, "summary", "sequence")
        return text is not None and _is_outdated(json.loads(text), sequence)

    def summaries(self) -> list[dict[str, Any]]:
        return [found for name in sorted(self.store.underlyings()) if (found := self.summary(name))]

    def document(self, underlying: str) -> bytes | None:
        text: bytes | None = self.store.client.get(self.store.keys(underlying)("latest"))
        if text is None or ((summary := self.summary(underlying)) and summary["status"] != "stale"):
            return text
        return None if not summary and self.is_being_restored(underlying) else marked_stale(text)

    def document_at(self, underlying: str, at: int) -> bytes | None:
        """The last one that is not after that instant, if the stream still reaches back to it."""
        latest = self.document(underlying)
        if latest and (stamp := header_of(latest)) and stamp.as_of <= at:
            return latest
        key, before = self.store.keys(underlying)("surfaces"), None
        oldest = self.store.between(key, EntryId(), None, 1)
        if not (oldest and _made_by(oldest[0], at)):
            return None
        while entries := self.store.newest(key, 10, before):
            if found := [entry for entry in entries if _made_by(entry, at)]:
                return found[-1].fields[b"json"]
            before = entries[0].id
        return None

    def recent(self, underlying: str, stream: str, count: int) -> list[dict[str, Any]]:
        """The last entries of `alerts`, `annealings` or a trend, oldest first."""
        entries = self.store.newest(self.store.keys(underlying)(stream), count)
        return [found for entry in entries if (found := _object_in(entry))]

    def alerts_since(self, underlying: str, seconds: float) -> list[dict[str, Any]]:
        """Those fired or resolved after this time by the server's clock, in order."""
        key, after = self.store.keys(underlying)("alerts"), EntryId(max(int(seconds * 1000), 0))
        entries = self.store.between(key, after, None, MAX_ALERT_ENTRIES)
        return [alert for entry in entries if (alert := alert_in(entry))]

    def alerts(self, underlyings: Iterable[str] | None = None) -> list[dict[str, Any]]:
        """The open alerts, oldest first."""
        names = self.store.underlyings() if underlyings is None else underlyings
        stored = (self.store.keys(name)("open_alerts") for name in names)
        alerts = [alert for key in stored for alert in self.store.json_fields(key).values()]
        return sorted(alerts, key=lambda alert: (alert["since"], alert["id"]))

    def why_unfitted(self, underlying: str) -> str:
        if self.is_being_restored(underlying):
            return RESTORING
        return self.store.state(underlying, "fault").decode() or "no quotes have been fitted"

    def counts(self, underlying: str) -> dict[str, float]:
        """The samples of the counters and histograms."""
        found = self.store.fields(self.store.keys(underlying)("metrics"))
        return {
            field: float(value)
            for field, value in found.items()
            if field.partition("|")[0] not in GAUGES  # which the first release kept there too
        }

    def gauges(self, underlying: str) -> dict[str, float]:
        """Those that the latest surface came with."""
        stored = json.loads(self.store.state(underlying, "gauges") or "{}")
        return {field: own for field, own in stored.items() if own is not None}

    def warnings(self) -> list[str]:
        """What someone should see to, though the surfaces go on."""
        full = "the disk is full: the embedded server keeps its data in memory only"
        return [full] if self.is_in_memory_only() else []

    def is_in_memory_only(self) -> bool:
        return bool(self.store.client.exists(self.store.key(SharedKey.MEMORY_ONLY)))

    def lags(self, underlying: str) -> dict[str, float]:
        """Seconds that the oldest waiting quote has waited, by stage."""
        keys, now, lags = self.store.keys(underlying), self.store.now(), {}
        for stage in ("filter", "calibrator"):
            done = self.store.done(underlying, stage)
            waiting = self.store.between(keys("raw"), done, None, 1)
            lags[stage] = max(now - waiting[0].id.milliseconds / 1000, 0.0) if waiting else 0.0
        return lags

    def obstacles(self, stale_seconds: float) -> list[str]:
        """Whatever would keep a new quote from becoming a surface in time."""
        found = [f"no {stage} is running" for stage in STAGES[:2] if not self.store.workers(stage)]
        for name, source in source_states(self.store).items():
            if source["state"] not in READY:
                found.append(
                    f"the source {name} is {source['state']}: {source['cause']}".strip(": ")
                )
        for underlying in self.store.underlyings():
            if (lag := self.lags(underlying)["calibrator"]) > stale_seconds:
                found.append(f"{underlying} is {lag:.0f} s behind its quotes")
            if self.is_being_restored(underlying):
                found.append(f"{underlying} has no surface: {RESTORING}")
        try:
            self.store.run(_PROBE, [self.store.key(SharedKey.PROBE)], [])
        except redis.ResponseError as error:
            full = isinstance(error, redis.OutOfMemoryError)
            found.append("Redis is out of memory" if full else f"Redis takes no writes: {error}")
        return found

    def _state(self, underlying: str, *fields: str) -> list[bytes | None]:
        return list(self.store.client.hmget(self.store.keys(underlying)("state"), fields))


def alert_in(entry: Entry) -> dict[str, Any] | None:
    """None for an entry that volfeed did not write."""
    alert = _object_in(entry)
    named = alert and all(isinstance(alert.get(n), str) for n in ("id", "state", "underlying"))
    return alert if named else None


def _is_outdated(summary: dict[str, Any], sequence: bytes | None) -> bool:
    """The sequence always goes to the server's disk, and a summary only now and then."""
    return bool(summary["sequence"] < int(sequence or 0))


def _object_in(entry: Entry) -> dict[str, Any] | None:
    with suppress(KeyError, ValueError, RecursionError):
        found = json.loads(entry.fields[b"json"])
        return found if isinstance(found, dict) else None
    return None


def _made_by(entry: Entry, at: int) -> bool:
    stamp = header_of(entry.fields.get(b"json", b""))
    return stamp is not None and stamp.as_of <= at
