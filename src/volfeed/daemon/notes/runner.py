"""The valuer's process: one thread holds the lease on all notes, and another values them."""

import os
import sys
import threading
from contextlib import suppress

import redis
import structlog

from volfeed.config.settings import Settings
from volfeed.daemon.notes.valuer import IN_HAND, Valuer
from volfeed.store.connection import Store
from volfeed.store.keys import NOTES
from volfeed.store.lease import Lease
from volfeed.store.published_notes import VALUER
from volfeed.store.workers import WorkerPool

_PAUSE_SECONDS = 0.5
_NICEST = 19

_log = structlog.get_logger()


class ValuerRunner:
    """Of several, one works and the others stand by."""

    def __init__(self, settings: Settings, store: Store, stop: threading.Event) -> None:
        self._settings, self._stop, self._seconds = settings, stop, settings.redis.lease_seconds
        self._pool = WorkerPool(store, VALUER)
        self._lease = Lease(store, NOTES, VALUER, VALUER, self._seconds)
        self._acquisitions = 0

    def replace(self, settings: Settings) -> None:
        """From any thread."""
        self._settings = settings

    def run(self) -> None:
        """Until `stop` is set, through any absence of Redis. It waits for no valuation in hand."""
        work = threading.Thread(target=self._work, daemon=True)
        work.start()
        while work.is_alive() and not self._stop.is_set():
            with suppress(redis.RedisError):  # the stages report it
                self._hold()
            self._stop.wait(self._seconds / 5 if self._lease.held else _PAUSE_SECONDS)
        with suppress(redis.RedisError):
            self._pool.leave()
            if self._stop.is_set():
                self._excuse()
            Lease.extend([self._lease], 0.0)

    def _hold(self) -> None:
        Lease.extend([self._lease], self._seconds)
        if not self._lease.held and self._lease.acquire(self._pool.worker):
            if self._acquisitions:
                self._excuse()
            self._acquisitions += 1
        self._pool.answer(self._seconds)

    def _excuse(self) -> None:
        """The note in hand has not killed this valuer."""
        writes = self._lease.writes()
        writes.command("HDEL", "state", IN_HAND)
        self._lease.commit(writes)

    def _work(self) -> None:
        _take_only_idle_time()
        valuer, acquisitions, settings = None, 0, self._settings
        while not self._stop.is_set():
            valued = None
            try:
                if self._lease.held and self._acquisitions:
                    same = acquisitions == self._acquisitions and settings is self._settings
                    if not (valuer and same):
                        acquisitions, settings = self._acquisitions, self._settings
                        valuer = Valuer(self._lease, settings)
                    valued = valuer.take_turn()
            except redis.RedisError:
                valuer = None
            if not valued:
                self._stop.wait(_PAUSE_SECONDS)


def _take_only_idle_time() -> None:
    """For this thread. Linux wakes others on a core that runs such a thread as on an idle one,
    which no niceness brings about."""
    os.nice(_NICEST)
    if sys.platform == "linux":
        try:
            os.sched_setscheduler(0, os.SCHED_IDLE, os.sched_param(0))
        except OSError as error:
            _log.warning("the valuer may slow the surfaces", cause=f"SCHED_IDLE: {error.strerror}")
