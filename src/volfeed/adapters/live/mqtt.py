"""Quotes from an MQTT broker: JSON records, singly or in lists, or brokers' one-line texts."""

import asyncio
import json
import time
from collections.abc import Awaitable, Iterable, Iterator
from contextlib import AsyncExitStack
from functools import partial
from typing import Any
from urllib.parse import unquote, urlsplit

import aiomqtt

from volfeed.adapters import cells
from volfeed.adapters.broker_text import Conventions, parse_line
from volfeed.adapters.context import SpecOf
from volfeed.adapters.live.feed import UNREADABLE, FeedError, Parser, VenueFeed
from volfeed.adapters.live.tls import tls_context
from volfeed.config.venues import Broker, MqttSource
from volfeed.market.contracts import underlying_name
from volfeed.market.instants import SECOND

MAX_PAYLOAD = 16 * 2**20

_STRUCTURE_SECONDS = 3600.0  # how old a retained one may be
_MOST_FAULTS = 100  # in one message, after which the rest of it is not searched


def client_options(broker: Broker) -> dict[str, Any]:
    url = urlsplit(broker.url.get_secret_value())
    secure, given = url.scheme == "mqtts", broker.password
    password = given.get_secret_value() if given else unquote(url.password or "") or None
    return {
        "hostname": url.hostname,
        "port": url.port or (8883 if secure else 1883),
        "username": broker.username or unquote(url.username or "") or None,
        "password": password,
        "tls_context": tls_context(broker) if secure else None,
        "keepalive": 10,
        "timeout": 10,
    }


class MqttAdapter:
    def __init__(self, source: MqttSource, spec_of: SpecOf) -> None:
        self._source, self._spec_of, self._options = source, spec_of, client_options(source)
        self._secrets = [word.encode() for word in source.secret_words()]

    async def run(self, feed: VenueFeed) -> None:
        parser, topic = capture_parser(self._source, self._spec_of, feed), self._source.topic
        hear = partial(self._hear, parser, feed)

        class Straight(asyncio.Queue[aiomqtt.Message]):
            """Messages go straight to the feed's bounded buffer, so no queue can grow here."""

            def put_nowait(self, message: aiomqtt.Message) -> None:
                hear(bytes(message.payload), message.retain)

        async with AsyncExitStack() as stack:
            client = aiomqtt.Client(**self._options, queue_type=Straight)
            await self._log_in(stack.enter_async_context(client), feed)
            feed.begin("subscribe")
            try:
                codes: Any = await client.subscribe(topic, qos=1)
            except (aiomqtt.MqttError, ValueError) as error:
                raise FeedError(f"cannot subscribe to {topic}: {error}") from None
            if codes[0].is_failure:
                refusal = f"the broker refused {topic}: [code:{codes[0].value}] {codes[0]}"
                feed.report("subscription", refusal)
                raise FeedError(refusal)
            feed.passed("subscribe", topic)
            feed.report("subscription", None)
            feed.rest(float("inf"))  # until listed quotes come: brokers may be silent for hours
            try:
                await anext(client.messages)
            except aiomqtt.MqttError as error:
                raise FeedError(f"the line was dropped: {error.__cause__ or error}") from None

    async def _log_in(self, connecting: Awaitable[object], feed: VenueFeed) -> None:
        """The library connects and logs in at once. A code shows that the broker has answered."""
        place, refusal = "{hostname}:{port}".format_map(self._options), None
        feed.begin("connect")
        try:
            await connecting
        except aiomqtt.MqttCodeError as error:
            refusal = error
        except aiomqtt.MqttError as error:
            raise FeedError(f"cannot connect to {place}: {error}") from None
        feed.passed("connect", place)
        feed.begin("log in")
        if refusal:
            raise FeedError(f"the login was refused: {refusal}")
        feed.passed("log in")

    def _hear(self, parser: Parser, feed: VenueFeed, payload: bytes, retained: bool) -> None:
        if len(payload) > MAX_PAYLOAD:
            feed.refuse(f"a message is over {MAX_PAYLOAD >> 20} MiB")
            return
        stamp = b"%d " % time.time_ns() if retained else b""
        channel, shown = "retained" if retained else "message", payload
        for secret in self._secrets:
            shown = shown.replace(secret, b"***")
        feed.capture(channel, stamp + shown)
        parser(channel, stamp + payload)


def capture_parser(source: MqttSource, spec_of: SpecOf, feed: VenueFeed) -> Parser:
    """A `retained` frame starts with the instant at which it came, by which its age is judged."""
    conventions = Conventions(source.risk_reversal_buys, source.ratio_buys)

    def require_fresh(record: dict[str, Any], now: int) -> None:
        if cells.is_absent(record.get("time")):
            raise ValueError("a retained quote has no time, so its age is unknown")
        spec = spec_of(underlying_name(str(record.get("underlying"))))
        age = (now - cells.quote_time(record["time"], spec)) / SECOND
        structure = record.get("kind") == "structure"
        if age > (_STRUCTURE_SECONDS if structure else source.silence_seconds):
            raise ValueError("a retained quote is too old")

    def parse(channel: str, frame: bytes) -> None:
        stamp, _, payload = frame.partition(b" ") if channel == "retained" else (b"", b"", frame)
        text = payload.decode("utf-8-sig", errors="replace").strip()
        for item in _items(text, feed):
            try:
                record = parse_line(item, spec_of, conventions) if isinstance(item, str) else item
                if not isinstance(record, dict):
                    raise ValueError("not a quote record")
                if stamp:
                    require_fresh(record, int(stamp))
            except UNREADABLE as error:
                feed.refuse(str(error))
            else:
                feed.put(record)

    return parse


def _items(text: str, feed: VenueFeed) -> Iterable[Any]:
    if not text.startswith(("{", "[")):
        return filter(str.strip, text.splitlines())
    try:
        items = json.loads(text)
    except (ValueError, RecursionError):
        return _salvaged(text, feed)
    return items if isinstance(items, list) else [items]


def _salvaged(text: str, feed: VenueFeed) -> Iterator[dict[str, Any]]:
    """The whole records in what is no JSON document: a damaged list, or a record a line."""
    decoder, faults, start = json.JSONDecoder(), 0, text.find("{")
    while start >= 0 and faults < _MOST_FAULTS:
        try:
            item, end = decoder.raw_decode(text, start)
        except (ValueError, RecursionError) as error:
            feed.refuse(f"a record cannot be read: {getattr(error, 'msg', 'it is too deep')}")
            faults, item, end = faults + 1, {}, start + 1
        if "underlying" in item or not faults:  # otherwise it is a part of the damaged one
            yield item
        start = text.find("{", end)
    if text.startswith("[") and not faults:
        feed.refuse("a message cannot be read: its list is damaged")
