"""One connection to TWS or a gateway. The library speaks the protocol, and paces requests."""

import asyncio
import json
import logging
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NoReturn, cast

from ib_async import Client, Contract

from volfeed.adapters.live.feed import FeedError, VenueFeed
from volfeed.adapters.live.ibkr.contracts import Instrument
from volfeed.adapters.live.ibkr.messages import Messages, Reply
from volfeed.adapters.live.ibkr.wrapper import Call, Wrapper
from volfeed.config.venues import IbkrSource
from volfeed.market.instants import SECOND

MAX_MESSAGE = 16 * 2**20
REPLY_SECONDS = 300.0

_LONGEST_READ = 2**18  # bytes, of asyncio's from a socket
_LOGIN_SECONDS = 20.0  # TWS may be asking its user whether to accept the connection
_LIVE, _LIVE_OR_DELAYED = 1, 3


class Gateway:
    def __init__(self, source: IbkrSource, feed: VenueFeed, messages: Messages) -> None:
        self._source, self._feed, self._messages = source, feed, messages
        self._second = self._version = 0
        self._received = self._understood = 0  # bytes: in all, and up to the last call
        self._ended: asyncio.Future[str] = asyncio.get_running_loop().create_future()
        logging.getLogger("ib_async").setLevel(logging.CRITICAL)  # its errors are raised below
        self._client = cast(Any, Client)(Wrapper(self._hear, self._hear_closed))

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
        if self._received and not self._version:
            raise FeedError("what was sent is not the TWS protocol")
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

    async def details(self, contract: Contract) -> Reply:
        return await self._ask(self._client.reqContractDetails, contract)

    async def classes(self, of: Contract) -> Reply:
        return await self._ask(self._client.reqSecDefOptParams, of.symbol, "", "IND", of.conId)

    def _request_id(self) -> int:
        if not self._client.isReady():
            raise FeedError(self._with_cause("the gateway closed the connection"))
        return int(self._client.getReqId())

    async def _ask(self, send: Callable[..., None], *arguments: object) -> Reply:
        send(request := self._request_id(), *arguments)
        reply = self._messages.replies[request] = Reply()
        try:
            async with asyncio.timeout(REPLY_SECONDS):
                await reply.ended.wait()
        except TimeoutError:
            reply.error = f"no answer in {REPLY_SECONDS:g} s"
        finally:
            del self._messages.replies[request]
        return reply

    def _hear(self, calls: list[Call]) -> None:
        """The library holds a message of any length, and counts bytes only after the login."""
        client = self._client
        self._received += _LONGEST_READ
        if client.isReady():
            self._received = client.connectionStats().numBytesRecv
        if ["connectAck"] in calls:
            self._version = client.serverVersion()
            self._feed.passed("connect", f"protocol version {self._version}")
            self._feed.begin("log in")
            self._pass("version", b"%d" % self._version)
        if calls:
            self._understood = self._received
            self._pass("calls", json.dumps(calls).encode())
        elif self._received - self._understood > MAX_MESSAGE:
            self._end(f"a message is over {MAX_MESSAGE >> 20} MiB, or the stream is out of step")
            self.close()

    def _pass(self, channel: str, frame: bytes) -> None:
        """The time goes first, as delayed quotes are stamped from it."""
        second = time.time_ns() // SECOND
        frames = [("time", b"%d" % (second * SECOND))] if second != self._second else []
        self._second = second
        for own in (*frames, (channel, frame)):
            self._feed.capture(*own)
            self._messages.hear(*own)

    def _hear_closed(self) -> None:
        if 0 < (version := self._client.serverVersion()) < Client.MinClientVersion:
            self._version = version
            self._end(f"the gateway's protocol version {version} is too old")
        self._end("the gateway closed the connection")

    def _end(self, cause: str) -> None:
        if not self._ended.done():
            self._ended.set_result(cause)

    def _with_cause(self, text: str) -> str:
        return f"{text}: {self._messages.last_error}" if self._messages.last_error else text
