"""One connection to a venue: its requests, its keep-alive, and how fresh its quotes are."""

import asyncio
import json
import math
import time
from collections.abc import Callable, Collection
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from itertools import count

from aiolimiter import AsyncLimiter
from websockets.asyncio.client import ClientConnection
from websockets.exceptions import ConnectionClosed

from volfeed.adapters.live.crypto.events import Relist, Renew, Reply, Send, Tick
from volfeed.adapters.live.crypto.parser import FRAME, CryptoParser
from volfeed.adapters.live.crypto.venue import Json, Venue
from volfeed.adapters.live.feed import RefusedError, VenueFeed
from volfeed.adapters.live.websocket import frames
from volfeed.config.crypto import CryptoSource

PING_SECONDS, REPLY_SECONDS = 15.0, 15.0

_AFTER_AN_ERROR = 1.0  # seconds, for which the replies to the rest of its request are awaited
_MOST_SPLITS = 12  # of refused requests, in one round


@dataclass
class _Request:
    number: int
    unanswered: set[str]
    refusal: str = ""
    frame: bytes = b""  # of the last reply
    done: bool = False
    news: asyncio.Event = field(default_factory=asyncio.Event)


class Line:
    """One request waits at a time, as not every venue's replies say what they answer."""

    def __init__(
        self, venue: Venue[CryptoSource], socket: ClientConnection, parser: CryptoParser,
        feed: VenueFeed, relist: Callable[[], None],
    ) -> None:  # fmt: skip
        self._venue, self.socket, self._parser = venue, socket, parser
        self._feed, self._relist = feed, relist
        self.asked: set[str] = set()
        self.held: set[str] = set()
        self.opened_at = time.monotonic()
        self.retires_at = self.opened_at + venue.limits.line_seconds
        # By underlying, and on the monotonic clock: as of when its quotes are known.
        self.known_at: dict[str, float] = {}
        self.quoted: set[str] = set()
        self._least_lag = math.inf
        self._numbers, self._waiting = count(1), _Request(0, set(), done=True)
        self._pinged_at = time.monotonic()
        half = venue.limits.requests_an_hour / 2  # at once, and as many again in the hour
        self._paces = AsyncLimiter(1, venue.limits.request_seconds), AsyncLimiter(half - 1, 3600)

    @property
    def retiring(self) -> bool:
        """It streams on until another line has its channels."""
        return time.monotonic() >= self.retires_at

    async def read(self) -> None:
        """Until the line closes, which raises."""
        try:
            async for frame in frames(self.socket, self._feed):
                self._feed.capture(FRAME, frame)
                for event in self._parser.hear(frame):
                    if isinstance(event, Tick):
                        self._note(event)
                    elif isinstance(event, Reply):
                        self._settle(event, frame)
                    elif isinstance(event, Send):
                        await self.send(event.message)
                    elif isinstance(event, Relist):
                        self._relist()
                    elif isinstance(event, Renew):
                        self.retires_at = 0.0
        finally:
            self._waiting.news.set()

    async def keep_alive(self) -> None:
        if self._venue.ping and time.monotonic() > self._pinged_at + PING_SECONDS:
            self._pinged_at = time.monotonic()
            await self.send(self._venue.ping)

    async def send(self, message: Json) -> None:
        text = message if isinstance(message, str) else json.dumps(message, separators=(",", ":"))
        with suppress(ConnectionClosed):  # the reader tells of it
            await self.socket.send(text)

    async def query(self, query: str) -> bytes:
        return (await self._ask(partial(self._venue.call, query=query), ())).frame

    async def subscribe(self, channels: list[str], retrying: bool) -> str:
        """Return the last refusal, if any. As one bad name may spoil its whole request, a request
        of which nothing is granted is halved; but at first not if many all fared so."""
        self.asked.update(channels)
        batches, refusal = self._batches(channels), ""
        splits, doubtful = _MOST_SPLITS, len(batches) > 1 and not retrying
        while batches:
            for batch in batches:
                message = partial(self._venue.request, action="subscribe", channels=batch)
                try:
                    refusal = (await self._ask(message, batch)).refusal or refusal
                except RefusedError as error:
                    return str(error)
            spoiled = [own for own in batches if len(own) > 1 and self.held.isdisjoint(own)]
            spoiled = [] if doubtful and not self.held else spoiled[:splits]
            batches = [half for own in spoiled for half in (own[::2], own[1::2])]
            splits -= len(spoiled)
        return refusal

    async def unsubscribe(self, channels: Collection[str]) -> None:
        held = sorted(self.held.intersection(channels))
        self.asked.difference_update(channels)
        self.held.difference_update(channels)
        for batch in self._batches(held):
            await self._paced()
            await self.send(self._venue.request(next(self._numbers), "unsubscribe", batch))

    def _batches(self, channels: list[str]) -> list[list[str]]:
        size = self._venue.limits.per_request
        return [channels[start : start + size] for start in range(0, len(channels), size)]

    async def _paced(self) -> None:
        for pace in self._paces:
            await pace.acquire()

    async def _ask(self, message: Callable[[int], Json], channels: Collection[str]) -> _Request:
        await self._paced()
        request = self._waiting = _Request(next(self._numbers), set(channels))
        await self.send(message(request.number))
        with suppress(TimeoutError):
            while not request.done and self.socket.close_code is None:
                request.news.clear()
                async with asyncio.timeout(_AFTER_AN_ERROR if request.refusal else REPLY_SECONDS):
                    await request.news.wait()
        request.done = True
        if not request.frame:
            self.retires_at = 0.0
            raise RefusedError("a request was not answered")
        return request

    def _settle(self, reply: Reply, frame: bytes) -> None:
        request = self._waiting
        answers = not request.done and str(reply.number) in ("None", str(request.number))
        granted = request.unanswered if answers else set[str]()
        granted = self.asked.intersection(granted if reply.granted is None else reply.granted)
        self.held |= granted
        if answers and (reply.number or granted or reply.refusal):
            request.unanswered -= granted.union(reply.refused)
            request.refusal, request.frame = reply.refusal or request.refusal, frame
            request.done = reply.whole or not request.unanswered
            request.news.set()
        elif reply.refusal:
            self._feed.refuse(f"an error answers no request: {reply.refusal}")

    def _note(self, tick: Tick) -> None:
        """A quote counts as of its own time, less the least lag seen: so a line that falls behind
        is as one that is silent, whatever the two clocks read."""
        terms = self._parser.instruments[tick.name].terms
        if terms["kind"] != "future":
            name, made = terms["underlying"], min(float(tick.time or 0) / 1000, time.time())
            self._least_lag = min(self._least_lag, time.monotonic() - made)
            self.known_at[name] = max(self.known_at.get(name, 0.0), made + self._least_lag)
            self.quoted.add(name)
