"""Deribit's public market data: JSON-RPC over a WebSocket."""

import asyncio
import json
from collections.abc import Mapping
from contextlib import suppress
from datetime import UTC, datetime
from itertools import count
from typing import Any

from aiolimiter import AsyncLimiter
from websockets.asyncio.client import ClientConnection, connect

from volfeed.adapters.live.feed import UNREADABLE, Feed, FeedError
from volfeed.config.crypto import DeribitSource

MAX_FRAME = 16 * 2**20

_CHANNELS_AT_ONCE = 250  # keeps a request under the venue's 32 kB
_RELOAD_SECONDS, _RETRY_SECONDS, _REPLY_SECONDS = 600.0, 5.0, 15.0
_PAUSES = {10028: 10.0, 10066: 10.0, 11051: 30.0, 13025: 30.0, 13503: 30.0}
_LINEAR = ("USDC", "USDT")

Terms = dict[str, Any]


async def stream_deribit(source: DeribitSource, feed: Feed) -> None:
    async with connect(source.url, max_size=MAX_FRAME, close_timeout=1) as socket:
        connection = _Connection(source, feed, socket)
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(connection.read())
            tasks.create_task(connection.keep_subscribed())


def terms_of(instrument: Mapping[str, Any]) -> Terms | None:
    """The part of a quote record that never changes. None for a perpetual or a combination."""
    kind, counter = instrument["kind"], instrument.get("quote_currency")
    if kind not in ("option", "future") or instrument.get("settlement_period") == "perpetual":
        return None
    linear = counter in _LINEAR
    return {
        # A linear premium is in dollars and undiscounted, so it has a surface of its own.
        "underlying": instrument["base_currency"] + (f"_{counter}" if linear else ""),
        "kind": instrument["option_type"] if kind == "option" else kind,
        "expiry": _time(instrument["expiration_timestamp"]),
        "strike": instrument.get("strike"),
        "premium": "cash" if linear else "coin",
    }


def ticker_record(terms: Terms, ticker: Mapping[str, Any]) -> dict[str, Any]:
    record = terms | {"time": _time(ticker["timestamp"])}
    record["open_interest"] = ticker.get("open_interest")
    in_dollars = terms["kind"] == "future" and terms["premium"] == "coin"
    for side in ("bid", "ask") if ticker.get("state", "open") == "open" else ():
        price, amount = ticker[f"best_{side}_price"], ticker.get(f"best_{side}_amount")
        if price and amount != 0:
            record[side] = price
            record[f"{side}_size"] = amount / price if amount and in_dollars else amount
    return record


def _time(milliseconds: float) -> datetime:
    if not abs(milliseconds) < 1e15:  # beyond which the system's own conversion fails
        raise ValueError("a timestamp is out of range")
    return datetime.fromtimestamp(milliseconds / 1000, UTC)


class _RefusedError(FeedError):
    """An error reply, on a connection that stays open."""


