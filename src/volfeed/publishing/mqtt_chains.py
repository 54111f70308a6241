"""Chains over MQTT. A broker does not tell who listens, so each is sent for a while on request."""

import json
import math
import threading
import time
from collections.abc import Callable
from typing import NamedTuple

import structlog

from volfeed.errors import InputError
from volfeed.market.contracts import underlying_name
from volfeed.publishing.chains.service import LEAST_SECONDS, Chains, ChainStream

_SENT_FOR, _LONGEST_REQUEST = 300.0, 200  # seconds after the last request; bytes
_BYTES_PER_SECOND = 4 * 2**20

_log = structlog.get_logger()


class _Request(NamedTuple):
    time: float
    move: float | None


class MqttChains:
    def __init__(self, is_ours: Callable[[str], bool], publish: Callable[[str, bytes, bool], bool]):
        """Of several publishers, the one that sends an underlying's surfaces sends its chain."""
        self._is_ours, self._publish = is_ours, publish
        self._requests: dict[str, _Request] = {}

    def request(self, name: str, payload: bytes) -> None:
        try:
            move = json.loads(payload[:_LONGEST_REQUEST] or b"{}").get("move")
            if not (move is None or 0 <= move < math.inf):
                raise ValueError
            name = underlying_name(name)
        except (InputError, ValueError, TypeError, AttributeError):
            told = 'it needs an underlying, and no payload or one such as {"move": 0.05}'
            _log.warning("a request for a chain is refused", name=name[:40], cause=told)
        else:
            if self._is_ours(name):
                self._requests[name] = _Request(time.monotonic(), move)

    def run(self, chains: Chains, stop: threading.Event) -> None:
        """Each request starts the chain afresh, since it may come from a new listener."""
        streams: dict[str, tuple[_Request, ChainStream]] = {}
        while not stop.is_set():
            sent = 0
            for name, request in self._requests.copy().items():
                if time.monotonic() > request.time + _SENT_FOR or not self._is_ours(name):
                    streams.pop(name, None)
                    continue
                if name not in streams or streams[name][0] is not request:
                    streams[name] = request, ChainStream(chains, name, request.move)
                messages = streams[name][1].next_messages()
                if not all(self._publish(f"chains/{name}", text, False) for text in messages):
                    del streams[name]  # listeners have missed some, and so get all of it again
                sent += sum(map(len, messages))
            stop.wait(max(LEAST_SECONDS, sent / _BYTES_PER_SECOND))
