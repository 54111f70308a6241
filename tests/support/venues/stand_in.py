"""What the venues' stand-ins share: a loopback server, a market, and faults to order."""

import asyncio
import threading
from contextlib import suppress

import pandas as pd
from websockets.asyncio.server import serve
from websockets.exceptions import ConnectionClosed

from tests.support import scenarios
from tests.support.servers import free_port
from volfeed.adapters.simulator.market import SimulatedMarket
from volfeed.config.sources import SimulatorSource
from volfeed.market.markets import BUILT_IN


def simulated_chain(underlying, expiries=3):
    """The simulator's quotes at this moment, with the future and the spot."""
    source = SimulatorSource(type="simulator", **scenarios.CALM)
    market = SimulatedMarket(
        underlying, BUILT_IN[underlying], source, pd.Timestamp.now("UTC").value
    )
    ((quotes, _),) = scenarios.steps(market, 1)
    later = quotes.expiry[quotes.expiry > quotes.time + pd.Timedelta(days=3)]
    return quotes[quotes.expiry.isin(sorted(later.unique())[:expiries]) | quotes.strike.isna()]


class StandIn:
    """While `muted` it sends heartbeats only; while `refusing` it grants no subscription.

    Some leave out of their lists what `is_unlisted`, and refuse only what `is_denied`.
    """

    tick_seconds = 0.3

    def __init__(self, quotes):
        self.quotes = quotes.fillna(dict.fromkeys(["bid", "ask"], 0.0)).to_dict("records")
        self.port, self.muted, self.refusing, self.offences = free_port(), False, False, []
        self.lines = {}  # each open connection, and what it has subscribed to
        self.is_unlisted = self.is_denied = lambda _: False
        self._loop = asyncio.new_event_loop()
        threading.Thread(target=self._loop.run_forever, daemon=True).start()

    def __enter__(self):
        self.do(self.open())
        self._ticker = asyncio.run_coroutine_threadsafe(self._tick(), self._loop)
        return self

    def __exit__(self, *_):
        self._ticker.cancel()
        self.do(self.close())

    def do(self, work):
        return asyncio.run_coroutine_threadsafe(work, self._loop).result(30)

    async def open(self):
        self.server = await asyncio.start_server(self._accept, "127.0.0.1", self.port)

    async def close(self):
        self.server.close()
        await self.drop()

    async def drop(self):
        for line in list(self.lines):
            line.transport.abort()

    async def send(self, line, data):
        line.write(data)

    async def send_to_all(self, data):
        for line in list(self.lines):
            with suppress(Exception):  # the client may hang up on it
                await self.send(line, data)

    def listed_quotes(self):
        return [quote for quote in self.quotes if not self.is_unlisted(quote)]

    def streams(self, quote):
        return any(own is quote for line in [*self.lines.values()] for own in [*line.values()])

    def a_streamed_call(self):
        held = [quote for line in self.lines.values() for quote in line.values()]
        return next(quote for quote in held if quote["kind"] == "call" and quote["bid"] > 0)

    async def _accept(self, reader, writer):
        self.lines[writer] = {}
        with suppress(OSError, asyncio.IncompleteReadError):
            await self.serve(reader, writer)
        del self.lines[writer]
        writer.close()

    async def _tick(self):
        """Sizes change, as they do, so that every quote is news."""
        for size in range(10**9):
            await asyncio.sleep(self.tick_seconds)
            for line, held in list(self.lines.items()):
                with suppress(Exception):  # the line has just dropped
                    await self.heartbeat(line)
                    if not self.muted:
                        await self.stream(line, dict(held), 10 + size % 7)

    async def heartbeat(self, line):
        """Only some protocols have one."""


class WebSocketStandIn(StandIn):
    garbage, oversize = b"\xff{not a frame", "x" * (17 * 2**20)

    async def open(self):
        self.server = await serve(self._talk, "127.0.0.1", self.port, compression=None)

    async def close(self):
        await self.drop()
        self.server.close()
        await self.server.wait_closed()

    async def send(self, line, data):
        await line.send(data)

    async def _talk(self, line):
        self.lines[line] = {}
        with suppress(ConnectionClosed):
            async for frame in line:
                await self.answer(line, frame)
        del self.lines[line]
