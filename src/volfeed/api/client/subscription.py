"""An iterator, plain or async, that a thread keeps supplied through any number of outages."""

import asyncio
import json
import random
import threading
import time
import weakref
from collections.abc import Callable
from contextlib import suppress
from typing import Any, Generic, Self, TypeVar

from volfeed.api.client.transports import SILENT_SECONDS, Link, LinkLostError
from volfeed.store.subscription import Choice, Item, Mailbox

Value = TypeVar("Value")

_FIRST_PAUSE, _LONGEST_PAUSE = 0.1, 3.0


class Subscription(Generic[Value]):
    """Use it in `for` or `async for`. It ends when it is closed, or no longer referred to."""

    def __init__(self, link: Link, choice: Choice, decode: Callable[[Any], Value]) -> None:
        self._supply, self._decode = _Supply(link, choice), decode
        self.close: Callable[[], None] = weakref.finalize(self, self._supply.end)
        threading.Thread(target=self._supply.run, daemon=True).start()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __iter__(self) -> Self:
        return self

    def __aiter__(self) -> Self:
        return self

    def __next__(self) -> Value:
        changed = threading.Event()
        while (item := self._supply.take(changed.set, StopIteration)) is None:
            changed.wait()
            changed.clear()
        return self._decode(json.loads(item.text))

    async def __anext__(self) -> Value:
        changed, loop = asyncio.Event(), asyncio.get_running_loop()

        def wake() -> None:
            with suppress(RuntimeError):  # the loop has closed
                loop.call_soon_threadsafe(changed.set)

        while (item := self._supply.take(wake, StopAsyncIteration)) is None:
            await changed.wait()
            changed.clear()
        return self._decode(json.loads(item.text))


class _Supply:
    def __init__(self, link: Link, choice: Choice) -> None:
        self._link, self._mailbox = link, Mailbox(choice)
        self._lock, self._stop = threading.RLock(), threading.Event()
        self._wakers: list[Callable[[], None]] = []
        self._error: Exception | None = None
        self._clock: float | None = None  # all alerts up to it are in the mailbox
        self._heard_at, self._pause = time.monotonic(), _FIRST_PAUSE

    def run(self) -> None:
        while not self._stop.is_set():
            try:
                self._link.follow(self._mailbox.choice, self._clock, self._put, self._stop)
            except LinkLostError:
                self._put([Item("lost")])
                self._stop.wait(self._pause * random.uniform(0.5, 1.0))
                self._pause = min(2 * self._pause, _LONGEST_PAUSE)
            except Exception as error:
                self._error = error
                self.end()

    def end(self) -> None:
        self._stop.set()
        self._put([])

    def take(self, wake: Callable[[], None], ended: type[Exception]) -> Item | None:
        """The next item; or None, and then `wake` is called when it is worth asking again."""
        with self._lock:
            box = self._mailbox
            if self._stop.is_set():
                raise self._error or ended
            if time.monotonic() > self._heard_at + SILENT_SECONDS:  # as after a laptop's sleep
                box.put([Item("lost")])
            if box.alerts:
                return box.alerts.popleft()
            if box.overflowed:
                raise LinkLostError("too many alerts were left unread, and the later ones are lost")
            if box.surfaces:
                return box.surfaces.pop(next(iter(box.surfaces)))
            self._wakers.append(wake)
            return None

    def _put(self, items: list[Item]) -> None:
        with self._lock:
            self._mailbox.put(items)
            self._heard_at = time.monotonic()
            if status := self._mailbox.status:
                self._clock, self._pause = json.loads(status.text)["clock"], _FIRST_PAUSE
                self._mailbox.status = None
            wakers, self._wakers = self._wakers, []
        for wake in wakers:
            wake()
