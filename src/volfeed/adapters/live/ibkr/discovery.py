"""Finding an index's options. The gateway paces this, so what has been found is kept."""

import time
from collections.abc import Callable
from datetime import datetime
from typing import Any, NamedTuple

from ib_async import Contract

from volfeed.adapters.live.feed import VenueFeed, refusing
from volfeed.adapters.live.ibkr.contracts import MARKETS, Instrument, day_of
from volfeed.adapters.live.ibkr.gateway import Gateway
from volfeed.adapters.live.strike_selection import Listed, by_tenor
from volfeed.errors import VolfeedError
from volfeed.market.contracts import ContractSpec
from volfeed.market.instants import to_datetime

_SERIES_SECONDS = 6 * 3600.0  # after which a series is read again, though no strike seems new


class ListingError(VolfeedError):
    """Some or all of an index's options could not be found."""


class Series(NamedTuple):
    trading_class: str
    exchange: str
    last_day: str


class _Found(NamedTuple):
    options: list[Listed]
    pooled_strikes: frozenset[float]  # of the whole class, when these were read
    seconds: float


class Chain:
    def __init__(self, underlying: str, spec: ContractSpec, expiries: int) -> None:
        self.underlying, self._spec, self._expiries = underlying, spec, expiries
        self._market = MARKETS[underlying]
        self.index: Instrument | None = None
        self.options: list[Listed] = []
        self._series: dict[Series, _Found] = {}

    async def discover(self, gateway: Gateway, feed: VenueFeed, asking: Callable[[], None]) -> None:
        """Each series is put to use as it comes, and one that fails costs no other."""
        market, errors = self._market, []
        if self.index is None:
            asking()
            index = Contract("IND", 0, market.symbol, exchange=market.exchange)
            index.currency = market.currency
            reply = await gateway.details(index)
            if not reply.instruments:
                raise ListingError(f"the gateway does not know {market.symbol}: {reply.error}")
            self.index = reply.instruments[0]
        asking()
        reply = await gateway.classes(self.index.contract)
        if not (wanted := self._wanted(reply.classes, feed)):
            raise ListingError(f"no option on {market.symbol} is listed: {reply.error or 'none'}")
        # Strikes are pooled over a class's expiries, so the real ones are asked for by expiry.
        for series in sorted(wanted, key=lambda own: own in self._series):
            if not self._is_current(series, wanted[series]):
                asking()
                reply = await gateway.details(self._any_option_of(series))
                if reply.error or not reply.instruments:
                    name = f"{series.trading_class} {series.last_day}"
                    errors.append(f"{name} is not listed: {reply.error or 'no contract'}")
                    continue
                options = [own.listed for own in reply.instruments if own.listed.strike]
                found = _Found(options, wanted[series], time.monotonic())
                self._keep(self._series | {series: found})
        if wanted.keys() & self._series.keys():
            self._keep({own: found for own, found in self._series.items() if own in wanted})
        if errors:
            raise ListingError(errors[0])

    def _keep(self, series: dict[Series, _Found]) -> None:
        self._series = series
        self.options = [option for found in series.values() for option in found.options]

    def _is_current(self, series: Series, pooled_strikes: frozenset[float]) -> bool:
        found = self._series.get(series)
        if found is None or time.monotonic() > found.seconds + _SERIES_SECONDS:
            return False
        return pooled_strikes <= found.pooled_strikes

    def _any_option_of(self, series: Series) -> Contract:
        market = self._market
        option = Contract("OPT", 0, market.symbol, series.last_day, exchange=series.exchange)
        option.currency, option.tradingClass = market.currency, series.trading_class
        return option

    def _wanted(self, classes: list[list[Any]], feed: VenueFeed) -> dict[Series, frozenset[float]]:
        """By tenor. On one day the standard class goes first, then the larger contract."""
        market, spec, now, offered = self._market, self._spec, time.time_ns(), []
        today = to_datetime(now).astimezone(spec.zone).date()
        for exchange, _, name, multiplier, days, strikes in classes:
            with refusing(feed, f"a class of {market.symbol}"):
                routing = (exchange == "SMART", exchange == market.exchange)
                rank = (name == market.standard_class, float(multiplier or 0), routing)
                for day in (own for own in days if day_of(own) > today):
                    at = spec.instant(datetime.combine(day_of(day), spec.fixing))
                    offered.append((rank, at, Series(name, exchange, day), frozenset(strikes)))
        offered.sort(key=lambda own: own[0])
        best = {at: (series, strikes) for _, at, series, strikes in offered}
        return dict(best[at] for at in by_tenor(best, now, self._expiries))
