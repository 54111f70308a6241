"""Asking the chains' process. The first request starts it, and it is stopped when none has come."""

import json
import os
import subprocess
import sys
import threading
import time
import uuid
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import redis
import structlog

from volfeed.config.settings import Settings
from volfeed.errors import InputError, VolfeedError
from volfeed.store.published import Published

LEAST_SECONDS = 0.5  # from one look at a chain to the next, in a stream

_IDLE_SECONDS = 120.0
_LONGEST_SECONDS = 300.0  # for one answer: the first may have to compile its kernels
_SHARED_SECONDS = 10.0  # for which an answer is kept, for those who were waiting with it

_log = structlog.get_logger()


class NoChainError(VolfeedError):
    """There is no surface. The message says why."""


class ChainFailedError(VolfeedError):
    """No fault of the request."""


# How an error of the process crosses the pipe: the key of its message in the answer.
FAULTS: dict[str, type[Exception]] = {
    "missing": NoChainError,
    "refused": InputError,
    "away": redis.RedisError,
    "failed": ChainFailedError,
}


class Reply(NamedTuple):
    header: dict[str, Any]
    parts: list[bytes]
    checked_at: float
    full: bool


class Chains:
    """Any thread may ask, and waits its turn."""

    def __init__(self, settings: Settings, published: Published) -> None:
        self._published, self._lock = published, threading.Lock()
        terms = settings.model_dump(mode="json", exclude_unset=True, include={"underlyings"})
        terms["redis"] = {"prefix": settings.redis.prefix}
        self._order = {"settings": terms, "url": published.store.url}
        self._process: subprocess.Popen[bytes] | None = None
        self._shared: dict[tuple[str, ...], Reply] = {}
        self._asked_at, self._closed = 0.0, False

    def table(self, underlying: str, form: str, expiries: list[str]) -> Reply:
        """In one part, as `json`, `csv` or `arrow`, or for the `page`."""
        asked_at, key = self._admit(underlying), (underlying, form, *expiries)
        with self._lock:
            if not (key in self._shared and self._shared[key].checked_at >= asked_at):
                reply = self._ask(underlying, form, asked_at, expiries=expiries)
                for other, own in [*self._shared.items()]:
                    if other[0] == underlying and own.checked_at != reply.checked_at:
                        del self._shared[other]
                self._shared[key] = reply
            return self._shared[key]

    def changes(
        self, underlying: str, expiries: list[str], reader: str, move: float | None
    ) -> Reply:
        """The rows that have moved since this reader's last, as lists in JSON."""
        asked_at = self._admit(underlying)
        with self._lock:
            return self._ask(
                underlying, "changes", asked_at, expiries=expiries, reader=reader, move=move
            )

    def tidy(self) -> None:
        """Call it now and then."""
        if self._process and self._lock.acquire(blocking=False):
            idle = time.monotonic() - self._asked_at
            self._shared = self._shared if idle < _SHARED_SECONDS else {}
            if idle > _IDLE_SECONDS:
                self._stop()
            self._lock.release()
        elif self._process and time.monotonic() > self._asked_at + _LONGEST_SECONDS:
            self._process.kill()

    def close(self) -> None:
        self._closed = True
        if process := self._process:
            process.kill()
        with self._lock:
            self._stop()

    def _admit(self, underlying: str) -> float:
        """No process is started for a name that has no surface."""
        if not self._published.summary(underlying):
            raise NoChainError(self._published.why_unfitted(underlying))
        return time.monotonic()

    def _ask(self, underlying: str, form: str, asked_at: float, **more: Any) -> Reply:
        self._asked_at = time.monotonic()
        request = {"underlying": underlying, "form": form, "asked_at": asked_at} | more
        try:
            answer, parts = self._exchange(request)
        except (OSError, ValueError):
            self._stop()
            answer, parts = {"failed": "its process has ended"}, []
        if "failed" in answer and not self._closed:
            _log.error("a chain failed", underlying=underlying, cause=answer["failed"])
        for name, kind in FAULTS.items():
            if name in answer:
                raise kind(answer[name])
        return Reply(answer["header"], parts, answer["checked_at"], answer.get("full", True))

    def _exchange(self, request: dict[str, Any]) -> tuple[dict[str, Any], list[bytes]]:
        lines = [request]
        if self._closed:
            raise OSError
        if not (self._process and self._process.poll() is None):
            self._stop()
            self._process, lines = _started(), [self._order, request]
        source, sink = self._process.stdout, self._process.stdin
        assert source is not None
        assert sink is not None
        sink.write("".join(json.dumps(line) + "\n" for line in lines).encode())
        sink.flush()
        answer = json.loads(source.readline())
        parts = [source.read(size) for size in answer["sizes"]]
        if [*map(len, parts)] != answer["sizes"]:
            raise OSError
        return answer, parts

    def _stop(self) -> None:
        if process := self._process:
            self._process = None
            with suppress(OSError), process:
                process.kill()


class ChainStream:
    """One reader's messages about one chain: all of it at first, and then what has moved."""

    def __init__(
        self, chains: Chains, underlying: str, move: float | None, expiries: Sequence[str] = ()
    ) -> None:
        self._changes = partial(chains.changes, underlying, [*expiries], uuid.uuid4().hex, move)
        self._header: dict[str, Any] = {}

    def next_messages(self) -> list[bytes]:
        """There is one with no rows when only the status has changed, as when Redis is lost."""
        try:
            reply = self._changes()
        except (NoChainError, ChainFailedError, redis.RedisError):
            reply = Reply(self._header and self._header | {"status": "stale"}, [], 0.0, False)
        news, self._header = reply.header.get("status") != self._header.get("status"), reply.header
        parts, messages = reply.parts or [b"[]"] * (news or reply.full), []
        for place, rows in enumerate(parts):
            flags = {"reset": reply.full and not place, "more": place + 1 < len(parts)}
            head = json.dumps(reply.header | flags, separators=(",", ":"))[:-1]
            messages.append(b'%s,"rows":%s}' % (head.encode(), rows))
        return messages


def _started() -> "subprocess.Popen[bytes]":
    """In a group of its own, so that Ctrl-C reaches only the daemon. In a new session, Linux
    would give it a fair share of the processors whatever its niceness."""
    command = [sys.executable, "-P", "-m", "volfeed.publishing.chains.worker"]
    pipe, variables = subprocess.PIPE, os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    return subprocess.Popen(command, stdin=pipe, stdout=pipe, env=variables, process_group=0)
