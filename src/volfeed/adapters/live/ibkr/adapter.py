"""Interactive Brokers, through a running TWS or gateway."""

import asyncio
import logging
import math
import time
from collections.abc import Callable, Iterable
from datetime import UTC, date, datetime, timedelta
from typing import Any

from ib_async import IB, Contract, Index, Option, StartupFetch, Ticker

from volfeed.adapters.live.feed import Feed, FeedError
from volfeed.adapters.live.strike_selection import RECENTRE, Listed, most_informative
from volfeed.config.venues import IbkrSource
from volfeed.market.contracts import ContractSpec
from volfeed.market.instants import SECOND
from volfeed.market.quotes import DELAYED

# The index's symbol, exchange and currency.
_MARKETS = {
    "SPX": ("SPX", "CBOE", "USD"),
    "SX5E": ("ESTX50", "EUREX", "EUR"),
    "NIKKEI225": ("N225", "OSE.JPN", "JPY"),
    "HSCEI": ("HHI.HK", "HKFE", "HKD"),
    "KOSPI200": ("K200", "KSE", "KRW"),
}
_TENORS = (30, 7, 90, 180, 60, 14, 365, 2)  # days, most wanted first
_DELAY = timedelta(minutes=15)
_REPLY_SECONDS, _RETRY_SECONDS, _CHAIN_SECONDS = 20.0, 5.0, 6 * 3600.0
_LINK_DOWN, _LINK_BACK = (1100, 2110), (1101, 1102)
_FARM_DOWN, _FARM_BACK, _NO_LINES = 2103, 2104, 101
_REFUSALS = (200, 354, 10089, 10091, 10168, 10186, 10197)

Chain = dict[Listed, Contract]  # the index comes first


class IbkrAdapter:
    def __init__(self, source: IbkrSource, spec_of: Callable[[str], ContractSpec]) -> None:
        self._source, self._spec_of = source, spec_of
        self._chains: dict[str, Chain] = {}  # kept between connections, as discovery is throttled
        self._chains_until = 0.0
        logging.getLogger("ib_async").setLevel(logging.CRITICAL)  # its errors are reported below

    async def run(self, feed: Feed) -> None:
        source, ib = self._source, IB()
        lines = _Lines(ib, source, feed)
        ib.client.decoder.logger = _Unread(feed)
        try:
            await ib.connectAsync(
                source.host,
                source.port,
                source.client_id,
                readonly=True,
                fetchFields=StartupFetch(0),
            )
            ib.reqMarketDataType(3 if source.allow_delayed else 1)
            while ib.isConnected():
                if time.monotonic() > self._chains_until:
                    self._chains = {u: await self._discover(ib, u) for u in source.underlyings}
                    self._chains_until = time.monotonic() + _CHAIN_SECONDS
                lines.follow(self._chains)
                await asyncio.sleep(0.1)
        finally:
            ib.disconnect()
        raise FeedError("the gateway closed the connection")

    async def _discover(self, ib: IB, underlying: str) -> Chain:
        symbol, exchange, currency = _MARKETS[underlying]
        spec, index = self._spec_of(underlying), Index(symbol, exchange, currency)
        async with asyncio.timeout(_REPLY_SECONDS):
            await ib.qualifyContractsAsync(index)
            if not index.conId:
                raise FeedError(f"the gateway does not know the index {symbol}", 10.0)
            classes = await ib.reqSecDefOptParamsAsync(symbol, "", "IND", index.conId)
        # Strikes are pooled over all expiries there, so the real contracts are asked for by expiry.
        series = {
            day: own
            for own in sorted(
                classes, key=lambda c: (c.tradingClass == symbol, c.exchange == "SMART")
            )
            for day in own.expirations
            if _day(day) > date.today()
        }
        chain: Chain = {Listed(str(index.conId), "spot", 0, 0.0): index}
        for n in range(min(self._source.expiries, len(series))):
            target = date.today() + timedelta(_TENORS[n % len(_TENORS)])
            day = min(series, key=lambda day: abs(_day(day) - target))
            own = series.pop(day)
            vague = Option(symbol, day, exchange=own.exchange, currency=currency)
            vague.tradingClass = own.tradingClass
            async with asyncio.timeout(_REPLY_SECONDS):
                for details in await ib.reqContractDetailsAsync(vague):
                    if details.contract:
                        chain[_listed(details.contract, details.realExpirationDate, spec)] = (
                            details.contract
                        )
        if len(chain) == 1:
            raise FeedError(f"the gateway lists no option on {symbol}", 10.0)
        return chain


class _Unread(logging.Logger):
    """The library only logs a message that it cannot decode. This has it counted."""

    def __init__(self, feed: Feed) -> None:
        super().__init__("ib_async.Decoder", logging.ERROR)
        self._feed = feed

    def handle(self, record: logging.LogRecord) -> None:
        self._feed.refuse(record.getMessage())


def _day(text: str) -> date:
    return date.fromisoformat(text[:8])


def _listed(contract: Contract, real_expiry: str, spec: ContractSpec) -> Listed:
    """The contract's own date is its last trading day, which may be the eve of the expiry."""
    osi = contract.localSymbol[6:12]
    stated = real_expiry or (
        f"20{osi}" if len(contract.localSymbol) == 21 and osi.isdigit() else ""
    )
    day = _day(stated or contract.lastTradeDateOrContractMonth)
    if not stated and spec.fixing.hour < 10:
        day += timedelta(1)
    expiry = spec.fixing_instant(day, monthly=False if contract.tradingClass == "SPXW" else None)
    kind = "call" if contract.right.startswith("C") else "put"
    return Listed(str(contract.conId), kind, expiry, contract.strike)


