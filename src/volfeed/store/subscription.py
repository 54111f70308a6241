"""Surfaces and alerts as they are published, for readers who may be slow or come and go."""

import json
import time
from collections import deque
from collections.abc import Callable, Collection, Iterable
from typing import Any, Literal, NamedTuple

import redis

from volfeed.store.document_header import header_of, marked_stale
from volfeed.store.keys import EntryId
from volfeed.store.published import Published, alert_in
from volfeed.store.source_states import source_states
from volfeed.store.writes import MAX_ALERT_ENTRIES

_STATUS_SECONDS, _POLL_SECONDS, _AWAY_SECONDS = 1.0, 0.2, 3.0
_ENTRIES_AT_ONCE = 100
_CLOCK_SLACK = 5.0  # seconds by which the nodes of a Cluster may differ


class Item(NamedTuple):
    """`text` is JSON. A `lost` item tells that no surface is known to be current any more."""

    kind: Literal["surface", "alert", "chain", "status", "lost"]
    underlying: str = ""
    text: bytes = b""
    mark: tuple[Any, str] = (0, "")  # a surface's sequence and status; an alert's id and state


def surface_item(underlying: str, text: bytes | None) -> list[Item]:
    stamp = header_of(text) if text else None
    if not (text and stamp):
        return []
    return [Item("surface", underlying, text, (stamp.sequence, stamp.status))]


def alert_item(alert: dict[str, Any]) -> Item:
    mark = alert["id"], alert["state"]
    return Item("alert", alert["underlying"], json.dumps(alert).encode(), mark)


class Choice(NamedTuple):
    underlyings: frozenset[str] = frozenset()  # none means all
    only: Literal["surface", "alert", "chain"] | None = None

    def covers(self, kind: str, underlying: str) -> bool:
        return self.only in (None, kind) and underlying in (self.underlyings or (underlying,))


def present_state(published: Published, choice: Choice, since: float | None = None) -> list[Item]:
    """The latest surfaces and open alerts, after any alerts published since that `clock`."""
    items: list[Item] = []
    for name in published.store.underlyings():
        if choice.covers("surface", name):
            items += surface_item(name, published.document(name))
        if choice.covers("alert", name):
            missed = [] if since is None else published.alerts_since(name, since - _CLOCK_SLACK)
            items += map(alert_item, [*missed, *published.alerts([name])])
    return items


