"""The loop of every stage: share out the underlyings, read their streams, and hand on entries."""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import NamedTuple, Protocol

import redis
import structlog
from redis import exceptions

from volfeed.store.connection import Store, Streams
from volfeed.store.failures import Failures
from volfeed.store.forgetting import erase, forgotten
from volfeed.store.keys import Entry, EntryId, SharedKey
from volfeed.store.lease import FencedError, Lease
from volfeed.store.workers import WorkerPool
from volfeed.store.writes import Writes

_REVIEW_SECONDS = 0.1
_ACTIVE_SECONDS = 5.0  # after the last entry or change, when a worker turns idle
_IDLE_SECONDS, _STANDBY_SECONDS = 3.0, 0.3  # between its reviews then: alone, and among others
_NO_STREAM, _DISK_FULL = ("NOGROUP", "UNBLOCKED"), "MISCONF"  # how those errors begin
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

    def tick(self) -> float | None:
        """Called every few seconds at least. It may return the seconds in which it is next due."""
        return None

    def close(self) -> None:
        """Called before the lease is given up in good order."""
        return


class Stage(NamedTuple):
    group: str
    stream: str
    open: Callable[[Lease], Handler]
    least_seconds: float = 0.0  # from one helping of entries to the next
    forget: Callable[[str], object] = lambda _: None  # told of an underlying that is forgotten


class StageRunner:
    def __init__(
        self, stage: Stage, store: Store, lease_seconds: float, stop: threading.Event
    ) -> None:
        self._stage = self._wanted = stage
        self._store, self._stop, self._lease_seconds = store, stop, lease_seconds
        self._pool = WorkerPool(store, stage.group)
        self._leases: dict[str, Lease] = {}
        self._handlers: dict[str, Handler] = {}
        self._resting: dict[str, float] = {}
        self._reviewed, self._active_until = 0.0, time.monotonic() + _ACTIVE_SECONDS
        self._pause, self._woken = _REVIEW_SECONDS, EntryId()
        self._failures = Failures()

    def replace(self, stage: Stage) -> None:
        """From any thread: save each underlying's state, and open it again with this stage."""
        self._wanted = stage
        self._store.wake_workers()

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
                self._woken = EntryId()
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
            self._review()
        leases = {c.keys(c.stream): c for c in self._leases.values() if c.held}
        if self._idle:
            self._doze(leases)
            return
        found = self._take(leases)
        started = time.monotonic()
        self._active_until = started + _ACTIVE_SECONDS if found else self._active_until
        for key, entries in found.items():
            if not self._stop.is_set():
                with self._guard(leases[key].underlying):
                    self._handlers[leases[key].underlying].take(leases[key].admit(entries))
        if found and (rest := started + self._stage.least_seconds - time.monotonic()) > 0:
            self._stop.wait(rest)

    @property
    def _idle(self) -> bool:
        return time.monotonic() > self._active_until

    def _review(self) -> None:
        self._share()
        self._pause = _IDLE_SECONDS if self._pool.alone else _STANDBY_SECONDS
        for underlying, handler in list(self._handlers.items()):
            with self._guard(underlying):
                if (due := handler.tick()) is not None:
                    self._pause = min(self._pause, max(due, _REVIEW_SECONDS))
        self._reviewed = time.monotonic()

    def _doze(self, leases: dict[str, Lease]) -> None:
        """Until an entry comes, a handler is due, or someone wakes the workers."""
        wake = self._store.key(SharedKey.WAKE)
        after = {key: lease.read for key, lease in leases.items()} | {wake: self._woken}
        if found := self._store.follow(after, self._pause, 1):
            self._woken = found[wake][-1].id if wake in found else self._woken
            self._active_until = time.monotonic() + _ACTIVE_SECONDS

    def _take(self, leases: dict[str, Lease]) -> Streams:
        """The loss of one underlying's stream fails the read of all."""
        try:
            return self._store.take(self._stage.group, leases, _REVIEW_SECONDS, _ENTRIES_AT_ONCE)
        except redis.ResponseError as error:
            if not str(error).startswith(_NO_STREAM):
                raise
        for lease in leases.values():
            with self._guard(lease.underlying):
                lease.read_from()
        return {}

    def _share(self) -> None:
        mine = self._pool.share()
        for underlying, lease in list(self._leases.items()):
            if underlying not in self._pool.underlyings:
                self._forget(underlying)
            elif not lease.held:
                self._lose(underlying)
            elif underlying not in mine:
                self._give_up(underlying)
        if len(self._leases) < len(mine):
            self._active_until = time.monotonic() + _ACTIVE_SECONDS
        self._resting = {name: at for name, at in self._resting.items() if at > time.monotonic()}
        for underlying in mine:
            if underlying in self._leases or underlying in self._resting:
                continue
            lease = Lease(
                self._store, underlying, self._stage.stream, self._stage.group, self._lease_seconds
            )
            with self._guard(underlying):
                if lease.acquire(self._pool.worker):
                    self._leases[underlying] = lease
                    self._handlers[underlying] = self._stage.open(lease)

    def _give_up_all(self) -> None:
        for underlying in list(self._handlers):
            self._give_up(underlying)

    def _give_up(self, underlying: str) -> None:
        with self._guard(underlying):
            self._handlers[underlying].close()
            Lease.extend([self._leases[underlying]], 0.0)
        self._drop(underlying)

    def _lose(self, underlying: str) -> None:
        if forgotten(self._store).get(underlying, 0.0) > self._leases[underlying].acquired_at:
            self._forget(underlying)
            return
        _log.warning("the lease is lost", stage=self._stage.group, underlying=underlying)
        self._drop(underlying)

    def _forget(self, underlying: str) -> None:
        """A lease that still holds was taken just after the rest was erased."""
        Lease.extend([lease := self._leases[underlying]], self._lease_seconds)
        if lease.held:
            erase(self._store, underlying)
        self._drop(underlying)
        self._stage.forget(underlying)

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
        except Exception as error:
            if isinstance(error, _AWAY) or str(error).startswith(_DISK_FULL):
                raise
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
            pause = self._lease_seconds / (3 if self._idle else 5)
            try:
                Lease.extend([*self._leases.copy().values()], self._lease_seconds)
                self._pool.answer(self._lease_seconds)
            except redis.RedisError:
                pause = 0.2  # the main loop reports it
            self._stop.wait(pause)
        self._store.wake_workers()  # and so this one
