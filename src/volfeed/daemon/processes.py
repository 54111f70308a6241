"""The daemon's worker processes: started, started again when they die, and stopped."""

import json
import os
import signal
import subprocess
import sys
import time
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import structlog

from volfeed.config.settings import Settings
from volfeed.store.published import STAGES
from volfeed.store.published_notes import VALUER

ROLES = ("adapters", *STAGES, "publisher", "recorder")

_ONE_THREAD = dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"), "1")
_LONGEST_PAUSE, _HEALTHY_SECONDS, _STOP_SECONDS = 10.0, 30.0, 7.0

_log = structlog.get_logger()


class Worker:
    """Without a `url` it gets ready, and waits for `connect`. In the `background` it yields CPU."""

    def __init__(
        self, role: str, settings: Settings, url: str | None, background: bool = False
    ) -> None:
        self.role, self._background = role, background
        self.deaths = 0
        self.failures = 0  # deaths in a row
        self._url, self._settings = url, settings
        self._restart_at: float | None = None
        self._process: subprocess.Popen[bytes]
        self._start()

    @property
    def running(self) -> bool:
        return self._process.poll() is None

    @property
    def pid(self) -> int:
        return self._process.pid

    def connect(self, url: str) -> None:
        self._url = url
        self._send_orders()

    def reload(self, settings: Settings) -> None:
        self._settings = settings
        self._send_orders()

    def supervise(self) -> None:
        now = time.monotonic()
        if self.running:
            return
        if self._restart_at is None:
            self.deaths += 1
            self.failures = 1 + self.failures * (now - self._started < _HEALTHY_SECONDS)
            self._restart_at = now + min(0.25 * 2 ** min(self.failures - 1, 8), _LONGEST_PAUSE)
            _log.error("a worker died", role=self.role, status=self._process.returncode)
        elif now >= self._restart_at:
            self.dismiss()
            self._start()

    def dismiss(self) -> None:
        """Ask it to save its state and go."""
        assert self._process.stdin is not None
        with suppress(OSError):
            self._process.stdin.close()

    def wait(self) -> None:
        try:
            self._process.wait(_STOP_SECONDS)
        except subprocess.TimeoutExpired:
            self._process.kill()
            self._process.wait()

    def _start(self) -> None:
        self._started, self._restart_at = time.monotonic(), None
        # It inherits the mask, and so never hears these: the daemon stops it, in the right order.
        mask = signal.pthread_sigmask(
            signal.SIG_BLOCK, (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)
        )
        try:
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-m", "volfeed.daemon.worker", self.role],
                stdin=subprocess.PIPE,
                stdout=subprocess.DEVNULL,
                env=os.environ | _ONE_THREAD,
            )
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, mask)
        self._send_orders()

    def _send_orders(self) -> None:
        """The URL's secrets go through the pipe, where other users cannot see them."""
        secret: Any = dict.fromkeys(("receivers", "sources", "mqtt_out", "http"), True)
        left_out = secret | {"redis": {"url"}} | ({} if self.role == VALUER else {"notes": True})
        table = self._settings.model_dump(mode="json", exclude_unset=True, exclude=left_out)
        if self._settings.redis.url:  # which tells it that the server is not the embedded one
            table.setdefault("redis", {})["url"] = self._settings.redis.url.get_secret_value()
        order = {"settings": table, "url": self._url, "background": self._background}
        assert self._process.stdin is not None
        with suppress(OSError, ValueError):  # it has died already, which `supervise` will see
            self._process.stdin.write(json.dumps(order).encode() + b"\n")
            self._process.stdin.flush()


@contextmanager
def head_start(settings: Settings, roles: Collection[str]) -> Iterator[list[Worker]]:
    """The calibrator, which is the slowest to start, loads while the daemon itself does."""
    workers = [Worker("calibrator", settings, None)] if "calibrator" in roles else []
    try:
        yield workers
    finally:
        for worker in workers:
            worker.dismiss()
            worker.wait()
