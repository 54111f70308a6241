"""What Interactive Brokers calls each market, and a contract's true terms."""

import re
from collections.abc import Mapping
from datetime import date, datetime, time, timedelta
from typing import NamedTuple

from ib_async import Contract

from volfeed.adapters.cells import LARGEST, LEAST_LEVEL
from volfeed.adapters.live.strike_selection import Listed
from volfeed.market.contracts import WEEKLY_ROOTS, ContractSpec


class Market(NamedTuple):
    symbol: str
    exchange: str
    currency: str
    standard_class: str
    option_farms: tuple[str, ...]  # how the names of the data farms start
    index_farms: tuple[str, ...]
    fixings: Mapping[str, time] = {}  # of the classes that do not fix when the contract says


_EUROPE, _JAPAN, _HONG_KONG = ("eufarm",), ("jfarm",), ("hfarm",)

MARKETS = {
    "SPX": Market("SPX", "CBOE", "USD", "SPX", ("usopt",), ("usfarm",)),
    "SX5E": Market("ESTX50", "EUREX", "EUR", "OESX", _EUROPE, _EUROPE, {"OEXP": time(17, 30)}),
    "NIKKEI225": Market("N225", "OSE.JPN", "JPY", "NK225", _JAPAN, _JAPAN),
    "HSCEI": Market("HHI.HK", "HKFE", "HKD", "HHI", _HONG_KONG, _HONG_KONG),
    "KOSPI200": Market("K200", "KSE", "KRW", "K200", _JAPAN + _HONG_KONG, _JAPAN + _HONG_KONG),
}
UNDERLYINGS = {market.symbol: name for name, market in MARKETS.items()}

_OSI = re.compile(r".{6}(\d{6})[CP]\d{8}")
_MORNING = 10  # the hour before which a fixing is made from opening prices


class Instrument(NamedTuple):
    underlying: str
    listed: Listed  # its code is the contract id
    contract: Contract

    @property
    def name(self) -> str:
        return " ".join(self.contract.localSymbol.split()) or self.listed.code

    def is_on(self, farm: str) -> bool:
        market = MARKETS[self.underlying]
        return farm.startswith(market.option_farms if self.listed.strike else market.index_farms)


def instrument_of(
    contract: Contract, real_expiry: str, underlying: str, spec: ContractSpec
) -> Instrument:
    if not contract.conId:
        raise ValueError("it has no contract id")
    if contract.secType == "IND":
        return Instrument(underlying, Listed(str(contract.conId), "spot", 0, 0.0), contract)
    if not LEAST_LEVEL <= contract.strike < LARGEST:
        raise ValueError(f"its strike is {contract.strike}")
    kind = {"C": "call", "P": "put"}[contract.right[:1]]
    day = _expiry_day(contract, real_expiry, spec)
    if own := MARKETS[underlying].fixings.get(contract.tradingClass):
        expiry = spec.instant(datetime.combine(day, own))
    else:
        expiry = spec.fixing_instant(day, monthly=contract.tradingClass not in WEEKLY_ROOTS)
    listed = Listed(str(contract.conId), kind, expiry, contract.strike)
    return Instrument(underlying, listed, contract)


def day_of(text: str) -> date:
    return date.fromisoformat(text[:8])


def _expiry_day(contract: Contract, real_expiry: str, spec: ContractSpec) -> date:
    """The contract's own date is its last trading day, which is the eve of a morning's fixing."""
    if osi := _OSI.fullmatch(contract.localSymbol):
        return day_of(f"20{osi[1]}")
    last = day_of(contract.lastTradeDateOrContractMonth)
    day = day_of(real_expiry) if real_expiry else last
    if day == last and spec.fixing.hour < _MORNING and not spec.is_monthly(day):
        day += timedelta(1)
        while not spec.is_business_day(day):
            day += timedelta(1)
    return day
