"""Stream the few contracts that one key allows, and poll the rest."""

import asyncio
import json
import math
import time
from pathlib import Path
from typing import Any

import httpx
from websockets.asyncio.client import ClientConnection, connect

from volfeed.adapters.cells import LARGEST, LEAST_LEVEL
from volfeed.adapters.live.feed import UNREADABLE, Feed, FeedError
from volfeed.adapters.live.kis import wire
from volfeed.adapters.live.kis.master import INDEX, read_master
from volfeed.adapters.live.kis.rest import Rest
from volfeed.adapters.live.strike_selection import RECENTRE, Listed, most_informative, worth_polling
from volfeed.config.venues import KisSource
from volfeed.market.contracts import ContractSpec
from volfeed.market.instants import DAY, SECOND
from volfeed.market.trading_hours import TradingHours

MAX_FRAME = 2**20

_UNDERLYING = "KOSPI200"
_SPOT = Listed(INDEX, "spot", 0, 0.0)
_FULL, _ALREADY, _BAD_KEY, _KEY_IN_USE = "OPSP0008", "OPSP0002", "OPSP0011", "OPSP8996"
_BETWEEN_FRAMES, _RETRY_SECONDS = 0.06, 5.0


class KisAdapter:
    def __init__(self, source: KisSource, spec: ContractSpec, folder: Path) -> None:
        self._source, self._spec, self._rest = source, spec, Rest(source, folder)

    async def run(self, feed: Feed) -> None:
        """One day or night. The master file is read for each, since strikes are added."""
        source, now = self._source, time.time_ns()
        session = TradingHours(self._spec, source.sessions).session(now)
        hours = wire.NIGHT if "night" in (source.hours, session.name) else wire.DAY
        if source.hours == "auto" and (early := (session.opens - now) / SECOND) > 0:
            feed.rest(early)
            await asyncio.sleep(early)
        closes = min(session.closes, max(now, session.opens) + DAY)
        async with httpx.AsyncClient(timeout=10) as client:
            archive = (await client.get(source.master_url)).raise_for_status().content
            listed, unread = read_master(archive, self._spec)
            if unread:
                feed.refuse(f"{unread} rows of the master file cannot be read")
            await self._rest.approve(client)
            options: dict[str, Any] = {"max_size": MAX_FRAME, "ping_interval": None}
            async with connect(source.url, close_timeout=1, **options) as socket:
                line = _Line(source, hours, listed, feed, socket, self._rest)
                async with asyncio.TaskGroup() as group:
                    work = (line.read(), line.keep_registered(), line.poll(client))
                    tasks = [*map(group.create_task, work)]
                    await asyncio.sleep((closes - time.time_ns()) / SECOND)
                    for task in tasks:
                        task.cancel()