class _Connection:
    def __init__(self, source: DeribitSource, feed: Feed, socket: ClientConnection) -> None:
        self._source, self._feed, self._socket = source, feed, socket
        self._ids = count(1)
        self._replies: dict[int, asyncio.Future[Any]] = {}
        self._subscribing = AsyncLimiter(1, 0.35)  # a little under the venue's 3.3 a second
        self._list_at = 0.0
        self._terms: dict[str, Terms] = {}  # by instrument
        self._indices: dict[str, set[str]] = {}  # the underlyings of each
        self._subscribed: dict[tuple[str, str], set[str]] = {}  # by currency and kind
        self._listings_changed = asyncio.Event()

    async def read(self) -> None:
        async for frame in self._socket:
            try:
                message = json.loads(frame)
                if message.get("method") == "subscription":
                    self._hear(message["params"]["channel"], message["params"]["data"])
                elif message.get("method") != "heartbeat":
                    self._settle(message)
                elif message["params"]["type"] == "test_request":
                    await self._send("public/test", {})
            except UNREADABLE as error:
                self._feed.refuse(f"a frame is not understood: {type(error).__name__} {error}")
        raise FeedError("the venue closed the connection")

    async def keep_subscribed(self) -> None:
        await self._call("public/set_heartbeat", {"interval": 10})
        names = self._source.currencies
        currencies = dict.fromkeys(name.rpartition("_")[2] for name in names)
        while True:
            self._listings_changed.clear()
            problems = []
            for kind in ("option", "future"):
                for currency in currencies:
                    try:
                        await self._follow_listing(currency, kind)
                    except _RefusedError as error:
                        problems.append(str(error))
                        self._feed.report("subscriptions", problems[0])
            listed = {terms["underlying"] for terms in self._terms.values()}
            problems += [f"nothing is listed on {n}" for n in names if n not in {*listed, *_LINEAR}]
            self._feed.report("subscriptions", problems[0] if problems else None)
            with suppress(TimeoutError):
                async with asyncio.timeout(_RETRY_SECONDS if problems else _RELOAD_SECONDS):
                    await self._listings_changed.wait()

    async def _list(self, currency: str, kind: str) -> Any:
        """One a second, counted from the last reply: a delayed request must not crowd the next."""
        clock = asyncio.get_running_loop().time
        await asyncio.sleep(self._list_at - clock())
        try:
            listing = {"currency": currency, "kind": kind, "expired": False}
            return await self._call("public/get_instruments", listing)
        finally:
            self._list_at = clock() + 1.0

    async def _follow_listing(self, currency: str, kind: str) -> None:
        wanted, names = {f"instrument.state.{kind}.{currency}", "platform_state"}, set()
        for instrument in await self._list(currency, kind):
            try:
                terms = terms_of(instrument) if instrument["kind"] == kind else None
                if terms and {terms["underlying"], currency} & {*self._source.currencies}:
                    name, base = instrument["instrument_name"], instrument["base_currency"]
                    index = instrument.get("price_index") or f"{base.lower()}_usd"
                    self._terms[name] = terms
                    self._indices.setdefault(index, set()).add(terms["underlying"])
                    names.add(f"ticker.{name}.{self._source.interval}")
                    wanted |= {f"deribit_price_index.{index}"} if kind == "option" else set()
            except UNREADABLE as error:
                self._feed.refuse(f"an instrument is not understood: {error}")

        held = self._subscribed.setdefault((currency, kind), set())
        gone = sorted(channel for channel in held - names if channel.startswith("ticker."))
        for channel in gone:
            if terms := self._terms.pop(channel.split(".")[1], None):
                self._feed.put(terms | {"ttl_seconds": 0})
        held.difference_update(gone)
        await self._in_batches("public/unsubscribe", gone)
        held |= await self._in_batches("public/subscribe", sorted((wanted | names) - held))
        if missing := sorted(names - held):
            raise _RefusedError(f"{len(missing)} channels were left out, such as {missing[0]}")

    async def _in_batches(self, method: str, channels: list[str]) -> set[str]:
        taken = set()
        for start in range(0, len(channels), _CHANNELS_AT_ONCE):
            await self._subscribing.acquire()
            batch = channels[start : start + _CHANNELS_AT_ONCE]
            taken |= set(await self._call(method, {"channels": batch}))
        return taken

    def _hear(self, channel: str, data: Mapping[str, Any]) -> None:
        family, _, rest = channel.partition(".")
        if family == "ticker" and data["instrument_name"] in self._terms:
            self._feed.put(ticker_record(self._terms[data["instrument_name"]], data))
        elif family == "deribit_price_index":
            spot = {"kind": "spot", "last": data["price"], "time": _time(data["timestamp"])}
            for underlying in self._indices.get(rest, ()):
                self._feed.put(spot | {"underlying": underlying})
        elif family == "instrument":
            self._listings_changed.set()
            if data["state"] not in ("open", "created", "started"):
                self._empty(data["instrument_name"], _time(data["timestamp"]))
        elif family == "platform_state" and (
            data.get("maintenance") or (data.get("locked") and data["price_index"] in self._indices)
        ):
            raise FeedError("the venue is locked or under maintenance", 30.0)

    def _empty(self, name: str, time: datetime | None = None) -> None:
        if name in self._terms:
            self._feed.put(self._terms[name] | {"time": time})

    def _settle(self, message: Mapping[str, Any]) -> None:
        reply, error = self._replies.pop(message.get("id", 0), None), message.get("error")
        if error:
            cause = f"error {error.get('code')}: {str(error.get('message'))[:100]}"
            if reply is None or error.get("code") in _PAUSES:
                raise FeedError(cause, _PAUSES.get(error.get("code"), 0.0))
            reply.set_exception(_RefusedError(cause))
        else:
            result = message["result"]
            if reply is not None:
                reply.set_result(result)

    async def _call(self, method: str, params: Mapping[str, Any]) -> Any:
        reply = asyncio.get_running_loop().create_future()
        await self._send(method, params, reply)
        async with asyncio.timeout(_REPLY_SECONDS):
            return await reply

    async def _send(
        self, method: str, params: Mapping[str, Any], reply: asyncio.Future[Any] | None = None
    ) -> None:
        number = next(self._ids)
        if reply is not None:
            self._replies[number] = reply
        request = {"jsonrpc": "2.0", "id": number, "method": method, "params": params}
        await self._socket.send(json.dumps(request))
