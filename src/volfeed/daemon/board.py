"""What has been published, as it stands now."""

import json
from typing import Any

from volfeed.daemon.keys import sources_key
from volfeed.daemon.store import Store

STAGES = ("filter", "calibrator", "annealer")
STATUSES = ("live", "stale", "degraded")
SOURCE_STATES = ("live", "delayed", "idle", "connecting", "troubled", "down")  # three are ready

_FORGOTTEN_SECONDS = 120


class Board:
    """It marks an old surface stale itself, since a calibrator that has died cannot."""

    def __init__(self, store: Store, stale_seconds: float) -> None:
        self.store, self._stale_seconds = store, stale_seconds

    def summary(self, underlying: str) -> dict[str, Any] | None:
        key = self.store.keys(underlying)("state")
        text, fitted_at = self.store.client.hmget(key, "summary", "fitted_at")
        if text is None:
            return None
        summary: dict[str, Any] = json.loads(text)
        summary["age_seconds"] = round(max(self.store.now() - float(fitted_at), 0.0), 3)
        if summary["age_seconds"] > self._stale_seconds:
            summary["status"] = "stale"
        return summary

    def summaries(self) -> list[dict[str, Any]]:
        return [found for name in sorted(self.store.underlyings()) if (found := self.summary(name))]

    def document(self, underlying: str) -> bytes | None:
        summary = self.summary(underlying)
        text: bytes | None = self.store.client.get(self.store.keys(underlying)("latest"))
        if text and summary and summary["age_seconds"] > self._stale_seconds:
            return json.dumps(json.loads(text) | {"status": "stale"}).encode()
        return text

    def alerts(self) -> list[dict[str, Any]]:
        """The open alerts, oldest first."""
        stored = (self.store.keys(name)("open_alerts") for name in self.store.underlyings())
        alerts = [json.loads(text) for key in stored for text in self.store.fields(key).values()]
        return sorted(alerts, key=lambda alert: (alert["since"], alert["id"]))

    def sources(self) -> dict[str, dict[str, Any]]:
        """Each live source's state. One whose daemon was killed shows as down for a while."""
        now, found = self.store.now(), {}
        for name, text in sorted(self.store.fields(sources_key(self.store.prefix)).items()):
            status = json.loads(text)
            if (age := now - status.pop("at")) < _FORGOTTEN_SECONDS:
                found[name] = status | (
                    {"state": "down", "cause": "it is gone"} if age > 10 else {}
                )
        return found

    def why_unfitted(self, underlying: str) -> str:
        fault = self.store.client.hget(self.store.keys(underlying)("state"), "fault")
        return str(fault.decode()) if fault else "no quotes have been fitted"

    def counts(self, underlying: str) -> dict[str, float]:
        """The `metrics` hash."""
        found = self.store.fields(self.store.keys(underlying)("metrics"))
        return {field: float(value) for field, value in found.items()}

    def lags(self, underlying: str) -> dict[str, float]:
        """Seconds that the oldest waiting quote has waited, by stage."""
        keys, now, lags = self.store.keys(underlying), self.store.now(), {}
        for stage in ("filter", "calibrator"):
            done = self.store.done(underlying, stage)
            waiting = self.store.between(keys("raw"), done, None, 1)
            lags[stage] = max(now - waiting[0].id.milliseconds / 1000, 0.0) if waiting else 0.0
        return lags

    def obstacles(self) -> list[str]:
        """Whatever would keep a new quote from becoming a surface in time."""
        found = [f"no {stage} is running" for stage in STAGES[:2] if not self.store.workers(stage)]
        for name, source in self.sources().items():
            if source["state"] not in SOURCE_STATES[:3]:
                found.append(
                    f"the source {name} is {source['state']}: {source['cause']}".strip(": ")
                )
        for underlying in self.store.underlyings():
            if (lag := self.lags(underlying)["calibrator"]) > self._stale_seconds:
                found.append(f"{underlying} is {lag:.0f} s behind its quotes")
        return found