class Subscriber:
    """Follows Redis from so many seconds `ago`, through any absence of it.

    Each status has a `clock`: every alert that was published before it has been given out.
    """

    def __init__(
        self, published: Published, obstacles: Callable[[], list[str]] = list, ago: float = 0.0
    ) -> None:
        self._published, self._store, self._obstacles = published, published.store, obstacles
        self._after: dict[str, EntryId] = {}
        self._marks: dict[str, tuple[Any, str]] = {}
        self._names: list[str] = []
        self._began = self._clock = self._store.now() - ago
        self._heard_at, self._status_due = time.monotonic(), 0.0

    def poll(self, choices: Collection[Choice]) -> list[Item]:
        """Wait a moment for what is new. Alerts of every underlying are included."""
        items: list[Item] = []
        try:
            self._names = self._store.underlyings()
            watched = [n for n in self._names if any(c.covers("surface", n) for c in choices)]
            self._read(watched, items)
            if choices and time.monotonic() > self._status_due:
                self._review(watched, items)
            self._heard_at = time.monotonic()
        except redis.RedisError as error:
            if time.monotonic() > self._heard_at + _AWAY_SECONDS:
                self._marks.clear()
                items += [Item("lost"), self._status([], {}, [f"Redis is not available: {error}"])]
            time.sleep(0.5)
        return items

    def _read(self, watched: list[str], items: list[Item]) -> None:
        keys, now = self._store.keys, self._store.now()
        owners = {keys(name)("surfaces"): ("surface", name) for name in watched}
        owners |= {keys(name)("alerts"): ("alert", name) for name in self._names}
        # A surface stream is taken up where it now is, and `_review` fills in what that misses.
        starts = {"surface": now - _POLL_SECONDS, "alert": self._began - _POLL_SECONDS}
        self._after = {
            key: self._after.get(key) or EntryId(int(starts[kind] * 1000))
            for key, (kind, _) in owners.items()
        }
        found = self._store.follow(self._after, _POLL_SECONDS, _ENTRIES_AT_ONCE)
        for key, entries in found.items():
            self._after[key], (kind, name) = entries[-1].id, owners[key]
            if kind == "alert":
                items += [alert_item(alert) for entry in entries if (alert := alert_in(entry))]
            elif newest := surface_item(name, entries[-1].fields.get(b"json")):
                items += newest
                self._marks[name] = newest[0].mark
        if all(len(entries) < _ENTRIES_AT_ONCE for entries in found.values()):
            self._clock = now

    def _review(self, watched: list[str], items: list[Item]) -> None:
        """A calibrator that has died publishes nothing, not even that its surface is stale."""
        summaries = self._published.summaries()
        for summary in summaries:
            name, mark = summary["underlying"], (summary["sequence"], summary["status"])
            if name in watched and mark != self._marks.get(name):
                items += surface_item(name, self._published.document(name))
                self._marks[name] = mark
        for name in self._marks.keys() - {summary["underlying"] for summary in summaries}:
            items.append(Item("lost", name))
            del self._marks[name]
        told = [*self._obstacles(), *self._published.warnings()]
        items.append(self._status(summaries, source_states(self._store), told))
        self._status_due = time.monotonic() + _STATUS_SECONDS

    def _status(
        self, summaries: list[dict[str, Any]], sources: dict[str, Any], obstacles: list[str]
    ) -> Item:
        status = {
            "clock": round(self._clock, 3),
            "surfaces": [{k: v for k, v in own.items() if k != "models"} for own in summaries],
            "sources": sources,
            "obstacles": obstacles,
        }
        return Item("status", text=json.dumps(status).encode())


class Mailbox:
    """What one reader has yet to take: the newest surface of each underlying, and each alert once.

    If more alerts wait than a stream would keep, it is `overflowed`, and takes no more.
    """

    def __init__(self, choice: Choice) -> None:
        self.choice, self.overflowed = choice, False
        self.surfaces: dict[str, Item] = {}
        self.alerts: deque[Item] = deque()
        self.status: Item | None = None
        self._newest: dict[str, Item] = {}
        self._states: dict[str, str] = {}  # of recent alerts, by id

    def put(self, items: Iterable[Item]) -> None:
        for item in items:
            if item.kind == "status":
                self.status = item
            elif item.kind == "lost":
                self._mark_stale(item.underlying)
            elif self.choice.covers(item.kind, item.underlying):
                (self._put_surface if item.kind == "surface" else self._put_alert)(item)

    def _put_surface(self, item: Item) -> None:
        last = self._newest.get(item.underlying)
        if last is None or (item.mark != last.mark and item.mark[0] >= last.mark[0]):
            self._newest[item.underlying] = self.surfaces[item.underlying] = item

    def _mark_stale(self, underlying: str) -> None:
        for name, item in list(self._newest.items()):
            if underlying in ("", name) and item.mark[1] != "stale":
                text, mark = marked_stale(item.text), (item.mark[0], "stale")
                self._put_surface(item._replace(text=text, mark=mark))

    def _put_alert(self, item: Item) -> None:
        identity, state = item.mark
        self.overflowed |= len(self.alerts) >= MAX_ALERT_ENTRIES
        if self.overflowed or self._states.get(identity) in (state, "resolved"):
            return
        self._states[identity] = state
        self.alerts.append(item)
        if len(self._states) > 2 * MAX_ALERT_ENTRIES:
            self._states = dict(list(self._states.items())[-MAX_ALERT_ENTRIES:])
