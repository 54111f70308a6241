"""Quotes from an MQTT broker: JSON records, singly or in lists, or brokers' one-line texts."""

import asyncio
import json
import time
from collections.abc import Callable
from typing import Any
from urllib.parse import unquote, urlsplit

import aiomqtt

from volfeed.adapters import cells
from volfeed.adapters.broker_text import Conventions, parse_line
from volfeed.adapters.live.feed import Feed, FeedError
from volfeed.adapters.live.tls import tls_context
from volfeed.config.venues import Broker, MqttSource
from volfeed.market.contracts import ContractSpec, underlying_name
from volfeed.market.instants import SECOND

MAX_PAYLOAD = 16 * 2**20

_STRUCTURE_SECONDS = 3600.0  # how old a retained one may be


def client_options(broker: Broker) -> dict[str, Any]:
    url = urlsplit(broker.url.get_secret_value())
    secure, password = url.scheme == "mqtts", broker.password
    return {
        "hostname": url.hostname,
        "port": url.port or (8883 if secure else 1883),
        "username": broker.username or unquote(url.username or "") or None,
        "password": password.get_secret_value()
        if password
        else unquote(url.password or "") or None,
        "tls_context": tls_context(broker) if secure else None,
        "keepalive": 10,
        "timeout": 10,
    }


class MqttAdapter:
    def __init__(self, source: MqttSource, spec_of: Callable[[str], ContractSpec]) -> None:
        self._source, self._spec_of, self._options = source, spec_of, client_options(source)
        self._conventions = Conventions(source.risk_reversal_buys, source.ratio_buys)

    async def run(self, feed: Feed) -> None:
        hear = self._hear

        class Straight(asyncio.Queue[aiomqtt.Message]):
            """Messages go straight to the feed's bounded buffer, so no queue can grow here."""

            def put_nowait(self, message: aiomqtt.Message) -> None:
                hear(bytes(message.payload), message.retain, feed)

        async with aiomqtt.Client(**self._options, queue_type=Straight) as client:
            codes: Any = await client.subscribe(self._source.topic, qos=1)
            if codes[0].is_failure:
                feed.report("subscription", f"the broker refused {self._source.topic}")
                raise FeedError(f"the broker refused {self._source.topic}")
            feed.report("subscription", None)
            feed.rest(float("inf"))  # until listed quotes come: brokers may be silent for hours
            await anext(client.messages)  # raises when the connection is lost

    def _hear(self, payload: bytes, retained: bool, feed: Feed) -> None:
        try:
            if len(payload) > MAX_PAYLOAD:
                raise ValueError(f"it is over {MAX_PAYLOAD} bytes")
            text = payload.decode("utf-8-sig").strip()
            as_json = text.startswith(("{", "["))
            items = json.loads(text) if as_json else [*filter(str.strip, text.splitlines())]
        except (ValueError, RecursionError) as error:
            feed.refuse(f"a message cannot be read: {error}")
            return
        for item in items if isinstance(items, list) else [items]:
            try:
                if isinstance(item, str):
                    item = parse_line(item, self._spec_of, self._conventions)
                if not isinstance(item, dict):
                    raise ValueError("not a quote record")
                if retained:
                    self._require_fresh(item)
            except ValueError as error:
                feed.refuse(str(error))
            else:
                feed.put(item)

    def _require_fresh(self, record: dict[str, Any]) -> None:
        if cells.is_absent(record.get("time")):
            raise ValueError("a retained quote has no time, so its age is unknown")
        spec = self._spec_of(underlying_name(str(record.get("underlying"))))
        age = time.time() - cells.quote_time(record["time"], spec) / SECOND
        structure = record.get("kind") == "structure"
        if age > (_STRUCTURE_SECONDS if structure else self._source.silence_seconds):
            raise ValueError("a retained quote is too old")
