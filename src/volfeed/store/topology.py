"""From a URL to a client: of one server, of a Cluster, or of the master that Sentinels name."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any
from urllib.parse import urlsplit

import redis
from redis.backoff import NoBackoff
from redis.connection import parse_url
from redis.exceptions import RedisClusterException
from redis.retry import Retry
from redis.sentinel import Sentinel

from volfeed.errors import InputError

_SENTINEL = "+sentinel"


class Cluster(redis.RedisCluster):
    def execute_command(self, *args: Any, **kwargs: Any) -> Any:
        with _as_connection_error():
            return super().execute_command(*args, **kwargs)  # type: ignore[no-untyped-call]


def connector(url: str) -> Callable[[], Any]:
    """Check the URL now. Calling the result connects, and may raise `redis.RedisError`."""
    try:
        parts = urlsplit(url)
        login, at, hosts = parts.netloc.rpartition("@")
        scheme, path, query = parts.scheme.removesuffix(_SENTINEL), parts.path, parts.query
        if scheme != parts.scheme:
            master, _, path = path.strip("/").partition("/")
            path = f"/{path}"
        urls = [f"{scheme}://{login}{at}{host}{path}?{query}" for host in hosts.split(",")]
        places = [parse_url(own) for own in urls]  # type: ignore[no-untyped-call]
        if scheme == parts.scheme:
            redis.Redis.from_url(urls[0]).connection_pool.make_connection()
            return partial(_first_to_answer, urls)
        if not master:
            raise ValueError("it must end with the master's name, as in /mymaster")
        client = _through_sentinels(places, master)
        client.connection_pool.make_connection()
        return lambda: client
    except (ValueError, TypeError, redis.RedisError) as error:
        raise InputError(f"the Redis URL cannot be read: {error}") from None


def greeting(client: Any) -> dict[str, Any]:
    """HELLO gives the server's `version` and `mode`, and no ACL can withhold it."""
    target = {"target_nodes": Cluster.DEFAULT_NODE} if isinstance(client, Cluster) else {}
    reply = client.execute_command("HELLO", **target)
    pairs = reply.items() if isinstance(reply, dict) else zip(reply[::2], reply[1::2], strict=True)
    return {name.decode(): value.decode() for name, value in pairs if isinstance(value, bytes)}


def _options(seconds: float = 5.0) -> dict[str, Any]:
    # The client's own retries would repeat a write whose reply was lost.
    return {
        "socket_timeout": seconds,
        "socket_connect_timeout": min(seconds, 3.0),
        "retry": Retry(NoBackoff(), 0),
    }


def _first_to_answer(urls: list[str]) -> Any:
    try:
        client = redis.Redis.from_url(urls[0], legacy_responses=False, **_options())
        if greeting(client)["mode"] != "cluster":
            return client
        client.close()
        with _as_connection_error():
            return Cluster.from_url(urls[0], legacy_responses=False, **_options())
    except (redis.ConnectionError, redis.TimeoutError):
        if len(urls) == 1:
            raise
        return _first_to_answer(urls[1:])


def _through_sentinels(places: list[dict[str, Any]], master: str) -> Any:
    given = {name: value for name, value in places[0].items() if name not in ("host", "port")}
    if given.pop("connection_class", None):
        given["ssl"] = True
    theirs = {name: value for name, value in given.items() if name.startswith("ssl")}
    theirs |= {name: given.pop(f"sentinel_{name}", None) for name in ("username", "password")}
    sentinels = [(place.get("host", "localhost"), place.get("port", 26379)) for place in places]
    group = Sentinel(sentinels, sentinel_kwargs=theirs | _options(1.0))
    return group.master_for(master, legacy_responses=False, **_options() | given)


@contextmanager
def _as_connection_error() -> Iterator[None]:
    """The library's errors for a Cluster that is away are not among its `RedisError`s."""
    try:
        yield
    except RedisClusterException as error:
        raise redis.ConnectionError(str(error)) from None
