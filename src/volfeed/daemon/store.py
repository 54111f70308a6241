"""The connection to Redis, and the reads that several roles share."""

from collections.abc import Callable, Iterable, Mapping
from functools import cache
from typing import Any
from urllib.parse import urlsplit

import redis
from redis.backoff import NoBackoff
from redis.retry import Retry

from volfeed.daemon.keys import (
    FORMAT,
    Entry,
    EntryId,
    Keys,
    format_key,
    registry_key,
    workers_key,
)
from volfeed.errors import InputError

_OLDEST_SERVER = 7


class Store:
    """Safe to share between threads."""

    def __init__(self, url: str, prefix: str) -> None:
        self.url, self.prefix = url, prefix
        try:
            # The client's own retries would repeat a write whose reply was lost.
            self.client: Any = redis.Redis.from_url(
                url,
                legacy_responses=False,
                socket_timeout=5,
                socket_connect_timeout=3,
                retry=Retry(NoBackoff(), 0),
            )
        except ValueError as error:
            raise InputError(f"the Redis URL cannot be read: {error}") from None
        self.script: Callable[[str], Any] = cache(self.client.register_script)

    @property
    def address(self) -> str:
        """The URL without its secrets."""
        parts = urlsplit(self.url)
        return f"{parts.scheme}://{parts.netloc.rpartition('@')[2]}{parts.path}"

    def check(self, writing: bool = True) -> None:
        """Raise `InputError` unless the server answers, and holds a format that we can read."""
        try:
            version = str(self.client.info("server")["redis_version"])
            if writing:
                self.client.set(format_key(self.prefix), FORMAT, nx=True)
            stored = self.client.get(format_key(self.prefix))
        except (redis.RedisError, TypeError) as error:
            raise InputError(f"cannot use Redis at {self.address}: {error}") from None
        if int(version.split(".")[0]) < _OLDEST_SERVER:
            raise InputError(f"Redis at {self.address} is {version}: 7.0 or later is needed")
        if stored not in (None, b"%d" % FORMAT):
            raise InputError(
                f"Redis at {self.address} holds format {stored.decode(errors='replace')[:20]}, "
                f"and this release reads format {FORMAT}: upgrade volfeed"
            )

    def keys(self, underlying: str) -> Keys:
        return Keys(self.prefix, underlying)

    def underlyings(self) -> list[str]:
        return [name.decode() for name in self.client.zrange(registry_key(self.prefix), 0, -1)]

    def now(self) -> float:
        """The server's clock in seconds, which is the one that all hosts share."""
        seconds, microseconds = self.client.time()
        return float(seconds + microseconds / 1e6)

    def workers(self, group: str) -> list[str]:
        found = self.client.zrangebyscore(workers_key(self.prefix, group), self.now(), "+inf")
        return sorted(name.decode() for name in found)

    def done(self, underlying: str, group: str) -> EntryId:
        """The last entry that a stage has dealt with."""
        return EntryId.parse(self.client.hget(self.keys(underlying)("state"), f"{group}:done"))

    def fields(self, key: str) -> dict[str, bytes]:
        return {name.decode(): value for name, value in self.client.hgetall(key).items()}

    def between(self, key: str, after: EntryId, last: EntryId | None, count: int) -> list[Entry]:
        return _entries(self.client.xrange(key, f"({after}", str(last or "+"), count))

    def newest(self, key: str, count: int) -> list[Entry]:
        return _entries(self.client.xrevrange(key, count=count))[::-1] if count else []

    def follow(self, after: Mapping[str, EntryId], milliseconds: int) -> dict[str, list[Entry]]:
        positions = {key: str(at) for key, at in after.items()}
        return by_stream(self.client.xread(positions, count=100, block=milliseconds))


def by_stream(reply: Mapping[bytes, Any] | None) -> dict[str, list[Entry]]:
    return {key.decode(): _entries(entries) for key, entries in (reply or {}).items()}


def _entries(reply: Iterable[tuple[bytes, dict[bytes, bytes] | None]]) -> list[Entry]:
    return [Entry(EntryId.parse(at), fields or {}) for at, fields in reply]
