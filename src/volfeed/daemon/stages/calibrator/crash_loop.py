"""Counting the worker's deaths in Redis, so that what kills it can be set aside in the end."""

from collections.abc import Generator, Iterator
from contextlib import contextmanager, suppress

import redis

from volfeed.store.keys import Entry
from volfeed.store.lease import Lease

_MOST_DEATHS = 3


class CrashLoop:
    def __init__(self, lease: Lease) -> None:
        self._lease, self._survived = lease, False

    def batches(self, entries: list[Entry]) -> Generator[tuple[list[Entry], bool], None, None]:
        """The entries to take, each batch with whether it is known to kill the worker.

        Only the first take after a start is counted. Before the last try, they go one at a time,
        so that none shares the blame of another.
        """
        if self._survived:
            yield entries, False
            return
        singly = self._deaths("take") >= _MOST_DEATHS - 1
        for batch in [[entry] for entry in entries] if singly else [entries]:
            with self.attempt("take") as fatal:
                yield batch, fatal
        self._survived = True

    @contextmanager
    def attempt(self, step: str) -> Iterator[bool]:
        """Yield whether the step is known to kill the worker. An exception is no death."""
        lease, field, deaths = self._lease, f"attempts:{step}", self._deaths(step)
        writes = lease.writes()
        writes.note(**{field: deaths + 1})
        lease.commit(writes)
        try:
            yield deaths >= _MOST_DEATHS
        finally:
            writes = lease.writes()
            writes.command("HDEL", "state", field)
            with suppress(redis.RedisError):  # which the next commit meets too
                lease.commit(writes)

    def _deaths(self, step: str) -> int:
        return int(self._lease.store.state(self._lease.underlying, f"attempts:{step}") or 0)
