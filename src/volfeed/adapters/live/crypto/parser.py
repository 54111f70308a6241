"""From a venue's listings and frames to quote records. It does no I/O, and reads no clock."""

import json
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

from volfeed.adapters.live.crypto.events import Event, Index, Number, Relist, Tick, time_of
from volfeed.adapters.live.crypto.venue import Instrument, Venue
from volfeed.adapters.live.feed import UNREADABLE, Feed, RefusedError, refusing
from volfeed.config.crypto import CryptoSource

FRAME, PAGE, LISTED = "frame", "page", "listed"  # the channels of a capture

_REPEAT, _INDEX_STEP = 1000.0, 100.0  # milliseconds until the same quote, or any index, is news
_OVERTAKEN = 60_000.0  # a quote that is older than the last by more shows that one to be misdated
_MOST_UNLISTED = 50_000


class CryptoParser:
    def __init__(self, venue: Venue[CryptoSource], feed: Feed) -> None:
        self._venue, self._feed = venue, feed
        self.instruments: dict[str, Instrument] = {}
        self._listings: dict[str, dict[str, Instrument]] = {}  # by query
        self._pages: dict[str, Instrument] = {}  # of the listing that is being read
        self._spots: dict[str, set[tuple[str, str]]] = {}  # each index's underlyings and sources
        self._last: dict[str, tuple[Tick, float]] = {}  # the newest, and the time of the last put
        self._index_times: dict[str, float] = {}
        self._unlisted: set[str] = set()

    def replay(self, channel: str, frame: bytes) -> None:
        if channel == FRAME:
            self.hear(frame)
        elif channel == PAGE:
            with suppress(RefusedError):  # as for a family that a coin does not have
                self.read_page("", frame)
        elif channel == LISTED:
            self.end_listing(frame.decode())
        else:
            raise ValueError(f"the channel {channel[:40]!r} is unknown")

    def read_page(self, query: str, body: bytes) -> str | None:
        """Return the query for the next page."""
        try:
            page = json.loads(body)
            rows, following = self._venue.rows(page), self._venue.next_page(query, page)
        except UNREADABLE:
            start = body[:100].decode(errors="replace")
            raise RefusedError(f"the listing is not understood: {start!r}") from None
        for row in rows:
            with refusing(self._feed, "an instrument"):
                if own := self._venue.instrument(row):
                    if not (own.premium_coins > 0 and (own.coins is None or own.coins > 0)):
                        raise ValueError(f"{own.name} has no size")
                    self._pages[own.name] = own
        return following

    def end_listing(self, query: str) -> None:
        """Its pages take the place of that query's last. With no query, they are dropped."""
        pages, self._pages = self._pages, {}
        if not query:
            return
        self._listings[query] = pages
        listed = {name: own for part in self._listings.values() for name, own in part.items()}
        gone = [own for name, own in self.instruments.items() if name not in listed]
        self.withdraw(gone)
        self._unlisted.update(own.name for own in gone)
        self.instruments, self._spots = listed, {}
        for own in listed.values():
            owner = own.terms["underlying"], own.terms.get("source", self._venue.source.name)
            self._spots.setdefault(own.index_name, set()).add(owner)

    def has_listed(self, query: str) -> bool:
        return bool(self._listings.get(query))

    def withdraw(self, instruments: Iterable[Instrument]) -> None:
        """At the last quote's own time, so that the next is no older, whatever the clocks read."""
        for own in instruments:
            if last := self._last.pop(own.name, None):
                self._feed.put(own.terms | {"time": time_of(last[1]), "ttl_seconds": 0})

    def hear(self, frame: bytes) -> list[Event]:
        """Put its quotes. Return its events, with no tick that is not of a listed instrument."""
        heard: list[Event] = []
        for part in self._parts(frame):
            try:
                for event in self._venue.events(part):
                    if isinstance(event, Index):
                        self._put_index(event)
                    elif not isinstance(event, Tick):
                        heard.append(event)
                    elif event.name in self.instruments:
                        self._put_tick(event)
                        heard.append(event)
                    elif self._is_new(event.name):
                        heard.append(Relist())
            except UNREADABLE as error:
                self._refuse(error)
        return heard

    def _parts(self, frame: bytes) -> Iterable[Any]:
        try:
            return () if frame == b"pong" else self._venue.parts(json.loads(frame))
        except UNREADABLE as error:
            self._refuse(error)
            return ()

    def _refuse(self, error: Exception) -> None:
        self._feed.refuse(f"a frame is not understood: {type(error).__name__} {str(error)[:200]}")

    def _is_new(self, name: str) -> bool:
        if name in self._unlisted:
            return False
        if len(self._unlisted) >= _MOST_UNLISTED:
            self._unlisted.clear()
        self._feed.refuse(f"{name[:60]} is quoted, but is not listed as trading")
        self._unlisted.add(name[:200])
        return True

    def _put_tick(self, tick: Tick) -> None:
        own, time = self.instruments[tick.name], _number(tick.time)
        last, put_at = self._last.get(tick.name, (None, 0.0))
        if last and 0 < _number(last.time) - time < _OVERTAKEN:
            return
        if last and 0 <= time - put_at < _REPEAT and (tick.bid, tick.ask) == (last.bid, last.ask):
            self._last[tick.name] = tick, put_at
            return
        record = own.terms | {"time": time_of(tick.time)}
        for side, level in (("bid", tick.bid), ("ask", tick.ask)):
            price, size = level or (None, None)
            if _number(price) and (size is None or _number(size)):
                record[side] = _number(price) / own.premium_coins
                coins = own.coins or 1 / _number(price)
                record[f"{side}_size"] = _number(size) * coins or None
        if tick.open_interest is not None:
            record["open_interest"] = _number(tick.open_interest)
        self._feed.put(record)
        self._last[tick.name] = tick, time

    def _put_index(self, index: Index) -> None:
        time, price = _number(index.time), _number(index.price)
        fresh = abs(time - self._index_times.get(index.name, 0.0)) >= _INDEX_STEP
        if price and fresh and index.name in self._spots:
            spot = {"kind": "spot", "last": price, "time": time_of(time)}
            self._index_times[index.name] = time
            for underlying, source in self._spots[index.name]:
                self._feed.put({"underlying": underlying, "source": source} | spot)


def _number(value: Number) -> float:
    return float(value or 0.0)
