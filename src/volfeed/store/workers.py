"""A stage's live workers, and the underlyings that fall to each."""

import hashlib
import math
import os
import socket
import time
import uuid
from collections.abc import Sequence
from functools import lru_cache

from volfeed.store.connection import Store
from volfeed.store.forgetting import forgotten
from volfeed.store.keys import FORMAT, SharedKey
from volfeed.store.writes import EVEN_IF_FULL, UNLOGGED

_FORMAT_SECONDS = 10.0

# KEYS: the workers' set. ARGV: worker, now, seconds. One that has far too long to live answered
# before the clock stepped back.
_ANSWER = (
    EVEN_IF_FULL
    + UNLOGGED
    + """
redis.call('ZREMRANGEBYSCORE', KEYS[1], 0, ARGV[2])
redis.call('ZREMRANGEBYSCORE', KEYS[1], ARGV[2] + 10 * ARGV[3], '+inf')
return redis.call('ZADD', KEYS[1], ARGV[2] + ARGV[3], ARGV[1])
"""
)


def worker_prefix(pid: int) -> str:
    """How the names of this host's process begin."""
    return f"{socket.gethostname()}:{pid}:"


class WorkerPool:
    def __init__(self, store: Store, group: str) -> None:
        self._store, self._group = store, group
        self.worker = worker_prefix(os.getpid()) + uuid.uuid4().hex[:6]  # this one's name
        self._key = store.key(SharedKey.WORKERS, group)
        self.underlyings: list[str] = []  # of all the workers
        self.alone, self._format_due = True, 0.0

    def answer(self, seconds: float) -> None:
        """Count as alive for this long."""
        if self._store.run(_ANSWER, [self._key], [self.worker, self._store.now(), seconds]):
            self._store.wake_workers()

    def leave(self) -> None:
        self._store.client.zrem(self._key, self.worker)
        self._store.wake_workers()

    def share(self) -> list[str]:
        """This worker's underlyings. Names that Redis has lost are put back."""
        store, names = self._store, self._store.underlyings()
        missing = set(self.underlyings).difference(names)
        if missing and (lost := missing.difference(forgotten(store))):
            places = {name: place for place, name in enumerate(self.underlyings) if name in lost}
            store.client.zadd(store.key(SharedKey.UNDERLYINGS), places)
            names = store.underlyings()
        if missing or time.monotonic() > self._format_due:
            self._format_due = time.monotonic() + _FORMAT_SECONDS
            if not store.client.exists(store.key(SharedKey.FORMAT)):
                store.client.set(store.key(SharedKey.FORMAT), FORMAT, nx=True)
        workers = tuple(sorted({self.worker, *store.workers(self._group)}))
        self.underlyings, self.alone = names, len(workers) == 1
        return assign(tuple(names), workers)[self.worker]


@lru_cache(16)
def assign(underlyings: Sequence[str], workers: Sequence[str]) -> dict[str, list[str]]:
    """Every worker works out the same shares. They are even, and few move as workers come and go.

    Each underlying goes to the worker with which it hashes highest, among those that have room.
    """
    hands: dict[str, list[str]] = {worker: [] for worker in workers}
    most = math.ceil(len(underlyings) / len(workers))
    for name in underlyings:
        free = (worker for worker in workers if len(hands[worker]) < most)
        _, chosen = max((hashlib.sha256(f"{name}|{w}".encode()).digest(), w) for w in free)
        hands[chosen].append(name)
    return hands