class _Line:
    def __init__(
        self, source: KisSource, hours: wire.Hours, listed: list[Listed], feed: Feed,
        socket: ClientConnection, rest: Rest,
    ) -> None:  # fmt: skip
        self._hours, self._feed, self._socket, self._rest = hours, feed, socket, rest
        live = [own for own in listed if own.expiry > time.time_ns() + 600 * SECOND]
        expiries = sorted({own.expiry for own in live if own.strike})[: source.expiries]
        self._options = [own for own in live if own.strike and own.expiry in expiries]
        futures = [own for own in live if own.kind == "future"]
        if not (futures and self._options):
            raise FeedError("the master file lists no KOSPI200 future or no option", 30.0)
        self._future = min(futures, key=lambda own: own.expiry)
        self._by_code = {own.code: own for own in (*live, _SPOT)}
        self._lines, self._level = source.lines, math.nan
        self._asked: set[Listed] = set()
        self._granted: set[Listed] = set()
        self._streamed: dict[Listed, dict[str, float]] = {}  # the last tick of each
        self._refusals = 0

    async def read(self) -> None:
        async for frame in self._socket:
            try:
                text = frame if isinstance(frame, str) else frame.decode()
                if text[:1] in ("0", "1"):
                    for code, prices in wire.data_records(text):
                        if (listed := self._by_code[code]) in self._asked:
                            self._streamed[listed] = prices
                            self._put(listed, prices)
                elif (message := json.loads(text))["header"]["tr_id"] == "PINGPONG":
                    await self._socket.pong(text.encode()[:125])
                else:
                    self._hear_reply(message["header"].get("tr_key"), message["body"])
            except UNREADABLE as error:
                self._feed.refuse(f"a frame is not understood: {type(error).__name__} {error}")
        raise FeedError("the venue closed the connection")

    async def keep_registered(self) -> None:
        fixed = [self._future, *([_SPOT] if "spot" in self._hours.streams else [])]
        centre, lines, wanted = math.nan, 0, fixed
        while True:
            moved = not abs(self._level / centre - 1) < RECENTRE
            if self._level > 0 and (moved or lines != self._lines):
                centre, lines = self._level, self._lines
                chosen = most_informative(self._options, centre, time.time_ns(), lines - len(fixed))
                wanted = [*fixed, *chosen][:lines]
            refusals = self._refusals
            for listed in self._asked.difference(wanted):
                self._asked.discard(listed)
                self._granted.discard(listed)
                if prices := self._streamed.pop(listed, None):
                    self._put(listed, prices | {"reference": self._level})
                await self._register(listed, "2")
            for listed in wanted:
                if listed not in self._asked and len(self._asked) < self._lines:
                    self._asked.add(listed)
                    await self._register(listed, "1")
            await asyncio.sleep(0.2)
            if self._refusals > refusals:
                await asyncio.sleep(_RETRY_SECONDS)
            elif self._granted.issuperset(wanted):
                self._feed.report("registrations", None)

    async def poll(self, client: httpx.AsyncClient) -> None:
        """Longest unasked first. A polled price is tied to the future's level at its own time."""
        asked: dict[Listed, float] = {}
        failures = 0
        while True:
            now, listed = time.time_ns(), self._future
            if self._level > 0:
                due = [
                    option
                    for option in self._options
                    if option not in self._streamed
                    and (option in self._asked or worth_polling(option, self._level, now))
                ]
                if not due:
                    await asyncio.sleep(1)
                    continue
                listed = min(due, key=lambda o: (asked.get(o, 0), abs(o.strike - self._level)))
            asked[listed] = now
            try:
                prices = await self._rest.book(
                    client, self._hours.markets[listed.kind], listed.code
                )
            except (*UNREADABLE, httpx.HTTPError) as error:
                if (failures := failures + 1) >= 3:
                    self._feed.report("polling", f"polls fail: {type(error).__name__} {error}")
                continue
            failures = 0
            self._feed.report("polling", None)
            if listed not in self._streamed:
                self._put(listed, prices | ({"reference": self._level} if listed.strike else {}))

    def _put(self, listed: Listed, prices: dict[str, float]) -> None:
        """Stamped on receipt: the venue's times have no date and no fraction of a second."""
        if listed == self._future and LEAST_LEVEL <= prices["bid"] <= prices["ask"] < LARGEST:
            self._level = (prices["bid"] + prices["ask"]) / 2
        self._feed.put(listed.record(_UNDERLYING) | prices)

    def _hear_reply(self, key: str | None, body: dict[str, Any]) -> None:
        code, listed = body.get("msg_cd"), self._by_code.get(key or "")
        cause = f"{code} {str(body.get('msg1'))[:100]}"
        if body.get("rt_cd") == "0" or code == _ALREADY:
            self._granted |= self._asked & {listed}
        elif code in (_BAD_KEY, _KEY_IN_USE):
            self._rest.approval_key = None if code == _BAD_KEY else self._rest.approval_key
            raise FeedError(cause, 2.0 if code == _BAD_KEY else 20.0)
        else:
            self._asked -= {listed} if listed else self._asked - self._granted
            if code == _FULL and self._granted:
                self._lines = len(self._granted)
            else:
                self._refusals += 1
                self._feed.report("registrations", f"a registration was refused: {cause}")

    async def _register(self, listed: Listed, action: str) -> None:
        header = {"approval_key": self._rest.approval_key, "custtype": "P", "tr_type": action}
        body = {"input": {"tr_id": self._hours.streams[listed.kind], "tr_key": listed.code}}
        await self._socket.send(
            json.dumps({"header": header | {"content-type": "utf-8"}, "body": body})
        )
        await asyncio.sleep(_BETWEEN_FRAMES)
