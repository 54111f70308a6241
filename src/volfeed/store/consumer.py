"""The loop of every stage: share out the underlyings, read their streams, and hand on entries."""

import os
import socket
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import NamedTuple, Protocol

import redis
import structlog
from redis import exceptions

from volfeed.store.connection import Store
from volfeed.store.failures import Failures
from volfeed.store.keys import Entry
from volfeed.store.lease import FencedError, Lease
from volfeed.store.workers import WorkerPool
from volfeed.store.writes import Writes

_REVIEW_SECONDS = 0.1
_ENTRIES_AT_ONCE = 500
_REST_AFTER_FAULT = 2.0
_AWAY = (
    exceptions.ConnectionError,
    exceptions.TimeoutError,
    exceptions.ReadOnlyError,
    exceptions.ClusterError,
)

_log = structlog.get_logger()


class Handler(Protocol):
    """One underlying's work in a stage. After any error it is dropped, and recovers from Redis."""

    def take(self, entries: list[Entry]) -> None: ...

    def tick(self) -> None:
        """Called several times a second, whether or not entries came."""

    def close(self) -> None:
        """Called before the lease is given up in good order."""


class Stage(NamedTuple):
    group: str
    stream: str
    open: Callable[[Lease], Handler]
    least_seconds: float = 0.0  # from one helping of entries to the next


def worker_prefix(pid: int) -> str:
    """How the names of this host's process begin."""
    return f"{socket.gethostname()}:{pid}:"


class StageRunner:
    def __init__(
        self, stage: Stage, store: Store, lease_seconds: float, stop: threading.Event
    ) -> None:
        self._stage = self._wanted = stage
        self._store, self._stop, self._lease_seconds = store, stop, lease_seconds
        self._name = worker_prefix(os.getpid()) + uuid.uuid4().hex[:6]
        self._pool = WorkerPool(store, stage.group, self._name)
        self._leases: dict[str, Lease] = {}
        self._handlers: dict[str, Handler] = {}
        self._resting: dict[str, float] = {}
        self._reviewed = 0.0
        self._failures = Failures()

    def replace(self, stage: Stage) -> None:
        """From any thread: save each underlying's state, and open it again with this stage."""
        self._wanted = stage

    def run(self) -> None:
        """Work until `stop` is set, through any absence of Redis."""
        heart = threading.Thread(target=self._beat, daemon=True)
        heart.start()
        away = False
        while not self._stop.is_set():
            try:
                self._turn()
                if away:
                    _log.info("Redis is back", stage=self._stage.group)
                away = False
            except redis.RedisError as error:
                if not (away or self._stop.is_set()):
                    _log.warning("Redis is away", stage=self._stage.group, cause=str(error))
                away = True
                self._leases, self._handlers, self._reviewed = {}, {}, 0.0
                self._stop.wait(0.25)
        heart.join(1.0)
        with suppress(redis.RedisError):
            self._give_up_all()
            self._pool.leave()

    def _turn(self) -> None:
        if self._wanted is not self._stage:
            self._give_up_all()
            self._stage, self._reviewed = self._wanted, 0.0
        if time.monotonic() > self._reviewed + _REVIEW_SECONDS:
            self._share()
            for underlying, handler in list(self._handlers.items()):
                with self._guard(underlying):
                    handler.tick()
            self._reviewed = time.monotonic()
        leases = {c.keys(c.stream): c for c in self._leases.values() if c.held}
        found = self._store.take(self._stage.group, leases, _REVIEW_SECONDS, _ENTRIES_AT_ONCE)
        started = time.monotonic()
        for key, entries in found.items():
            if not self._stop.is_set():
                with self._guard(leases[key].underlying):
                    self._handlers[leases[key].underlying].take(leases[key].admit(entries))
        if found and (rest := started + self._stage.least_seconds - time.monotonic()) > 0:
            self._stop.wait(rest)

    def _share(self) -> None:
        mine = self._pool.share()
        for underlying, lease in list(self._leases.items()):
            if not lease.held:
                self._lose(underlying)
            elif underlying not in mine:
                self._give_up(underlying)
        for underlying in mine:
            if underlying in self._leases or time.monotonic() < self._resting.get(underlying, 0):
                continue
            lease = Lease(
                self._store, underlying, self._stage.stream, self._stage.group, self._lease_seconds
            )
            with self._guard(underlying):
                if lease.acquire(self._name):
                    self._leases[underlying] = lease
                    self._handlers[underlying] = self._stage.open(lease)

    def _give_up_all(self) -> None:
        for underlying in list(self._handlers):
            self._give_up(underlying)

    def _give_up(self, underlying: str) -> None:
        with self._guard(underlying):
            self._handlers[underlying].close()
            self._leases[underlying].release()
        self._drop(underlying)

    def _lose(self, underlying: str) -> None:
        _log.warning("the lease is lost", stage=self._stage.group, underlying=underlying)
        self._drop(underlying)

    def _drop(self, underlying: str) -> None:
        self._leases.pop(underlying, None)
        self._handlers.pop(underlying, None)

    @contextmanager
    def _guard(self, underlying: str) -> Iterator[None]:
        """A fault in one underlying leaves the others working, and its entries are read again."""
        try:
            yield
        except FencedError:
            self._lose(underlying)
        except _AWAY:
            raise
        except Exception as error:
            writes, lease = Writes(self._store.keys(underlying)), self._leases.get(underlying)
            self._failures.note(writes, f"the {self._stage.group}", error)
            if lease:
                with suppress(redis.RedisError):
                    lease.commit(writes)
            self._drop(underlying)
            self._resting[underlying] = time.monotonic() + _REST_AFTER_FAULT

    def _beat(self) -> None:
        """On a thread of its own, so that a slow fit does not cost the leases."""
        while not self._stop.is_set():
            pause = self._lease_seconds / 5
            try:
                self._pool.answer(self._lease_seconds)
                for lease in list(self._leases.values()):
                    lease.renew()
            except redis.RedisError:
                pause = 0.2  # the main loop reports it
            self._stop.wait(pause)
