"""The connection. Databento's client logs in and subscribes, and hands over the stream's bytes."""

import asyncio
import logging
import time
import warnings
from typing import NoReturn

from volfeed.adapters.context import SpecOf
from volfeed.adapters.live.databento.session import (
    EACH_SECOND,
    FIRST,
    LATER,
    REPLAY_SECONDS,
    Session,
)
from volfeed.adapters.live.feed import FeedError, VenueFeed
from volfeed.config.databento import DatabentoSource

with warnings.catch_warnings():  # importing it would turn on every library's deprecation warnings
    from databento.live.protocol import DatabentoLiveProtocol

_CONNECT_SECONDS, _LOGIN_SECONDS = 10.0, 30.0
_HEARTBEAT_SECONDS, _SILENT_SECONDS = 5, 20.0
_REFUSED_PAUSE = 10.0
_CHUNK, _MOST_BEFORE_LOGIN = 2**19, 2**16  # bytes


async def stream(source: DatabentoSource, spec_of: SpecOf, feed: VenueFeed) -> None:
    logging.getLogger("databento").setLevel(logging.CRITICAL)  # its errors are raised below
    session = Session(source, spec_of, feed)
    line, address = _Line(source), f"{source.host}:{source.port}"
    feed.begin("connect", _CONNECT_SECONDS)
    try:
        async with asyncio.timeout(_CONNECT_SECONDS):
            loop = asyncio.get_running_loop()
            await loop.create_connection(lambda: line, source.host, source.port)
    except OSError as error:
        raise FeedError(f"cannot connect to {address}: {str(error) or 'timed out'}") from None
    try:
        feed.passed("connect", address)
        feed.begin("log in", _LOGIN_SECONDS)
        feed.passed("log in", f"session {await line.logged_in()} of {source.dataset}")
        feed.begin("list", REPLAY_SECONDS)
        opened = time.time_ns()
        for number, own in enumerate(session.parents.subscriptions(opened)):
            line.subscribe(own.schema, own.symbols, "parent", own.start, False, number)
        line.start()
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(_count_seconds(session, feed, opened))
            await _read(line, session, feed)
    finally:
        line.transport.abort()


async def _read(line: "_Line", session: Session, feed: VenueFeed) -> NoReturn:
    """Pass on each chunk. A dead line shows here even while the market is closed."""
    key, channel = line.key.encode(), FIRST
    try:
        async with asyncio.timeout(_SILENT_SECONDS) as silence:
            while chunk := await line.stream.read(_CHUNK):
                feed.capture(channel, chunk.replace(key, b"*" * len(key)))
                session.hear(channel, chunk)
                channel = LATER
                silence.reschedule(asyncio.get_running_loop().time() + _SILENT_SECONDS)
        cause = "the gateway closed the connection"
    except TimeoutError:
        cause = f"the gateway has sent nothing for {_SILENT_SECONDS:g} s"
    except OSError as error:
        cause = f"the connection is lost: {error}"
    raise FeedError("; earlier, ".join(filter(None, (cause, session.last_error))))


async def _count_seconds(session: Session, feed: VenueFeed, opened: int) -> None:
    await asyncio.sleep(1)
    while not session.settled:
        feed.capture(EACH_SECOND, b"%d" % opened)
        session.hear(EACH_SECOND, b"%d" % opened)
        await asyncio.sleep(1)


class _Line(DatabentoLiveProtocol):
    """After the login the bytes go to `stream`, as the client's dispatch of each record is slow."""

    def __init__(self, source: DatabentoSource) -> None:
        self.key, beat = source.key.get_secret_value(), _HEARTBEAT_SECONDS
        super().__init__(
            self.key, source.dataset, heartbeat_interval_s=beat, slow_reader_behavior="skip"
        )
        self.stream, self._received = asyncio.StreamReader(_CHUNK), 0
        self._cause = "the gateway closed the connection"

    async def logged_in(self) -> str | None:
        """Return the session's id."""
        either = self.authenticated, self.disconnected
        await asyncio.wait(either, timeout=_LOGIN_SECONDS, return_when=asyncio.FIRST_COMPLETED)
        lost = self.disconnected.done() and (self.disconnected.exception() or self._cause)
        if not self.authenticated.done():
            raise FeedError(f"no login: {lost or 'the gateway does not answer'}")
        if refusal := self.authenticated.exception():
            raise FeedError(f"the login is refused: {refusal}", _REFUSED_PAUSE)
        return self.authenticated.result()

    def buffer_updated(self, nbytes: int) -> None:
        self._received += nbytes
        try:
            if self._received > _MOST_BEFORE_LOGIN:
                raise FeedError("this is not Databento's gateway: it sends too much")
            super().buffer_updated(nbytes)
        except Exception as error:  # the event loop would log it as a fault of ours
            self._cause = str(error)
            self.transport.abort()
        if self.authenticated.done():
            self.transport.set_protocol(protocol := asyncio.StreamReaderProtocol(self.stream))
            protocol.connection_made(self.transport)
