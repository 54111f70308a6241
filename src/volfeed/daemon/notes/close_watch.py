"""Taking each day's close from the surfaces.

It is a thread of the daemon, since the valuer gets no time on a busy machine, and a machine is at
its busiest on the day of a knock-in.
"""

import json
import threading
from collections.abc import Callable
from contextlib import suppress
from datetime import date, timedelta

import redis
import structlog

from volfeed.config.settings import Settings
from volfeed.market.instants import SECOND, from_iso, to_datetime
from volfeed.market.trading_hours import day_session
from volfeed.store.closes import Closes, add_closes, read_closes, size_of_closes
from volfeed.store.document_header import header_of
from volfeed.store.published import Published
from volfeed.store.published_notes import PublishedNotes
from volfeed.valuation.note_dates import close_of
from volfeed.valuation.note_life import CLOSE_WINDOW

_LOOK_SECONDS, _IDLE_SECONDS = 1.0, 3.0
_DOUBTS = {"level", "carry"}  # the checks that a mistyped spot or future fails

_log = structlog.get_logger()


def watch_closes(
    settings: Callable[[], Settings], published: Published, stop: threading.Event
) -> None:
    """Once no notes are configured, it also withdraws their results."""
    watches: dict[str, CloseWatch] = {}
    failing: set[str] = set()
    withdrawn = False
    while not stop.is_set():
        notes = settings().notes.values()
        names = {name for own in notes if own.terms.issued for name in own.underlyings}
        watches = {n: watches.get(n) or CloseWatch(n, settings(), published) for n in names}
        for name, watch in watches.items():
            try:
                with suppress(redis.RedisError):  # the stages report it
                    watch.look()
                failing.discard(name)
            except Exception:
                if name not in failing:
                    _log.exception("internal error", underlying=name, part="the watch on closes")
                failing.add(name)
        with suppress(redis.RedisError):
            withdrawn = not notes and (withdrawn or PublishedNotes(published).clear())
        stop.wait(_LOOK_SECONDS if notes else _IDLE_SECONDS)


class CloseWatch:
    """A close is the level of the last surface up to it, or else of the first one after."""

    def __init__(self, underlying: str, settings: Settings, published: Published) -> None:
        self._name, self._settings, self._published = underlying, settings, published
        self._store = published.store
        self._closes = Closes(None, {})
        self._nearest: dict[date, tuple[int, int, bytes]] = {}  # the close, a surface's time, it

    def look(self) -> None:
        if size_of_closes(self._store, self._name) != self._closes.size:
            self._add(self._closes)  # Redis has lost some, or another daemon has seen more
        if not (summary := self._published.summary(self._name)):
            return
        as_of = from_iso(summary["as_of"])
        if self._closes.since is None:
            self._add(Closes(as_of, {}))
        spec = self._settings.spec(self._name, summary.get("market") or "")
        today = to_datetime(as_of).astimezone(spec.zone).date()
        for day in (today + timedelta(n) for n in (-1, 0, 1)):
            if day not in self._closes.days and day_session(spec, day):
                self._consider(day, close_of(spec, day), as_of)
        # A feed that ends with its session gives no surface after the close.
        stopped = summary["status"] == "stale"
        now = max(as_of, int(self._store.now() * SECOND) * stopped)
        for day, (close, seen_at, text) in list(self._nearest.items()):
            if now >= close:
                self._add(Closes(None, {day: (level := _level_of(text), seen_at)}))
                del self._nearest[day]
                _log.info("a close is taken", underlying=self._name, day=str(day), close=level)

    def _consider(self, day: date, close: int, as_of: int) -> None:
        if abs(as_of - close) > CLOSE_WINDOW:
            return
        text = self._published.document(self._name)
        if not (text and (header := header_of(text))) or abs(header.as_of - close) > CLOSE_WINDOW:
            return
        if header.as_of > close and day in self._nearest:
            return
        if header.status == "live" or not _DOUBTS & json.loads(text)["skipped"].keys():
            self._nearest[day] = close, header.as_of, text

    def _add(self, closes: Closes) -> None:
        add_closes(self._store, self._name, closes)
        self._closes = read_closes(self._store, self._name)


def _level_of(text: bytes) -> float:
    """As the valuation takes it."""
    if spot := (document := json.loads(text))["spot"]:
        return float(spot)
    from volfeed.surface.document import from_document  # it loads the numerical libraries

    return from_document(document).surface.forward(1e-9)
