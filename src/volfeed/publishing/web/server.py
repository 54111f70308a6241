"""The listening socket, and uvicorn on it."""

import asyncio
import socket
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import uvicorn
from fastapi import FastAPI

from volfeed.config.settings import HttpSettings
from volfeed.errors import InputError
from volfeed.publishing.web.connections import Connection

_SEND_BUFFER = 256 * 2**10  # so that little of the past can wait in the kernel for a slow reader
_BACKLOG = 128  # so many are accepted at once, before any idle one can give way


class Server(uvicorn.Server):
    def __init__(self, app: FastAPI) -> None:
        super().__init__(
            uvicorn.Config(
                app,
                log_config=None,
                access_log=False,
                lifespan="off",
                timeout_graceful_shutdown=3,
                http=Connection,
                backlog=_BACKLOG,
                proxy_headers=False,
                ws_max_size=4096,
                ws_ping_timeout=300,
                ws_per_message_deflate=False,  # it would be done again for each reader
            )
        )
        self.finish = asyncio.Event()

    async def main_loop(self) -> None:
        """uvicorn's own wakes ten times a second. All it has to do is renew the `Date` header."""
        while not (self.finish.is_set() or await self.on_tick(0)):
            with suppress(TimeoutError):
                await asyncio.wait_for(self.finish.wait(), 1.0)

    @contextmanager
    def capture_signals(self) -> Iterator[None]:
        """The command handles signals for the whole daemon."""
        yield


def listen(settings: HttpSettings) -> socket.socket:
    family = socket.AF_INET6 if ":" in settings.host else socket.AF_INET
    try:
        listener = socket.create_server((settings.host, settings.port), family=family)
    except OSError as error:
        cause = str(error.strerror).partition(" (while")[0]
        raise InputError(
            f"cannot listen on {settings.host} port {settings.port}: {cause}; "
            "choose another with --port"
        ) from None
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    listener.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, _SEND_BUFFER)
    return listener
