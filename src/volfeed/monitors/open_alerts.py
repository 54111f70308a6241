"""One underlying's open alerts, and the changes to them that are yet to be published."""

import hashlib
from collections.abc import Mapping
from typing import Any

from volfeed.market.alert_rules import RULES, resolved
from volfeed.market.instants import to_iso

Alert = dict[str, Any]

_TYPES = {rule: kind for kind, rules in RULES.items() for rule in rules}


class OpenAlerts:
    """A key names a condition. An id names one spell of it, and is the same on every replay."""

    def __init__(self, underlying: str) -> None:
        self.underlying = underlying
        self.open: dict[str, Alert] = {}
        self._changes: list[tuple[str, Alert]] = []

    def fire(
        self, key: str, rule: str, since: int, message: str, evidence: Mapping[str, Any]
    ) -> None:
        """Does nothing if the alert is open already."""
        if key in self.open:
            return
        self.open[key] = {
            "schema": 1,
            "id": hashlib.sha256(f"{self.underlying}|{key}|{since}".encode()).hexdigest()[:16],
            "type": _TYPES[rule],
            "rule": rule,
            "state": "firing",
            "underlying": self.underlying,
            "since": to_iso(since),
            "message": f"{self.underlying} {message}",
            **evidence,
        }
        self._changes.append((key, self.open[key]))

    def resolve(self, key: str, now: int, **evidence: Any) -> None:
        """Does nothing unless the alert is open."""
        if alert := self.open.pop(key, None):
            self._changes.append((key, resolved(alert, now) | evidence))

    def resolve_all(self, now: int) -> None:
        for key in list(self.open):
            self.resolve(key, now)

    def drain(self) -> list[tuple[str, Alert]]:
        changes, self._changes = self._changes, []
        return changes
