"""`WS /v1/stream`: one thread follows Redis, and each reader takes from a mailbox of its own."""

import asyncio
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Annotated, Literal

import redis
import structlog
from fastapi import Query, WebSocket, WebSocketDisconnect
from fastapi.concurrency import run_in_threadpool

from volfeed.config.settings import HttpSettings
from volfeed.errors import InputError
from volfeed.market.contracts import underlying_name
from volfeed.publishing.chains.service import LEAST_SECONDS, Chains, ChainStream
from volfeed.publishing.web.chains import Expiries, in_turn
from volfeed.store.published import Published
from volfeed.store.subscription import Choice, Item, Mailbox, Subscriber, present_state

PROTOCOL = "volfeed"

_REFUSED, _TRY_LATER = 1008, 1013
_MOST_CHAINS = 16

_log = structlog.get_logger()


class Hub:
    def __init__(
        self,
        published: Published,
        chains: Chains,
        settings: HttpSettings,
        obstacles: Callable[[], list[str]],
    ) -> None:
        self._published, self._settings, self._obstacles = published, settings, obstacles
        self._chains = chains
        self._readers: set[_Reader] = set()
        self._loop: asyncio.AbstractEventLoop | None = None
        self._wanted, self._first_at = threading.Event(), 0.0  # when the first of the readers came

    def follow(self, stop: threading.Event) -> None:
        """Only while someone reads. Call `wake` once `stop` is set."""
        subscriber = None
        while not stop.is_set():
            self._wanted.clear()
            if not (self._readers or stop.is_set()):
                subscriber = None
                self._wanted.wait()
                continue
            try:
                ago = time.monotonic() - self._first_at
                subscriber = subscriber or Subscriber(self._published, self._obstacles, ago)
                items = subscriber.poll({reader.mailbox.choice for reader in self._readers.copy()})
            except Exception as error:
                if not isinstance(error, redis.RedisError):
                    _log.exception("the stream's follower failed")
                items = [Item("lost")]
                stop.wait(0.5)
            if items and self._loop:
                self._loop.call_soon_threadsafe(self._deliver, items)

    def wake(self) -> None:
        self._wanted.set()

    async def stream(
        self,
        socket: WebSocket,
        underlying: Annotated[list[str] | None, Query()] = None,
        only: Literal["surface", "alert", "chain"] | None = None,
        since: Annotated[float | None, Query(ge=0, le=1e11)] = None,
        interval: Annotated[float, Query(ge=0, le=3600)] = 0.0,
        move: Annotated[float | None, Query(ge=0, le=1e12)] = None,
        expiry: Expiries = None,
    ) -> None:
        await socket.accept(PROTOCOL if PROTOCOL in socket.scope["subprotocols"] else None)
        with suppress(WebSocketDisconnect):
            try:
                given = [name for own in underlying or () for name in own.split(",")]
                choice = Choice(frozenset(map(underlying_name, given)), only)
                names = sorted(choice.underlyings) if only == "chain" else []
                if only == "chain" and not 0 < len(names) <= _MOST_CHAINS:
                    raise InputError(f"name from 1 to {_MOST_CHAINS} underlyings for a chain")
                chains = [ChainStream(self._chains, own, move, expiry or ()) for own in names]
                await self._serve(socket, choice, since, interval, chains)
            except InputError as error:
                await _refuse(socket, error)
            except redis.RedisError:
                await socket.close(_TRY_LATER, "Redis is not available")

    async def _serve(
        self,
        socket: WebSocket,
        choice: Choice,
        since: float | None,
        interval: float,
        chains: list[ChainStream],
    ) -> None:
        if len(self._readers) >= self._settings.max_streams:
            await socket.close(_TRY_LATER, f"{self._settings.max_streams} streams are open")
            return
        reader, self._loop = _Reader(socket, choice), asyncio.get_running_loop()
        self._first_at = self._first_at if self._readers else time.monotonic()
        self._readers.add(reader)
        self.wake()

        def share_of(sent: int) -> float:
            """In seconds. However many read, together they take a bounded share of the machine."""
            return sent * len(self._readers) / self._settings.stream_bytes_per_second

        tasks = [asyncio.create_task(reader.listen())]
        if chains:
            tasks.append(asyncio.create_task(reader.send_chains(chains, interval, share_of)))
        try:
            reader.begin(await run_in_threadpool(present_state, self._published, choice, since))
            await reader.send(lambda sent: max(interval, share_of(sent)))
        finally:
            self._readers.discard(reader)
            for task in tasks:
                task.cancel()

    def _deliver(self, items: list[Item]) -> None:
        for reader in self._readers:
            reader.put(items)


async def _refuse(socket: WebSocket, error: InputError) -> None:
    await socket.close(_REFUSED, ascii(str(error))[1:-1][:120])


class _Reader:
    def __init__(self, socket: WebSocket, choice: Choice) -> None:
        self.mailbox, self._socket = Mailbox(choice), socket
        self._early: list[Item] | None = []  # what came while the present state was being read
        self._changed = asyncio.Event()
        self._surfaces_at, self._gone = 0.0, False

    def begin(self, state: list[Item]) -> None:
        early, self._early = self._early or [], None
        self.put(state + early)

    def put(self, items: list[Item]) -> None:
        if self._early is not None:
            self._early += items
            return
        box = self.mailbox
        box.put(items)
        if box.alerts or box.status or time.monotonic() >= self._surfaces_at:
            self._changed.set()

    async def listen(self) -> None:
        """What a reader says is ignored, but its leaving must be seen."""
        while not self._gone:
            self._gone = (await self._socket.receive())["type"] == "websocket.disconnect"
        self._changed.set()

    async def send(self, pause_after: Callable[[int], float]) -> None:
        """A status goes out only after all alerts before it, so that its `clock` can be trusted."""
        box, loop = self.mailbox, asyncio.get_running_loop()
        while not self._gone:
            if box.alerts:
                await self._send(box.alerts.popleft())
            elif box.overflowed:
                await self._socket.close(_TRY_LATER, "too many alerts are unread")
                return
            elif box.surfaces and time.monotonic() >= self._surfaces_at:
                sent = 0
                for name in list(box.surfaces):
                    sent += await self._send(box.surfaces.pop(name))
                pause = pause_after(sent)
                self._surfaces_at = time.monotonic() + pause
                loop.call_later(pause + 0.001, self._changed.set)
            elif status := box.status:
                box.status = None
                await self._send(status)
            else:
                self._changed.clear()
                await self._changed.wait()

    async def send_chains(
        self, streams: list[ChainStream], interval: float, share_of: Callable[[int], float]
    ) -> None:
        """A slow reader asks less often, and so gets all that has moved meanwhile at once."""
        with suppress(WebSocketDisconnect, RuntimeError):  # the latter once the socket has closed
            while not self._gone:
                due = time.monotonic() + max(interval, LEAST_SECONDS)
                for stream in streams:
                    try:
                        texts = await in_turn(stream.next_messages)
                    except InputError as error:
                        self._gone = True
                        await _refuse(self._socket, error)
                        return
                    for text in texts:
                        await asyncio.sleep(share_of(await self._send(Item("chain", text=text))))
                await asyncio.sleep(due - time.monotonic())

    async def _send(self, item: Item) -> int:
        if not self._gone:
            await self._socket.send_text(f'{{"type":"{item.kind}","data":{item.text.decode()}}}')
        return len(item.text)
