"""One day or night: log in, read the master file, and hold a line until the close."""

import asyncio
import time
from contextlib import AsyncExitStack
from pathlib import Path

import httpx
from websockets.exceptions import WebSocketException

from volfeed.adapters.live.feed import FeedError, VenueFeed
from volfeed.adapters.live.kis import wire
from volfeed.adapters.live.kis.frames import Frames
from volfeed.adapters.live.kis.line import Line
from volfeed.adapters.live.kis.rest import Rest
from volfeed.adapters.live.strike_selection import Listed, by_tenor, counted
from volfeed.adapters.live.websocket import open_socket
from volfeed.config.venues import KisSource
from volfeed.market.contracts import ContractSpec
from volfeed.market.instants import DAY, SECOND
from volfeed.market.trading_hours import TradingHours

_REPLY_SECONDS = 10.0


class KisAdapter:
    def __init__(self, source: KisSource, spec: ContractSpec, folder: Path) -> None:
        self._source, self._spec, self._rest = source, spec, Rest(source, folder)
        self._hours = TradingHours(spec, source.sessions)
        self._master = b""  # the last that could be read

    async def run(self, feed: VenueFeed) -> None:
        source, now, heard = self._source, time.time_ns(), Frames(self._spec, feed)
        session = self._hours.session(now)
        hours = wire.NIGHT if "night" in (source.hours, session.name) else wire.DAY
        starts = max(now, session.opens)
        async with AsyncExitStack() as stack:
            client = await stack.enter_async_context(httpx.AsyncClient(timeout=_REPLY_SECONDS))
            feed.begin("log in", _REPLY_SECONDS)
            await self._rest.approve(client)
            feed.passed("log in")
            feed.begin("list", _REPLY_SECONDS)
            await self._read_master(client, heard, feed)
            future, options = self._chosen(heard, starts)
            feed.passed("list", counted(options))
            if source.hours == "auto" and starts > now:
                # A wrong key shows before the open. The next run reads the strikes added by then.
                feed.rest((starts - now) / SECOND)
                await _sleep_until(starts)
                return
            feed.begin("connect", _REPLY_SECONDS)
            try:
                socket = await stack.enter_async_context(open_socket(source.url))
            except (OSError, WebSocketException) as error:
                raise FeedError(f"cannot connect to {source.url}: {error!r}") from None
            feed.passed("connect")
            feed.begin("subscribe", _REPLY_SECONDS)
            line = Line(source.lines, hours, future, options, heard, feed, socket, self._rest)
            async with asyncio.TaskGroup() as group:
                tasks = [*map(group.create_task, (line.read(), line.keep_registered()))]
                await _sleep_until(starts)  # until then, a poll gets the last close's prices
                tasks.append(group.create_task(line.poll(client)))
                rolls = self._hours.last_trade(future.expiry)
                await _sleep_until(min(session.closes, starts + DAY, rolls))
                for task in tasks:
                    task.cancel()

    async def _read_master(self, client: httpx.AsyncClient, heard: Frames, feed: VenueFeed) -> None:
        """It is on another host than the quotes, whose outage need not stop them."""
        try:
            archive = await self._rest.master(client)
            heard.hear("master", archive)
        except FeedError as error:
            if not self._master:
                raise
            feed.refuse(f"{error}, so the last one is used")
            heard.hear("master", archive := self._master)
        self._master = archive
        feed.capture("master", archive)

    def _chosen(self, heard: Frames, starts: int) -> tuple[Listed, list[Listed]]:
        """The front future, and the options of the expiries that are nearest the usual tenors."""
        listed = heard.listed.values()
        expiries = {own.expiry for own in listed if own.expiry}
        trading = {at for at in expiries if self._hours.last_trade(at) > starts}
        futures = [own for own in listed if own.kind == "future" and own.expiry in trading]
        offered = trading & {own.expiry for own in listed if own.strike}
        if not (futures and offered):
            raise FeedError("the master file lists no KOSPI200 future or no option", 30.0)
        chosen = by_tenor(offered, starts, self._source.expiries)
        options = [own for own in listed if own.strike and own.expiry in chosen]
        return min(futures, key=lambda own: own.expiry), options


async def _sleep_until(instant: int) -> None:
    await asyncio.sleep((instant - time.time_ns()) / SECOND)