class _Lines:
    """The subscriptions of one connection."""

    def __init__(self, ib: IB, source: IbkrSource, feed: Feed) -> None:
        self._ib, self._source, self._feed = ib, source, feed
        self._budget = source.lines
        self._held: dict[int, tuple[str, Listed, Contract]] = {}  # by contract id
        self._last: dict[int, dict[str, Any]] = {}
        self._levels: dict[str, float] = {}
        self._chosen: dict[str, tuple[float, tuple[int, int], list[Listed]]] = {}
        self._outages: set[str] = set()
        self._refused: dict[int, float] = {}  # when each may be asked for again
        ib.pendingTickersEvent += self._hear_ticks
        ib.errorEvent += self._hear_error

    def follow(self, chains: dict[str, Chain]) -> None:
        if self._outages:
            return
        wanted = {
            chain[listed].conId: (underlying, listed, chain[listed])
            for underlying, chain in chains.items()
            for listed in self._choice(underlying, chain, self._budget // len(chains))
        }
        for number in self._held.keys() - wanted.keys():
            underlying, listed, _ = self._held[number]
            if last := self._last.get(number):
                self._put(underlying, listed, {"source": last["source"]})
            self._cancel(number)
        self._refused = {number: at for number, at in self._refused.items() if number in wanted}
        for number, own in wanted.items():
            if number not in self._held and time.monotonic() > self._refused.get(number, 0):
                self._held[number] = own
                ticker = self._ib.reqMktData(own[2])
                # The library keeps a contract's ticker, and its old prices, between subscriptions.
                ticker.bid = ticker.ask = ticker.last = math.nan

    def _choice(self, underlying: str, chain: Chain, lines: int) -> list[Listed]:
        index, *options = chain
        level = self._levels.get(underlying, math.nan)
        centre, terms, chosen = self._chosen.get(underlying, (math.nan, (0, 0), []))
        if level > 0 and not (abs(level / centre - 1) < RECENTRE and terms == (lines, id(chain))):
            chosen = most_informative(options, level, time.time_ns() + 60 * SECOND, lines - 1)
            self._chosen[underlying] = level, (lines, id(chain)), chosen
        return [index, *chosen]

    def _hear_ticks(self, tickers: Iterable[Ticker]) -> None:
        for ticker in tickers:
            number = ticker.contract.conId if ticker.contract else 0
            if number not in self._held or self._outages:
                continue
            underlying, listed, _ = self._held[number]
            live = ticker.marketDataType == 1
            quote: dict[str, Any] = {"source": self._source.name + ("" if live else DELAYED)}
            if listed.kind == "spot" and ticker.last > 0:
                self._levels[underlying] = quote["last"] = ticker.last
            sides = {"bid": (ticker.bid, ticker.bidSize), "ask": (ticker.ask, ticker.askSize)}
            for side, (price, size) in sides.items() if listed.strike else ():
                quote |= {side: price, f"{side}_size": size} if price > 0 and size > 0 else {}
            # Volume and greeks tick too, and say nothing of the quote's age.
            if quote != (last := self._last.get(number)):
                if last and last["source"] != quote["source"]:
                    self._put(underlying, listed, {"source": last["source"]})
                self._last[number] = quote
                self._put(underlying, listed, quote)
            if self._refused.pop(number, None) and not self._refused:
                self._feed.report("subscriptions", None)

    def _put(self, underlying: str, listed: Listed, quote: dict[str, Any]) -> None:
        made = datetime.now(UTC) - _DELAY * quote["source"].endswith(DELAYED)
        self._feed.put(listed.record(underlying) | quote | {"time": made})

    def _hear_error(self, _: int, code: int, text: str, contract: Contract | None) -> None:
        outage = "link" if code in (*_LINK_DOWN, *_LINK_BACK) else text.rpartition(":")[2][:40]
        if code in (*_LINK_DOWN, _FARM_DOWN):
            self._outages.add(outage)
            self._feed.withdraw()
            self._feed.report("outage", f"error {code}: {text[:100]}")
        elif code == _LINK_BACK[0] or (
            code in (*_LINK_BACK, _FARM_BACK) and outage in self._outages
        ):
            # Asking again is needed after 1101, and after the others it brings fresh prices.
            self._outages -= self._outages.copy() if code in _LINK_BACK else {outage}
            self._feed.withdraw()
            for number in list(self._held):
                self._cancel(number)
            if not self._outages:
                self._feed.report("outage", None)
        elif contract and contract.conId in self._held and code in (*_REFUSALS, _NO_LINES):
            underlying, listed, _contract = self._held[contract.conId]
            if last := self._last.get(contract.conId):
                self._put(underlying, listed, {"source": last["source"]})
            self._cancel(contract.conId)
            if code == _NO_LINES and self._last:
                self._budget = min(self._budget, len(self._held))
            else:
                self._refused[contract.conId] = time.monotonic() + _RETRY_SECONDS
                self._feed.report("subscriptions", f"error {code}: {text[:100]}")

    def _cancel(self, number: int) -> None:
        self._last.pop(number, None)
        self._ib.cancelMktData(self._held.pop(number)[2])
