"""Connections that send no request: they time out, and give way when there are too many."""

import asyncio
from typing import Any
from weakref import WeakKeyDictionary

from uvicorn.protocols.http.h11_impl import H11Protocol

HEAD_SECONDS, MOST_WAITING = 10.0, 256

_Waiting = dict["Connection", asyncio.TimerHandle]
_WAITING: WeakKeyDictionary[Any, _Waiting] = WeakKeyDictionary()  # of each server, oldest first


class Connection(H11Protocol):
    """uvicorn's own timeout begins only after a response, and ends with the next byte."""

    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        super().connection_made(transport)
        self._waiting = _WAITING.setdefault(self.server_state, {})
        self._follow()

    def connection_lost(self, exc: Exception | None) -> None:
        self._stop_waiting()
        super().connection_lost(exc)

    def handle_events(self) -> None:
        super().handle_events()
        self._follow()

    def on_response_complete(self) -> None:
        self._stop_waiting()
        super().on_response_complete()
        self._follow()

    def _follow(self) -> None:
        upgraded = self.transport.get_protocol() is not self
        answering = self.cycle is not None and not self.cycle.response_complete
        if upgraded or answering or self.transport.is_closing():
            self._stop_waiting()
        elif self not in self._waiting:
            self._waiting[self] = self.loop.call_later(HEAD_SECONDS, self._give_up)
            if len(self._waiting) > MOST_WAITING:
                next(iter(self._waiting))._give_up()

    def _stop_waiting(self) -> None:
        if timer := self._waiting.pop(self, None):
            timer.cancel()

    def _give_up(self) -> None:
        self._stop_waiting()
        self.transport.close()
