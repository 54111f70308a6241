"""What the gateway's messages mean for each line. This has no socket, and reads no clock."""

import asyncio
import io
import json
import math
import re
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, cast

from ib_async import Contract
from ib_async.decoder import Decoder

from volfeed.adapters.context import SpecOf
from volfeed.adapters.live.feed import Parser, VenueFeed, refusing
from volfeed.adapters.live.ibkr.contracts import MARKETS, UNDERLYINGS, Instrument, instrument_of
from volfeed.adapters.live.ibkr.wrapper import Call, Wrapper
from volfeed.config.venues import IbkrSource
from volfeed.market.instants import SECOND, to_datetime
from volfeed.market.quotes import DELAYED

ByCode = dict[str, Instrument]

_DELAY = 900 * SECOND
_LIVE_TICKS = {1: "bid", 2: "ask", 4: "last", 9: "close", 0: "bid_size", 3: "ask_size"}
_DELAYED_TICKS = {66: "bid", 67: "ask", 68: "last", 75: "close", 69: "bid_size", 70: "ask_size"}
_LINK_LOST, _LINK_BACK, _SERVER_LOST, _COMPETING = 1100, (1101, 1102), 2110, 10197
_FARM_LOST, _FARM_BACK = 2103, (2104, 2108)
_WARNINGS = range(2100, 2200)
_PARTLY_ENTITLED, _DELAYED_INSTEAD = (10090, 10091, 10167), 10089  # quotes may still follow
_FARM = re.compile(r"(?::|demand\.):?\s*([\w.]+)\s*$")
_LINK, _SERVER = "link", "server"  # outages that stop every farm


@dataclass
class Line:
    """One subscription."""

    instrument: Instrument
    ticks: dict[str, float] = field(default_factory=dict)
    delayed: bool = False
    quote: dict[str, Any] = field(default_factory=dict)  # as last put
    spent: bool = False  # it has missed ticks, or has been refused, and must be asked for anew
    refused: bool = False
    code: int = 0  # of the gateway's last notice on it
    words: str = ""

    def hear(self, number: int, value: float | None = None, size: float = 0.0) -> None:
        """Apply a tick of this type. With no value, the number is the line's type of data."""
        if value is None:
            self.delayed = number != 1
        elif name := _LIVE_TICKS.get(number) or _DELAYED_TICKS.get(number):
            self.delayed |= number in _DELAYED_TICKS
            self.ticks[name] = value
            if name in ("bid", "ask"):
                self.ticks[f"{name}_size"] = size


@dataclass
class Reply:
    """To a request for contracts, or for an index's classes."""

    instruments: list[Instrument] = field(default_factory=list)
    classes: list[list[Any]] = field(default_factory=list)
    error: str = ""
    ended: asyncio.Event = field(default_factory=asyncio.Event)


