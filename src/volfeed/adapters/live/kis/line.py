"""One connection: stream the few contracts that a key allows, and poll the rest."""

import asyncio
import json
import time
from contextlib import suppress
from typing import Any

import httpx
from websockets.asyncio.client import ClientConnection
from websockets.exceptions import ConnectionClosed

from volfeed.adapters.live.backoff import Refusals
from volfeed.adapters.live.feed import FeedError, VenueFeed
from volfeed.adapters.live.kis import wire
from volfeed.adapters.live.kis.frames import SPOT, Frames
from volfeed.adapters.live.kis.rest import Rest
from volfeed.adapters.live.strike_selection import Listed, Ranking
from volfeed.adapters.live.websocket import frames
from volfeed.market.instants import SECOND

BETWEEN_FRAMES = 0.06

_FULL, _ALREADY, _BAD_KEY, _KEY_IN_USE = "OPSP0008", "OPSP0002", "OPSP0011", "OPSP8996"
_RELEASED = ("OPSP0001", "OPSP0003")  # done, or not found
_IDLE_SECONDS = 0.2
_SHORTAGE_SECONDS = 600.0  # after which more lines are tried again
_FUTURE_SECONDS = 2.0  # between polls of a future that does not stream
_LONGEST_POLL = 2**20


class Line:
    def __init__(
        self, lines: int, hours: wire.Hours, future: Listed, options: list[Listed], heard: Frames,
        feed: VenueFeed, socket: ClientConnection, rest: Rest,
    ) -> None:  # fmt: skip
        self._most, self._hours, self._future, self._options = lines, hours, future, options
        self._heard, self._feed, self._socket, self._rest = heard, feed, socket, rest
        self._lines, self._short_until = lines, 0.0
        self._ranking, self._refusals = Ranking(), Refusals[Listed](feed)
        self._granted: set[Listed] = set()

    async def read(self) -> None:
        async for frame in frames(self._socket, self._feed):
            is_data = frame.startswith(b"0|")
            message = self._pass("stream", frame if is_data else self._rest.scrubbed(frame))
            if message and message.get("tr_id") == "PINGPONG":
                with suppress(ConnectionClosed):
                    await self._socket.pong(frame[:125])
            elif message:
                self._hear_reply(str(message.get("tr_key") or ""), message["body"])

    async def keep_registered(self) -> None:
        """A frame at a time, so that each is decided on what the venue has said so far."""
        passed = False
        while True:
            seconds, registered, wanted = time.monotonic(), self._heard.registered, self._wanted()
            self._refusals.keep_only(wanted)
            missing = [
                own
                for own in wanted
                if own not in registered and not self._refusals.must_wait(own, seconds)
            ]
            if unwanted := [own for own in registered if own not in wanted]:
                await self._send(unwanted[0], "release", "2")
            elif missing:
                await self._send(missing[0], "register", "1")
            elif not passed and self._granted >= registered.keys() and len(registered) > 1:
                passed = True
                self._feed.passed("subscribe", f"{len(registered)} lines")
            await asyncio.sleep(BETWEEN_FRAMES if unwanted or missing else _IDLE_SECONDS)

    async def poll(self, client: httpx.AsyncClient) -> None:
        """Longest unasked first. Whatever ails the polls, the stream goes on."""
        asked: dict[Listed, float] = {}
        failures = 0
        while True:
            if (listed := self._next_poll(asked)) is None:
                await asyncio.sleep(_IDLE_SECONDS)
                continue
            asked[listed] = time.monotonic()
            try:
                market = self._hours.markets[listed.kind]
                body, refusal = await self._rest.book(client, market, listed.code)
            except FeedError as error:
                refusal, failures = str(error), failures + 3 * bool(error.pause)
                pause = min(error.pause, 5.0)
            else:
                pause = 0.0
                if len(body) > _LONGEST_POLL:
                    self._feed.refuse("a poll's reply is over 1 MiB")
                else:
                    self._pass("poll", b"%b %b" % (listed.code.encode(), body))
            failures = failures + 1 if refusal else 0
            if not failures or failures >= 3:
                self._feed.report("polling", f"polls fail: {refusal}" if refusal else None)
            await asyncio.sleep(pause)

    def _ranked(self) -> list[Listed]:
        heard, soon = self._heard, time.time_ns() + 900 * SECOND  # trading ends before the fixing
        return self._ranking.ranked(self._options, heard.streamed, heard.level, soon)

    def _wanted(self) -> list[Listed]:
        """With hardly any lines, a pair of options is worth more than the index."""
        if time.monotonic() > self._short_until:
            self._lines = self._most
        ranked = self._ranked()[: self._lines]
        spot = [SPOT] if "spot" in self._hours.streams else []
        return [self._future, *ranked[:2], *spot, *ranked[2:]][: self._lines]

    def _next_poll(self, asked: dict[Listed, float]) -> Listed | None:
        """A registration brings no snapshot, so it too is polled until its first tick."""
        heard, future = self._heard, self._future
        if future not in heard.streamed:
            polls_since = sum(at > asked.get(future, 0) for at in asked.values())
            aged = time.monotonic() > asked.get(future, 0) + _FUTURE_SECONDS
            if future not in asked or (aged and (polls_since > 2 or not heard.level > 0)):
                return future
        due = (own for own in self._ranked() if own not in heard.streamed and heard.level > 0)
        return min(due, key=lambda own: asked.get(own, 0), default=None)

    def _hear_reply(self, code: str, body: dict[str, Any]) -> None:
        registered, number, words = self._heard.registered, body.get("msg_cd"), wire.words_of(body)
        if number in _RELEASED or "UNSUBSCRIBE" in words:
            return
        if number == _BAD_KEY or "invalid approval" in words:
            self._rest.approval_key = None
            raise FeedError(f"the stream refused the approval key: {words}", 2.0)
        if number == _KEY_IN_USE:
            raise FeedError(f"the stream refused the app key: {words}", 20.0)
        # A refusal need not say what it refuses.
        unanswered = (own for own in registered if own not in self._granted)
        listed = self._heard.listed.get(code) or next(unanswered, None)
        if listed is None or listed not in registered:
            return
        if body["rt_cd"] == "0" or number == _ALREADY or "ALREADY IN SUBSCRIBE" in words:
            self._granted.add(listed)
            self._refusals.discard(listed)
            return
        self._granted.discard(listed)
        self._pass("release", listed.code.encode())
        if number == _FULL and len(registered) > 1:
            self._lines = len(registered)
            self._short_until = time.monotonic() + _SHORTAGE_SECONDS
        else:
            self._refusals.add(listed, listed.code, words)

    async def _send(self, listed: Listed, channel: str, action: str) -> None:
        self._granted.discard(listed)
        self._pass(channel, listed.code.encode())
        header = {"approval_key": self._rest.approval_key, "custtype": "P", "tr_type": action}
        body = {"input": {"tr_id": self._hours.streams[listed.kind], "tr_key": listed.code}}
        frame = json.dumps({"header": header | {"content-type": "utf-8"}, "body": body})
        with suppress(ConnectionClosed):  # `read` tells why, after any last words of the venue's
            await self._socket.send(frame)

    def _pass(self, channel: str, frame: bytes) -> Any:
        self._feed.capture(channel, frame)
        return self._heard.hear(channel, frame)
