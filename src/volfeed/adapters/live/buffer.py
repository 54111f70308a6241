"""Quotes waiting for Redis. When too many wait, each contract keeps only its newest."""

import threading
from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from itertools import islice
from typing import Any, NamedTuple

from volfeed.market.quotes import Batch, joined, newest_of
from volfeed.numerics.arrays import Records

Record = Mapping[str, Any]

MOST_IN_ORDER, MOST_CONTRACTS = 20_000, 100_000
MOST_PACKED_IN_ORDER, MOST_PACKED_CONTRACTS = 100_000, 500_000
_MOST_PARTS = 5000  # each costs as much memory as a few quotes
_IDENTITY = (
    "underlying", "source", "kind", "expiry", "strike", "premium", "legs", "code", "strikes",
    "expiries",
)  # fmt: skip


class Waiting(NamedTuple):
    withdrawn: bool  # before these records
    records: list[Record]
    faults: Counter[str]  # messages that could not be used, by cause
    shed: Counter[str]  # by underlying
    batches: list[Batch]


class Buffer:
    """Filled by one thread, and emptied by another."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._waiting = Waiting(False, [], Counter(), Counter(), [])
        self._newest: dict[tuple[str, ...], Record] = {}
        self._packed = _Packed()
        self.filled = threading.Event()

    def add(self, record: Record) -> None:
        with self._lock:
            self._waiting.records.append(record)
            if len(self._waiting.records) >= MOST_IN_ORDER:
                self._conflate()
        self.filled.set()

    def add_batch(self, batch: Batch) -> None:
        """Packed quotes, without its structures."""
        with self._lock:
            self._packed.add(batch, self._waiting.shed)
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
            for batch in waiting.batches:
                waiting.shed[batch.underlying] += len(batch)
            self._waiting = waiting._replace(withdrawn=True, records=kept, batches=[])
        self.filled.set()

    def take(self) -> Waiting:
        with self._lock:
            self.filled.clear()
            return self._taken()

    def _taken(self) -> Waiting:
        if self._newest:
            self._conflate()
            self._waiting.records.extend(self._newest.values())
        self._waiting.batches.extend(self._packed.batches(self._waiting.shed))
        waiting, self._newest, self._packed = self._waiting, {}, _Packed()
        self._waiting = Waiting(False, [], Counter(), Counter(), [])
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


class _Packed:
    """Batches are joined where they have the same underlying and sources."""

    def __init__(self) -> None:
        self._groups: dict[tuple[str, tuple[str, ...]], tuple[Batch, list[Records]]] = {}
        self._quotes = self._parts = 0  # since the last conflation
        self._is_conflated = False

    def add(self, batch: Batch, shed: Counter[str]) -> None:
        if not len(batch.records):
            return
        key = batch.underlying, batch.sources
        self._groups.setdefault(key, (batch, []))[1].append(batch.records)
        self._quotes, self._parts = self._quotes + len(batch.records), self._parts + 1
        if self._quotes >= MOST_PACKED_IN_ORDER or self._parts >= _MOST_PARTS:
            self._conflate(shed)

    def batches(self, shed: Counter[str]) -> list[Batch]:
        if self._is_conflated and self._quotes:
            self._conflate(shed)
        groups = self._groups.values()
        return [replace(own, records=joined(parts), structures=()) for own, parts in groups]

    def _conflate(self, shed: Counter[str]) -> None:
        """Past the most contracts, each group loses the same share: those longest unquoted."""
        newest = [newest_of(joined(parts)) for _, parts in self._groups.values()]
        share = min(MOST_PACKED_CONTRACTS / sum(map(len, newest)), 1.0)
        for (batch, parts), own in zip(self._groups.values(), newest, strict=True):
            kept = own[len(own) - int(share * len(own)) :]
            if lost := sum(map(len, parts)) - len(kept):
                shed[batch.underlying] += lost
            parts[:] = [kept]
        self._quotes, self._parts, self._is_conflated = 0, 0, True


def _underlying(record: Record) -> str:
    return str(record.get("underlying")).strip().upper()[:32]
