"""Valuing the notes in turn, each on the surfaces that are newest when its turn comes."""

import json
import math
import time
from collections.abc import Callable
from functools import cache
from typing import Any

import redis
import structlog

from volfeed.config.settings import Settings
from volfeed.daemon.notes.results import Newest, blank_result, result_of
from volfeed.market.instants import SECOND, to_iso
from volfeed.store.closes import read_closes, size_of_closes
from volfeed.store.lease import Lease
from volfeed.store.published import Published
from volfeed.store.published_notes import RESULTS, Result, stored_result
from volfeed.store.serialisation import public_json
from volfeed.store.writes import Writes
from volfeed.surface.document import from_document

# A field of `state`: the note being valued, once for each valuer in a row that has begun on it.
IN_HAND = "in_hand"

_LEAST_SECONDS = 1.0  # from one of a note's turns to its next, so that a small book leaves CPU idle
_MOST_DEATHS, _REST_SECONDS = 2, 600.0
_IDENTITY = ("terms_digest", "engine", "paths")

_log = structlog.get_logger()


class Valuer:
    """It is made afresh with each lease and each change of settings, and recovers from Redis."""

    def __init__(
        self, lease: Lease, settings: Settings, clock: Callable[[], float] = time.monotonic
    ) -> None:
        self._lease, self._store, self._settings, self._clock = lease, lease.store, settings, clock
        self._published = Published(self._store)
        self._newest: dict[str, Newest] = {}
        self._seen: dict[str, object] = {}  # what each note's result rests on
        self._ended: set[str] = set()
        self._faults: dict[str, str | None] = {}
        self._due_at: dict[str, float] = {}  # in the order of their turns
        self._recover()

    def take_turn(self) -> str | None:
        """Value the note that has waited longest, of those whose inputs have changed."""
        if self._store.client.hlen(self._lease.keys(RESULTS)) != len(self._due_at):
            self._recover()
        marks_of = cache(self._marks_of)
        for name, due_at in self._due_at.items():
            if due_at > self._clock():
                continue
            marks = [*map(marks_of, self._settings.notes[name].underlyings)]
            if self._seen.get(name) != self._inputs(name, marks):
                self._value(name)
                self._seen[name] = self._inputs(name, marks)
                return name
        return None

    def _inputs(self, name: str, marks: list[tuple[int, object]]) -> object:
        return [closes for closes, _ in marks] if name in self._ended else marks

    def _marks_of(self, underlying: str) -> tuple[int, object]:
        summary = self._published.summary(underlying)
        mark = summary and (summary["sequence"], summary["status"])
        closes = size_of_closes(self._store, underlying)
        return closes, mark or self._published.why_unfitted(underlying)

    def _recover(self) -> None:
        """A result of other terms is withdrawn at once. Those with no value go first."""
        notes, writes = self._settings.notes, self._lease.writes()
        stored = self._store.json_fields(self._lease.keys(RESULTS))
        for name in stored.keys() - notes.keys():
            writes.command("HDEL", RESULTS, name)
        read_at = dict.fromkeys(notes, -math.inf)
        for name, note in notes.items():
            blank, own = blank_result(name, note), stored.get(name)
            if own and all(own["result"][key] == blank[key] for key in _IDENTITY):
                read_at[name] = own["read_at"] if own["result"]["valued_at"] else -math.inf
            else:
                self._write(writes, blank, self._store.now())
        self._lease.commit(writes)
        self._due_at = dict.fromkeys(sorted(notes, key=read_at.__getitem__), -math.inf)
        self._seen.clear()
        self._rest_if_fatal()

    def _rest_if_fatal(self) -> None:
        """A note that kills each valuer would otherwise come first for ever."""
        names = self._in_hand()
        if len(names) >= _MOST_DEATHS and (name := names[0]) in self._settings.notes:
            cause = f"{len(names)} valuers died on it, so it is left for {_REST_SECONDS:g} s"
            _log.error("a note is set aside", note=name, cause=cause)
            result = blank_result(name, self._settings.notes[name]) | {"cause": cause}
            self._publish(result, self._store.now())
            self._due_at[name] = self._clock() + _REST_SECONDS

    def _in_hand(self) -> list[str]:
        return self._store.state(self._lease.underlying, IN_HAND).decode().split()

    def _value(self, name: str) -> None:
        note, started, writes = self._settings.notes[name], self._clock(), self._lease.writes()
        with writes.logged(False):
            writes.note(**{IN_HAND: " ".join([name] * (self._in_hand().count(name) + 1))})
        self._lease.commit(writes)
        read_at = self._store.now()
        try:
            surfaces = {own: self._newest_of(own) for own in note.underlyings}
            closes = [read_closes(self._store, own) for own in note.underlyings]
            result = result_of(name, self._settings, surfaces, closes)
        except redis.RedisError:
            raise
        except Exception as error:
            cause = f"internal error: {type(error).__name__} {error}"[:300]
            if cause != self._faults.get(name):
                _log.exception("internal error", note=name, part="the valuer")
            result = blank_result(name, note) | {"cause": cause}
        self._publish(result | {"seconds": round(self._clock() - started, 3)}, read_at)
        del self._due_at[name]
        self._due_at[name] = started + _LEAST_SECONDS

    def _newest_of(self, underlying: str) -> Newest | str:
        summary, kept = self._published.summary(underlying), self._newest.get(underlying)
        if kept and summary and all(kept.header[key] == summary[key] for key in kept.header):
            return kept
        if not (text := self._published.document(underlying)):
            return self._published.why_unfitted(underlying)
        whole: dict[str, Any] = json.loads(text)
        header = {key: whole[key] for key in ("underlying", "sequence", "as_of", "status")}
        newest = Newest(from_document(whole).surface, whole.get("market") or "", header)
        self._newest[underlying] = newest
        return newest

    def _publish(self, result: Result, read_at: float) -> None:
        name, writes = result["name"], self._lease.writes()
        self._write(
            writes, result | {"valued_at": to_iso(int(self._store.now() * SECOND))}, read_at
        )
        writes.command("HDEL", "state", IN_HAND)
        self._lease.commit(writes)
        (self._ended.add if result["status"] == "ended" else self._ended.discard)(name)
        fault = result["cause"] if result["status"] == "unvalued" else None
        if fault and fault != self._faults.get(name):
            _log.info("a note has no value", note=name, cause=fault)
        self._faults[name] = fault

    def _write(self, writes: Writes, result: Result, read_at: float) -> None:
        stored = stored_result(result, read_at, self._settings.note_stale_seconds)
        writes.command("HSET", RESULTS, result["name"], public_json(stored))
