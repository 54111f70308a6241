"""Quote records waiting for Redis. When too many wait, each contract keeps only its newest."""

import threading
from collections import Counter
from collections.abc import Mapping
from itertools import islice
from typing import Any, NamedTuple

Record = Mapping[str, Any]

MOST_IN_ORDER, MOST_CONTRACTS = 20_000, 100_000
_IDENTITY = (
    "underlying", "source", "kind", "expiry", "strike", "premium", "legs", "code", "strikes",
    "expiries",
)  # fmt: skip


class Waiting(NamedTuple):
    withdrawn: bool  # before these records
    records: list[Record]
    faults: Counter[str]  # messages that could not be used, by cause
    shed: Counter[str]  # by underlying


class Buffer:
    """Filled by one thread, and emptied by another."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._waiting = Waiting(False, [], Counter(), Counter())
        self._newest: dict[tuple[str, ...], Record] = {}
        self.filled = threading.Event()

    def add(self, record: Record) -> None:
        with self._lock:
            self._waiting.records.append(record)
            if len(self._waiting.records) >= MOST_IN_ORDER:
                self._conflate()
        self.filled.set()

    def add_fault(self, cause: str) -> None:
        with self._lock:
            faults = self._waiting.faults
            faults[cause if len(faults) < 20 else "other causes"] += 1

    def withdraw(self) -> None:
        """What waits is no longer live either. Structures have their own time to live."""
        with self._lock:
            waiting = self._taken()
            kept = [record for record in waiting.records if record.get("kind") == "structure"]
            gone = (record for record in waiting.records if record.get("kind") != "structure")
            waiting.shed.update(map(_underlying, gone))
            self._waiting = waiting._replace(withdrawn=True, records=kept)
        self.filled.set()

    def take(self) -> Waiting:
        with self._lock:
            self.filled.clear()
            return self._taken()

    def _taken(self) -> Waiting:
        if self._newest:
            self._conflate()
            self._waiting.records.extend(self._newest.values())
        waiting, self._newest = self._waiting, {}
        self._waiting = Waiting(False, [], Counter(), Counter())
        return waiting

    def _conflate(self) -> None:
        newest, shed = self._newest, self._waiting.shed
        for record in self._waiting.records:
            key = tuple(str(record.get(name)) for name in _IDENTITY)
            if newest.pop(key, None) is not None:
                shed[_underlying(record)] += 1
            newest[key] = record
        self._waiting.records.clear()
        for key in list(islice(newest, max(len(newest) - MOST_CONTRACTS, 0))):
            shed[_underlying(newest.pop(key))] += 1


def _underlying(record: Record) -> str:
    return str(record.get("underlying")).strip().upper()[:32]
