"""The connection. Databento's client logs in and subscribes, and hands over the stream's bytes."""

import asyncio
import logging
import time
import warnings
from typing import Any

from volfeed.adapters.context import SpecOf
from volfeed.adapters.live.databento.captured import EACH_SECOND, FIRST, LATER
from volfeed.adapters.live.databento.session import REPLAY_SECONDS, Session
from volfeed.adapters.live.feed import FeedError, VenueFeed
from volfeed.config.databento import DatabentoSource

with warnings.catch_warnings():  # importing it would turn on every library's deprecation warnings
    from databento.live.protocol import DatabentoLiveProtocol

_CONNECT_SECONDS, _LOGIN_SECONDS = 10.0, 30.0
_HEARTBEAT_SECONDS, _SILENT_SECONDS = 5, 20.0
_REFUSED_PAUSE = 10.0
_CHUNK, _MOST_BEFORE_LOGIN = 2**19, 2**16  # bytes


class DatabentoAdapter:
    def __init__(self, source: DatabentoSource, spec_of: SpecOf) -> None:
        self._source, self._spec_of = source, spec_of
        logging.getLogger("databento").setLevel(logging.CRITICAL)  # its errors are raised below

    async def run(self, feed: VenueFeed) -> None:
        source, session = self._source, Session(self._source, self._spec_of, feed)
        line, address = _Line(source, session, feed), f"{source.host}:{source.port}"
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
            raise await line.failure(opened)
        finally:
            line.transport.abort()


class _Line(DatabentoLiveProtocol):
    """The bytes go to the session, since the client's dispatch of each record is slow."""

    def __init__(self, source: DatabentoSource, session: Session, feed: VenueFeed) -> None:
        key = source.key.get_secret_value()
        super().__init__(
            key,
            source.dataset,
            heartbeat_interval_s=_HEARTBEAT_SECONDS,
            slow_reader_behavior="skip",
        )
        self._key, self._session, self._feed = key.encode(), session, feed
        self._chunk, self._channel, self._received = bytearray(_CHUNK), FIRST, 0
        self._ended: asyncio.Future[Exception] = asyncio.Future()

    async def logged_in(self) -> str | None:
        """The session's id."""
        either: list[asyncio.Future[Any]] = [self.authenticated, self._ended]
        await asyncio.wait(either, timeout=_LOGIN_SECONDS, return_when=asyncio.FIRST_COMPLETED)
        if not self.authenticated.done():
            cause = self._ended.result() if self._ended.done() else "the gateway does not answer"
            raise FeedError(f"no login: {cause}")
        if refusal := self.authenticated.exception():
            raise FeedError(f"the login is refused: {refusal}", _REFUSED_PAUSE)
        return self.authenticated.result()

    async def failure(self, opened: int) -> Exception:
        """Wait for it. A dead line shows here even while the market is closed."""
        heard_at = time.monotonic()
        while not self._ended.done():
            before = self._received
            await asyncio.wait([self._ended], timeout=min(_SILENT_SECONDS, 1.0))
            heard_at = heard_at if self._received == before else time.monotonic()
            if time.monotonic() - heard_at >= _SILENT_SECONDS:
                self._end(FeedError(f"the gateway has sent nothing for {_SILENT_SECONDS:g} s"))
            elif not (self._session.settled or self._ended.done()):
                self._feed.capture(EACH_SECOND, b"%d" % opened)
                self._session.count_second(opened)
        return self._ended.result()

    def get_buffer(self, sizehint: int) -> bytearray:
        return self._chunk if self.authenticated.done() else super().get_buffer(sizehint)

    def buffer_updated(self, nbytes: int) -> None:
        self._received += nbytes
        try:
            if self.authenticated.done():
                self._stream(bytes(memoryview(self._chunk)[:nbytes]))
            else:
                self._log_in(nbytes)
        except Exception as error:  # `run` raises it; here the event loop would only log it
            self._end(error)
            self.transport.abort()

    def connection_lost(self, exc: Exception | None) -> None:
        cause = f"the connection is lost: {exc}" if exc else "the gateway closed the connection"
        said = self._session.last_error
        self._end(FeedError(f"{cause}; earlier, {said}" if said else cause))

    def _log_in(self, nbytes: int) -> None:
        if self._received > _MOST_BEFORE_LOGIN:
            raise FeedError("this is not Databento's gateway: it sends too much")
        super().buffer_updated(nbytes)

    def _stream(self, chunk: bytes) -> None:
        self._feed.capture(self._channel, chunk.replace(self._key, b"*" * len(self._key)))
        self._channel = LATER
        self._session.take(chunk)

    def _end(self, error: Exception) -> None:
        if not self._ended.done():
            self._ended.set_result(error)