class Messages:
    """`instruments` is by contract id, and outlives the connection."""

    def __init__(
        self, source: IbkrSource, spec_of: SpecOf, feed: VenueFeed, instruments: ByCode
    ) -> None:
        self._source, self._spec_of, self._feed = source, spec_of, feed
        self.instruments = instruments
        self.lines: dict[int, Line] = {}  # these two by request id
        self.replies: dict[int, Reply] = {}
        self.last_error = ""
        self._outages: set[str] = set()
        self._competing = False
        self._now = 0

    def hear(self, channel: str, frame: bytes) -> None:
        with refusing(self._feed, f"a frame of {channel}"):
            if channel == "calls":
                self.hear_calls(json.loads(frame))
            elif channel == "time":
                self._now = int(frame)
            elif channel == "version":  # a new connection
                self.lines.clear()
                self._outages.clear()
            elif channel == "subscribe":
                request, code = frame.decode().split()
                self.lines[int(request)] = Line(self.instruments[code])
            elif channel == "cancel":
                self._withdraw(self.lines.pop(int(frame)))
            else:
                raise ValueError("its channel is unknown")

    def is_cut_off(self, instrument: Instrument) -> bool:
        return any(own in (_LINK, _SERVER) or instrument.is_on(own) for own in self._outages)

    def hear_calls(self, calls: list[Call]) -> None:
        """A bid and an ask come apart, so all that came together is applied before any is put."""
        touched: dict[int, Line] = {}
        for name, *arguments in calls:
            with refusing(self._feed, f"a message of type {name}"):
                if name not in ("priceSizeTick", "tickSize", "marketDataType"):
                    self._hear_other(name, arguments)
                elif (line := self.lines.get(arguments[0])) and not line.spent:
                    touched[arguments[0]] = line
                    line.hear(*arguments[1:])
        for line in touched.values():
            if line.ticks and not line.spent:
                self._publish(line)

    def _hear_other(self, name: str, arguments: list[Any]) -> None:
        if name == "error":
            self._hear_notice(*arguments)
        elif name == "contractDetails":
            self._hear_details(*arguments)
        elif name == "currentTime":
            self._feed.clock(arguments[0] * SECOND)
        elif name == "unreadable":
            self._feed.refuse(f"a message is not understood: {arguments[0]}")
        elif arguments and (reply := self.replies.get(arguments[0])):
            if name.endswith("End"):
                reply.ended.set()
            else:
                reply.classes.append(arguments[1:])

    def _hear_details(self, request: int, terms: dict[str, Any], real_expiry: str) -> None:
        underlying = UNDERLYINGS[terms["symbol"]]
        found = instrument_of(Contract(**terms), real_expiry, underlying, self._spec_of(underlying))
        self.instruments[found.listed.code] = found
        if reply := self.replies.get(request):
            reply.instruments.append(found)

    def _hear_notice(self, request: int, code: int, text: str) -> None:
        words = f"error {code}: {text[:200]}"
        if request < 0 or code in _WARNINGS:
            self._hear_status(code, text, words)
        elif reply := self.replies.get(request):
            reply.error = words
            reply.ended.set()
        elif line := self.lines.get(request):
            line.code, line.words = code, words
            delayed_follows = code == _DELAYED_INSTEAD and self._source.allow_delayed
            if not (delayed_follows or code in _PARTLY_ENTITLED):
                line.refused = True
                self._spend(line)

    def _hear_status(self, code: int, text: str, words: str) -> None:
        farm = found[1] if (found := _FARM.search(text)) else ""
        if code in (_LINK_LOST, _SERVER_LOST, _FARM_LOST):
            markets = (MARKETS[name] for name in self._source.underlyings)
            ours = any(farm.startswith(own.option_farms + own.index_farms) for own in markets)
            if ours or code != _FARM_LOST:
                outage = {_LINK_LOST: _LINK, _SERVER_LOST: _SERVER}.get(code, farm)
                self._outages.add(outage)
                self._feed.report(f"outage {outage}", words)
                self._spend_all(self.is_cut_off)
        elif code in _LINK_BACK:
            self._end(self._outages.copy())
            self._spend_all(lambda _: True)  # after 1101 they are lost, and after 1102 maybe old
        elif code in _FARM_BACK:
            self._end(self._outages & {farm, _SERVER})
        elif code == _COMPETING:
            self._competing = True
            self._feed.report("competing session", words)
            self._spend_all(lambda _: True)
        elif code not in _WARNINGS:
            self.last_error = words

    def _end(self, outages: set[str]) -> None:
        self._outages -= outages
        for outage in outages:
            self._feed.report(f"outage {outage}", None)

    def _spend_all(self, affected: Callable[[Instrument], bool]) -> None:
        lines = [line for line in self.lines.values() if affected(line.instrument)]
        for line in lines:
            self._spend(line)
        if lines and not any(line.quote for line in self.lines.values()):
            self._feed.withdraw()

    def _spend(self, line: Line) -> None:
        line.spent = True
        self._withdraw(line)

    def _publish(self, line: Line) -> None:
        ticks = line.ticks
        quote: dict[str, Any] = {"source": self._source.name + DELAYED * line.delayed}
        if line.instrument.listed.strike:
            for side, size in (("bid", "bid_size"), ("ask", "ask_size")):
                if ticks.get(side, 0) > 0 and ticks.get(size, 0) > 0:
                    quote |= {side: ticks[side], size: ticks[size]}
        elif 0 < ticks.get("last", 0) < math.inf:
            quote["last"] = ticks["last"]
        elif not line.quote:
            return  # an index's close is yesterday's, and no quote
        if line.quote.get("source", quote["source"]) != quote["source"]:
            self._withdraw(line)
        if quote != line.quote:
            line.quote = quote
            self._put(line, quote)
        if self._competing:
            self._competing = False
            self._feed.report("competing session", None)

    def _withdraw(self, line: Line) -> None:
        if line.quote:
            self._put(line, {"source": line.quote["source"], "ttl_seconds": 0})
            line.quote = {}

    def _put(self, line: Line, quote: dict[str, Any]) -> None:
        record = line.instrument.listed.record(line.instrument.underlying) | quote
        if quote["source"] != self._source.name:
            record["time"] = to_datetime(self._now - _DELAY)
        self._feed.put(record)


def capture_parser(source: IbkrSource, spec_of: SpecOf, feed: VenueFeed) -> Parser:
    """Earlier releases saved `messages` as they came: each a length of four bytes, then fields
    that end in a null. The library's client reads only a socket, so these go to its decoder."""
    messages = Messages(source, spec_of, feed, {})
    wrapper = Wrapper(messages.hear_calls, lambda: None)
    decoder = cast(Any, Decoder)(wrapper, 0)

    def parse(channel: str, frame: bytes) -> None:
        if channel == "version":
            decoder.serverVersion = int(frame)
        if channel != "messages":
            messages.hear(channel, frame)
            return
        wrapper.tcpDataArrived()
        stream = io.BytesIO(frame)
        while message := stream.read(int.from_bytes(stream.read(4))):
            decoder.interpret(message.decode(errors="replace").split("\0")[:-1])
        wrapper.tcpDataProcessed()

    return parse
