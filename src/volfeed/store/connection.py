"""The connection to Redis, and the reads that several roles share."""

import hashlib
import json
import threading
import time
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from contextlib import suppress
from functools import cache
from typing import Any
from urllib.parse import urlsplit

import redis
from redis.exceptions import NoScriptError

from volfeed.errors import InputError
from volfeed.store.keys import FORMAT, Entry, EntryId, Keys, SharedKey
from volfeed.store.topology import Cluster, connector, greeting
from volfeed.store.writes import EVEN_IF_FULL, UNLOGGED

CONSUMER = "owner"  # each group has one, whichever worker holds the lease

_OLDEST_SERVER = 7
_POLL_SECONDS, _IDLE_POLL_SECONDS = 0.004, 0.25
_WAKE = EVEN_IF_FULL + UNLOGGED + "redis.call('XADD', KEYS[1], 'MAXLEN', 1, '*', 'wake', 1)"

Streams = dict[str, list[Entry]]


class Store:
    """Safe to share between threads. It connects on first use."""

    def __init__(self, url: str, prefix: str) -> None:
        self.url, self.prefix = url, prefix
        self._connect, self._client = connector(url), None
        self._lock = threading.Lock()
        self._clock = 0.0, -1e9  # the server's time, and ours then

    @property
    def client(self) -> Any:
        if self._client is None:
            with self._lock:
                self._client = self._client or self._connect()
        return self._client

    @property
    def address(self) -> str:
        """The URL without its secrets."""
        parts = urlsplit(self.url)
        return f"{parts.scheme}://{parts.netloc.rpartition('@')[2]}{parts.path}"

    def close(self) -> None:
        if self._client is not None:
            self._client.close()

    def check(self, writing: bool = True) -> None:
        """Raise `InputError` unless the server answers, and holds a format that we can read."""
        try:
            server = greeting(self.client)
            if server["mode"] == "sentinel":
                raise redis.RedisError("it is a Sentinel: write redis+sentinel://HOST:PORT/MASTER")
            stored = self.client.get(self.key(SharedKey.FORMAT))
            if writing and stored is None:
                self.client.set(self.key(SharedKey.FORMAT), FORMAT, nx=True)
        except (redis.RedisError, OSError) as error:
            raise InputError(f"cannot use Redis at {self.address}: {error}") from None
        if int(server["version"].split(".")[0]) < _OLDEST_SERVER:
            raise InputError(f"Redis at {self.address} is {server['version']}: it must be 7.0+")
        if stored not in (None, b"%d" % FORMAT):
            raise InputError(
                f"Redis at {self.address} holds format {stored.decode(errors='replace')[:20]}, "
                f"and this release reads format {FORMAT}: upgrade volfeed"
            )

    def eviction_policy(self) -> str | None:
        """None if it evicts nothing, or will not say."""
        with suppress(redis.RedisError):
            found = self.client.info("memory")
            nodes = [found, *(own for own in found.values() if isinstance(own, dict))]
            policies = {str(own["maxmemory_policy"]) for own in nodes if "maxmemory_policy" in own}
            return min(policies - {"noeviction"}, default=None)
        return None

    @property
    def is_cluster(self) -> bool:
        return isinstance(self.client, Cluster)

    def run(self, script: str, keys: Sequence[str], arguments: Iterable[object]) -> Any:
        words = len(keys), *keys, *arguments
        try:
            return self.client.evalsha(_digest(script), *words)
        except NoScriptError:
            return self.client.eval(script, *words)

    def key(self, name: SharedKey, *parts: str) -> str:
        return ":".join((self.prefix, name, *parts))

    def keys(self, underlying: str) -> Keys:
        return Keys(self.prefix, underlying)

    def underlyings(self) -> list[str]:
        return [
            name.decode() for name in self.client.zrange(self.key(SharedKey.UNDERLYINGS), 0, -1)
        ]

    def now(self) -> float:
        """The server's clock in seconds, which all hosts share. It is asked once a second."""
        if (asked := time.monotonic()) > self._clock[1] + 1:
            seconds, microseconds = self.client.time()
            answered = time.monotonic()
            if answered > asked + 0.005:  # too vague a reading to keep
                return float(seconds + microseconds / 1e6)
            self._clock = seconds + microseconds / 1e6, (asked + answered) / 2
        theirs, ours = self._clock
        return theirs + time.monotonic() - ours

    def workers(self, group: str) -> list[str]:
        found = self.client.zrangebyscore(self.key(SharedKey.WORKERS, group), self.now(), "+inf")
        return sorted(name.decode() for name in found)

    def wake_workers(self) -> None:
        """If this fails, they look by themselves within seconds."""
        with suppress(redis.RedisError):
            self.run(_WAKE, [self.key(SharedKey.WAKE)], [])

    def state(self, underlying: str, field: str) -> bytes:
        """Read a field of the underlying's `state` hash. A missing one is empty."""
        return self.client.hget(self.keys(underlying)("state"), field) or b""

    def done(self, underlying: str, group: str) -> EntryId:
        """The last entry that a stage has dealt with."""
        return EntryId.parse(self.state(underlying, f"{group}:done"))

    def fields(self, key: str) -> dict[str, bytes]:
        return {name.decode(): value for name, value in self.client.hgetall(key).items()}

    def json_fields(self, key: str) -> dict[str, Any]:
        return {name: json.loads(text) for name, text in self.fields(key).items()}

    def between(self, key: str, after: EntryId, last: EntryId | None, count: int) -> list[Entry]:
        return _entries(self.client.xrange(key, f"({after}", str(last or "+"), count))

    def newest(self, key: str, count: int, before: EntryId | None = None) -> list[Entry]:
        last = "+" if before is None else f"({before}"
        return _entries(self.client.xrevrange(key, last, count=count))[::-1] if count else []

    def follow(self, after: Mapping[str, EntryId], seconds: float, count: int = 100) -> Streams:
        def read(keys: Collection[str], block: int | None) -> Any:
            return self.client.xread({key: str(after[key]) for key in keys}, count, block)

        return self._await(read, after, seconds)

    def take(self, group: str, streams: Collection[str], seconds: float, count: int) -> Streams:
        """The entries that this group has not yet been given. A lease's `done` acknowledges."""

        def read(keys: Collection[str], block: int | None) -> Any:
            new = dict.fromkeys(keys, ">")
            return self.client.xreadgroup(group, CONSUMER, new, count, block, noack=True)

        return self._await(read, streams, seconds)

    def _await(
        self,
        read: Callable[[Collection[str], int | None], Any],
        keys: Collection[str],
        seconds: float,
    ) -> Streams:
        """On a Cluster one read cannot span underlyings, so their streams are polled in turn."""
        if not keys:
            time.sleep(seconds)
            return {}
        if len(keys) == 1 or not self.is_cluster:
            return _by_stream(read(keys, int(seconds * 1000) or None))
        deadline = time.monotonic() + seconds
        while True:
            started, found = time.monotonic(), Streams()
            for key in keys:
                found |= _by_stream(read([key], None))
            if found or time.monotonic() >= deadline:
                return found
            least = _POLL_SECONDS if seconds <= _IDLE_POLL_SECONDS else _IDLE_POLL_SECONDS
            time.sleep(min(max(least, 4 * (time.monotonic() - started)), seconds))


@cache
def _digest(script: str) -> str:
    return hashlib.sha1(script.encode(), usedforsecurity=False).hexdigest()


def _by_stream(reply: Mapping[bytes, Any] | None) -> Streams:
    return {key.decode(): _entries(entries) for key, entries in (reply or {}).items() if entries}


def _entries(reply: Iterable[tuple[bytes, dict[bytes, bytes] | None]]) -> list[Entry]:
    return [Entry(EntryId.parse(at), fields or {}) for at, fields in reply]
