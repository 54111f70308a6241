"""What the calibrator's parts share: the transaction in hand, the settings and the guards."""

import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager

import redis
import structlog

from volfeed.config.settings import Settings
from volfeed.daemon.stages.calibrator.watchdog import Watchdog
from volfeed.store.failures import Failures
from volfeed.store.keys import Entry, EntryId
from volfeed.store.lease import Lease


class Context:
    def __init__(
        self, lease: Lease, settings: Settings, watchdog: Watchdog, stop: threading.Event
    ) -> None:
        self.lease, self.underlying, self.store = lease, lease.underlying, lease.store
        self.settings, self.stop = settings, stop
        self.log = structlog.get_logger().bind(underlying=lease.underlying)
        self.stored = lease.store.fields(lease.keys("state"))  # as the last holder left it
        # What the next commit writes and acknowledges, all or nothing.
        self.writes, self.taken = lease.writes(), list[Entry]()
        self._watchdog, self._failures = watchdog, Failures()

    @property
    def position(self) -> EntryId:
        """The last entry that has been dealt with."""
        return self.taken[-1].id if self.taken else self.lease.done

    def commit(self) -> None:
        self.lease.commit(self.writes, self.taken)
        self.writes, self.taken = self.lease.writes(), []

    def time_limit(self) -> AbstractContextManager[None]:
        return self._watchdog.limit(self.settings.fit_timeout_seconds)

    def fail(self, part: str, error: BaseException | str) -> None:
        self._failures.note(self.writes, part, error)

    @contextmanager
    def contained(self, part: str) -> Iterator[None]:
        """An error in this part is reported, and the quotes and surfaces go on without it."""
        try:
            yield
        except redis.RedisError:
            raise
        except Exception as error:
            self.fail(part, error)
