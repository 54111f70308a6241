"""A stage's live workers, and the underlyings that fall to each."""

import hashlib
import math
from collections.abc import Sequence
from functools import lru_cache

from volfeed.store.connection import Store
from volfeed.store.keys import FORMAT, format_key, registry_key, workers_key
from volfeed.store.writes import EVEN_IF_FULL

# KEYS: the workers' set. ARGV: worker, now, until.
_ANSWER = (
    EVEN_IF_FULL
    + """
redis.call('ZREMRANGEBYSCORE', KEYS[1], 0, ARGV[2])
return redis.call('ZADD', KEYS[1], ARGV[3], ARGV[1])
"""
)


class WorkerPool:
    def __init__(self, store: Store, group: str, worker: str) -> None:
        self._store, self._group, self._worker = store, group, worker
        self._key = workers_key(store.prefix, group)
        self._underlyings: list[str] = []

    def answer(self, seconds: float) -> None:
        """Count as alive for this long."""
        now = self._store.now()
        self._store.run(_ANSWER, [self._key], [self._worker, now, now + seconds])

    def leave(self) -> None:
        self._store.client.zrem(self._key, self._worker)

    def share(self) -> list[str]:
        """This worker's underlyings. If Redis has come back empty, their names are put back."""
        store, names = self._store, self._store.underlyings()
        forgotten = set(self._underlyings).difference(names)
        if forgotten and not store.client.exists(format_key(store.prefix)):
            places = {name: place for place, name in enumerate(self._underlyings)}
            store.client.zadd(registry_key(store.prefix), places)
            store.client.set(format_key(store.prefix), FORMAT, nx=True)
            names = store.underlyings()
        self._underlyings = names
        workers = tuple(sorted({self._worker, *store.workers(self._group)}))
        return assign(tuple(names), workers)[self._worker]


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
