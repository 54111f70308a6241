"""List each symbol's instruments, subscribe to each, and keep the top of its book."""

import asyncio
import time
from collections import Counter
from collections.abc import Callable
from itertools import count

from aiolimiter import AsyncLimiter

from volfeed.adapters.context import SpecOf
from volfeed.adapters.live.feed import FeedError, VenueFeed
from volfeed.adapters.live.fix.connection import LOGON_SECONDS, Connection
from volfeed.adapters.live.fix.instruments import Instrument
from volfeed.adapters.live.fix.market import CONNECTED, Market
from volfeed.adapters.live.fix.redactor import Redactor
from volfeed.adapters.live.fix.wire import Fields, body_of
from volfeed.adapters.live.tls import tls_context
from volfeed.config.venues import FixSource

RELIST_SECONDS = 3600.0

_CONNECT_SECONDS, _LIST_SECONDS, _FIRST_QUOTE_SECONDS = 10.0, 60.0, 10.0
_ROUND_SECONDS = 0.05
_SUBSCRIBE, _UNSUBSCRIBE = "1", "2"


class FixAdapter:
    def __init__(self, source: FixSource, spec_of: SpecOf) -> None:
        self._source, self._spec_of = source, spec_of
        self._tls = tls_context(source) if source.tls else None

    async def run(self, feed: VenueFeed) -> None:
        source, place = self._source, f"{self._source.host}:{self._source.port}"
        feed.begin("connect", _CONNECT_SECONDS)
        try:
            async with asyncio.timeout(_CONNECT_SECONDS):
                reader, writer = await asyncio.open_connection(
                    source.host, source.port, ssl=self._tls
                )
        except OSError as error:
            raise FeedError(f"cannot connect to {place}: {str(error) or 'no answer'}") from None
        feed.passed("connect", place)
        feed.capture(CONNECTED, b"")
        session = _Session(source, Market(source, self._spec_of, feed), feed, writer)
        connection = session.connection
        try:
            async with asyncio.TaskGroup() as tasks:
                feed.begin("log in", LOGON_SECONDS)
                connection.log_on()
                tasks.create_task(connection.read(reader))
                tasks.create_task(connection.keep_alive())
                await connection.logged_on.wait()
                feed.passed("log in")
                feed.begin("list", _LIST_SECONDS)
                tasks.create_task(session.keep_listed())
                tasks.create_task(session.tell_steps())
                await session.keep_subscribed()
        finally:
            if connection.logged_on.is_set():
                connection.send("5", [])
            writer.close()


class _Session:
    def __init__(
        self, source: FixSource, market: Market, feed: VenueFeed, writer: asyncio.StreamWriter
    ) -> None:
        self._source, self._market, self._feed = source, market, feed
        self._redactor, self._ids = Redactor(source), count(1)
        # In small bursts, or a busy stream would let out only one request between two reads.
        burst = max(source.requests_per_second // 20, 1)
        self._pace = AsyncLimiter(burst, burst / (source.requests_per_second - burst + 1))
        self.connection = Connection(
            source,
            feed,
            writer,
            lambda fields: self._pass("received", self._redactor.redacted(fields)),
            lambda: self._pass("lost", []),
        )

    async def keep_listed(self) -> None:
        listing = self._market.listing
        asked_at: dict[str, float] = {}
        while True:
            if listing.awaited <= listing.refused.keys() and not listing.instruments:
                causes = "; ".join(listing.refused.values())
                raise FeedError(causes or "no list holds an instrument that can be read", 10.0)
            for symbol in listing.symbols:
                wait = _LIST_SECONDS if symbol in listing.awaited else RELIST_SECONDS
                if symbol not in asked_at or time.monotonic() > asked_at[symbol] + wait:
                    if symbol in asked_at and not (listing.instruments or listing.refused):
                        raise FeedError("the venue does not answer a SecurityListRequest")
                    asked_at[symbol] = time.monotonic()
                    self._send("x", [(320, f"list{next(self._ids)}"), (559, "0"), (55, symbol)])
            await asyncio.sleep(_ROUND_SECONDS)

    async def keep_subscribed(self) -> None:
        """One request an instrument, so that a refusal can be traced."""
        market = self._market
        while True:
            while market.unwanted:
                await self._pace.acquire()
                self._request(market.unwanted.pop(), _UNSUBSCRIBE)
            now = time.monotonic()
            for instrument in [*market.unasked]:
                if not market.refusals.must_wait(instrument, now):
                    await self._renew(instrument)
            await asyncio.sleep(_ROUND_SECONDS)

    async def tell_steps(self) -> None:
        """Instruments are asked for while their list is still coming."""
        market, listing = self._market, self._market.listing
        await _until(
            lambda: listing.awaited <= listing.refused.keys() and bool(listing.instruments)
        )
        self._feed.passed("list", self._counted())
        self._feed.begin("subscribe", 0.0 if market.has_quoted else _FIRST_QUOTE_SECONDS)
        await _until(lambda: market.has_quoted)
        self._feed.passed("subscribe", f"at {self._source.requests_per_second:g} a second")

    async def _renew(self, instrument: Instrument) -> None:
        """A new subscription is what brings a new snapshot."""
        for _ in range(2 if instrument.request else 1):
            await self._pace.acquire()
        if instrument in self._market.unasked:
            del self._market.unasked[instrument]
            if instrument.request:
                self._request(instrument, _UNSUBSCRIBE)
            self._request(instrument, _SUBSCRIBE)

    def _request(self, instrument: Instrument, action: str) -> None:
        name = f"data{next(self._ids)}" if action == _SUBSCRIBE else instrument.request
        sides = "3" if instrument.terms["kind"] == "spot" else "01"
        fields = [(262, name), (263, action), (264, "1"), (265, "1"), (267, str(len(sides)))]
        fields += [*((269, side) for side in sides), (146, "1"), *instrument.naming]
        if action == _SUBSCRIBE:
            self._send("V", fields)
        else:
            self.connection.send("V", _as_bytes(fields))

    def _send(self, kind: str, fields: Fields) -> None:
        number = self.connection.send(kind, _as_bytes(fields))
        self._pass("sent", [(35, kind), (34, str(number)), *fields])

    def _pass(self, channel: str, fields: Fields) -> None:
        self._feed.capture(channel, body_of(fields))
        self._market.hear(channel, fields)

    def _counted(self) -> str:
        terms = [own.terms for own in self._market.listing.instruments]
        expiries = Counter(own["expiry"] for own in terms if "strike" in own)
        options, others = expiries.total(), len(terms) - expiries.total()
        return f"{options:,} options in {len(expiries)} expiries, and {others:,} other instruments"


async def _until(condition: Callable[[], bool]) -> None:
    while not condition():  # noqa: ASYNC110
        await asyncio.sleep(_ROUND_SECONDS)


def _as_bytes(fields: Fields) -> list[tuple[int, bytes]]:
    """A name goes back in the bytes in which it came, whatever their encoding."""
    return [(tag, value.encode("latin-1")) for tag, value in fields]
