"""Each source's state, which outlives the daemon that runs it."""

import json
import time
from collections.abc import Collection
from contextlib import suppress
from typing import Any

import redis

from volfeed.store.connection import Store
from volfeed.store.keys import SharedKey
from volfeed.store.writes import EVEN_IF_FULL, UNLOGGED

STATES = ("live", "delayed", "idle", "connecting", "troubled", "down")
READY = STATES[:3]
GONE_SECONDS = 10.0

_REPORT_SECONDS = 1.0
_SET = "redis.call('HSET', KEYS[1], ARGV[1], ARGV[2])"


class SourceReporter:
    """`configured` names all the sources of this daemon."""

    def __init__(self, store: Store, name: str, configured: Collection[str]) -> None:
        self._store, self._name, self._configured = store, name, configured
        self._key = store.key(SharedKey.SOURCES)
        self._beside: set[str] = set()  # other daemons' sources, seen alive with this one
        self._told: dict[str, Any] = {}
        self._logged: object = None
        self._due = 0.0

    def report(self, status: dict[str, Any], silent_seconds: float = 0.0) -> None:
        """Its `state`, `cause` and `events`. Only news goes to the server's disk."""
        if status == self._told and time.monotonic() < self._due:
            return
        self._due = time.monotonic() + _REPORT_SECONDS
        with suppress(redis.RedisError):
            store, stored = self._store, self._store.json_fields(self._key)
            others = (name for name, own in stored.items() if not _is_gone(own, store.now()))
            self._beside.update(name for name in others if name not in self._configured)
            news = status["state"], sorted(self._beside)
            more = {"silent_seconds": silent_seconds, "at": store.now(), "beside": news[1]}
            script = EVEN_IF_FULL + UNLOGGED * (news == self._logged) + _SET
            store.run(script, [self._key], [self._name, json.dumps(status | more)])
            self._told, self._logged = status, news

    def leave(self) -> None:
        """It was stopped on purpose."""
        with suppress(redis.RedisError):
            self._store.client.hdel(self._key, self._name)


def source_states(store: Store) -> dict[str, dict[str, Any]]:
    """One whose daemon has died is down until it is back, or is dropped."""
    now, found = store.now(), {}
    for name, own in sorted(store.json_fields(store.key(SharedKey.SOURCES)).items()):
        found[name] = {
            field: own[field] for field in ("state", "cause", "silent_seconds", "events")
        }
        if _is_gone(own, now):
            silence = round(own["silent_seconds"] + max(now - own["at"], 0.0), 1)
            found[name] |= {"state": "down", "cause": "it is gone", "silent_seconds": silence}
    return found


def gone_sources(store: Store, configured: Collection[str] = ()) -> list[str]:
    """Those whose daemon has died, and which a daemon with these sources does not run.

    One that used to run on another daemon, beside any of these, is not this daemon's to drop.
    """
    return [
        name
        for name, own in store.json_fields(store.key(SharedKey.SOURCES)).items()
        if _is_gone(own, store.now()) and {name, *own.get("beside", ())}.isdisjoint(configured)
    ]


def drop_source(store: Store, name: str) -> None:
    store.client.hdel(store.key(SharedKey.SOURCES), name)
    store.client.delete(store.key(SharedKey.SOURCES, name))


def _is_gone(status: dict[str, Any], now: float) -> bool:
    """A report from the future was made before the clock stepped back."""
    return bool(abs(now - status["at"]) > GONE_SECONDS)
