"""One connection to TWS or a gateway. The library writes and paces the requests."""

import asyncio
import logging
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NoReturn, cast

from ib_async import Client, Contract

from volfeed.adapters.live.feed import FeedError, VenueFeed
from volfeed.adapters.live.ibkr import wire
from volfeed.adapters.live.ibkr.contracts import Instrument
from volfeed.adapters.live.ibkr.messages import READ, Messages, Reply
from volfeed.config.venues import IbkrSource
from volfeed.market.instants import SECOND

_LOGIN_SECONDS = 20.0  # TWS may be asking its user whether to accept the connection
_LIVE, _LIVE_OR_DELAYED = 1, 3


class _NoWrapper:
    """The library is given only the handshake, and wants someone to tell of it."""

    def __getattr__(self, _: str) -> Callable[..., None]:
        return lambda *_: None


class Gateway:
    def __init__(self, source: IbkrSource, feed: VenueFeed, messages: Messages) -> None:
        self._source, self._feed, self._messages = source, feed, messages
        self._splitter, self._accounts, self._second = wire.Splitter(feed), list[bytes](), 0
        self._greeted = False
        self._ended: asyncio.Future[str] = asyncio.get_running_loop().create_future()
        logging.getLogger("ib_async").setLevel(logging.CRITICAL)  # its errors are raised below
        self._client = cast(Any, Client)(_NoWrapper())
        self._client.conn.data_received = self._receive
        self._client.conn.disconnected += self._hear_closed

    async def log_in(self) -> None:
        source, client, feed = self._source, self._client, self._feed
        place = f"{source.host}:{source.port}"
        feed.begin("connect", _LOGIN_SECONDS)
        ready = asyncio.create_task(
            client.connectAsync(source.host, source.port, source.client_id, _LOGIN_SECONDS)
        )
        try:
            await asyncio.wait([ready, self._ended], return_when=asyncio.FIRST_COMPLETED)
        finally:
            ready.cancel()
            await asyncio.wait([ready])
        error = None if ready.cancelled() else ready.exception()
        if self._ended.done() and not isinstance(error, TimeoutError):
            raise FeedError(self._with_cause(f"{self._ended.result()} before the login"), 2.0)
        if isinstance(error, TimeoutError):
            raise FeedError(self._with_cause(f"the gateway at {place} does not answer"))
        if error:
            raise FeedError(f"cannot connect to {place}: {error}")
        feed.passed("log in", f"as client {source.client_id}")
        client.reqMarketDataType(_LIVE_OR_DELAYED if source.allow_delayed else _LIVE)
        client.reqCurrentTime()

    async def watch(self) -> NoReturn:
        raise FeedError(self._with_cause(await asyncio.shield(self._ended)))

    def close(self) -> None:
        if transport := self._client.conn.transport:
            transport.abort()
        with suppress(OSError):
            self._client.disconnect()

    def subscribe(self, instrument: Instrument) -> None:
        request = self._request_id()
        self._pass("subscribe", f"{request} {instrument.listed.code}".encode())
        # By its id alone, since the gateway may not take back the other terms as it gave them.
        named = Contract(conId=instrument.contract.conId, exchange=instrument.contract.exchange)
        self._client.reqMktData(request, named, "", False, False, [])

    def cancel(self, request: int) -> None:
        self._pass("cancel", b"%d" % request)
        if self._client.isReady():
            self._client.cancelMktData(request)

    async def details(self, contract: Contract, seconds: float) -> Reply:
        request = self._request_id()
        self._client.reqContractDetails(request, contract)
        return await self._reply(request, seconds)

    async def classes(self, index: Contract, seconds: float) -> Reply:
        request = self._request_id()
        self._client.reqSecDefOptParams(request, index.symbol, "", "IND", index.conId)
        return await self._reply(request, seconds)

    def _request_id(self) -> int:
        if not self._client.isReady():
            raise FeedError(self._with_cause("the gateway closed the connection"))
        return int(self._client.getReqId())

    async def _reply(self, request: int, seconds: float) -> Reply:
        reply = self._messages.replies[request] = Reply()
        try:
            async with asyncio.timeout(seconds):
                await reply.ended.wait()
        except TimeoutError:
            reply.error = f"no answer in {seconds:g} s"
        finally:
            del self._messages.replies[request]
        return reply

    def _receive(self, data: bytes) -> None:
        wanted = []
        try:
            for message in self._splitter.split(data):
                if kept := self._sift(message):
                    wanted.append(wire.framed(kept))
        except FeedError as error:
            self._end(str(error))
        if wanted:
            self._pass("messages", b"".join(wanted))

    def _sift(self, message: bytes) -> bytes | None:
        """The message if it bears on quotes, with no account in it."""
        kind = message.partition(b"\0")[0][:8].decode(errors="replace")
        if not self._greeted:
            self._greet(kind, message)
        elif kind in (wire.NEXT_ID, wire.ACCOUNTS):
            if kind == wire.ACCOUNTS:
                self._accounts += filter(None, b"".join(message.split(b"\0")[2:]).split(b","))
            if not self._client.isReady():
                self._client.conn.hasData.emit(wire.framed(message))
        elif kind in READ:
            for account in self._accounts if kind == wire.NOTICE else ():
                message = message.replace(account, b"***")
            return message
        elif not (kind.isdecimal() and int(kind) in self._client.decoder.handlers):
            self._feed.refuse(f"a message is of the unknown type {kind!r}")
        return None

    def _greet(self, version: str, message: bytes) -> None:
        if not version.isdecimal() or len(wire.fields_of(message)) != 2:
            raise FeedError("what was sent is not the TWS protocol, or is out of step")
        if int(version) < Client.MinClientVersion:
            raise FeedError(f"the gateway's protocol version {version} is too old")
        self._greeted = True
        self._feed.passed("connect", f"protocol version {version}")
        self._feed.begin("log in")
        self._pass("version", version.encode())
        self._client.conn.hasData.emit(wire.framed(message))

    def _pass(self, channel: str, frame: bytes) -> None:
        """The time goes first, as delayed quotes are stamped from it."""
        second = time.time_ns() // SECOND
        frames = [("time", b"%d" % (second * SECOND))] if second != self._second else []
        self._second = second
        for own in (*frames, (channel, frame)):
            self._feed.capture(*own)
            self._messages.hear(*own)

    def _hear_closed(self, _: str) -> None:
        self._end("the gateway closed the connection")

    def _end(self, cause: str) -> None:
        if not self._ended.done():
            self._ended.set_result(cause)

    def _with_cause(self, text: str) -> str:
        return f"{text}: {self._messages.last_error}" if self._messages.last_error else text
