"""Named sets of contract terms, and the underlyings whose terms are built in."""

import re
from datetime import date, time
from functools import lru_cache
from typing import Any

from volfeed.errors import InputError
from volfeed.market.contracts import THURSDAY, TUESDAY, WEDNESDAY, ContractSpec, SpecialDay

PLAIN = ContractSpec()
_FUTURE_CODE = re.compile(r"(\w{2,3})[FGHJKMNQUVXZ]\d\d?")  # with its month and year, as in ESU22


def _but(spec: ContractSpec, **changes: Any) -> ContractSpec:
    return spec.model_copy(update=changes)


_US_STOCK = ContractSpec(
    timezone="America/New_York",
    calendar="XNYS",
    currency="USD",
    multiplier=100,
    exercise="american",
    stickiness=1.0,
    opens=time(9, 30),
    closes=time(16),
    half_day_closes=time(13),
    fixing=time(16),
    half_day_fixing=time(13),
)
_US_ETF = _but(_US_STOCK, closes=time(16, 15), half_day_closes=time(13, 15))
_US_CLOSING_INDEX = _but(_US_ETF, exercise="european")
_US_INDEX = _but(_US_CLOSING_INDEX, monthly_fixing=time(9, 30), ticks=((0.0, 0.05), (3.0, 0.1)))
_FUTURE = ContractSpec(
    timezone="America/Chicago",
    calendar="XNYS",
    currency="USD",
    exercise="american",
    underlier="future-per-expiry",
    opens=time(17),
    closes=time(16),
    half_day_closes=time(12, 15),
    fixing=time(13, 30),
)
_INDEX_FUTURE = _but(
    _FUTURE,
    underlier="future",
    stickiness=1.0,
    fixing=time(15),
    monthly_months=(3, 6, 9, 12),
    monthly_fixing=time(8, 30),
    ticks=((0.0, 0.05), (5.0, 0.25)),
)
_INVERSE = ContractSpec(
    calendar="24/7",
    currency="USD",
    premium="coin",
    fixing=time(8),
    ticks=((0.0, 0.0001), (0.005, 0.0005)),
)
_LINEAR = _but(_INVERSE, premium="futures-style", ticks=((0.0, 0.0001),))
_INDIA = ContractSpec(
    timezone="Asia/Kolkata",
    calendar="XBOM",
    currency="INR",
    stickiness=1.0,
    opens=time(9, 15),
    closes=time(15, 30),
    fixing=time(15, 30),
    monthly_week=5,
    monthly_weekday=TUESDAY,
    ticks=((0.0, 0.05),),
)
_CHINA_INDEX = ContractSpec(
    timezone="Asia/Shanghai",
    calendar="XSHG",
    currency="CNY",
    multiplier=100,
    opens=time(9, 30),
    closes=time(15),
    lunch=(time(11, 30), time(13)),
    fixing=time(15),
    ticks=((0.0, 0.2),),
)
_CHINA_ETF = _but(
    _CHINA_INDEX,
    multiplier=10_000,
    monthly_week=4,
    monthly_weekday=WEDNESDAY,
    ticks=((0.0, 0.0001),),
)

MARKETS = {
    "us-stock": _US_STOCK,
    "us-index": _US_INDEX,
    "future": _FUTURE,
    "crypto-inverse": _INVERSE,
    "crypto-linear": _LINEAR,
    "india": _INDIA,
    "china-index": _CHINA_INDEX,
    "china-etf": _CHINA_ETF,
}

_COINS = {"BTC": 0.58, "ETH": 0.75}  # with their long-run volatilities

# By market, the underlyings whose names alone tell it. These four belong to none.
_KNOWN: dict[str, dict[str, ContractSpec]] = {
    "": {
        "KOSPI200": ContractSpec(
            timezone="Asia/Seoul",
            calendar="XKRX",
            currency="KRW",
            multiplier=250_000,
            long_run_vol=0.24,
            holiday_weight=0.5,
            stickiness=1.0,
            opens=time(8, 45),
            closes=time(15, 45),
            night=(time(18), time(6)),
            nights="between",
            new_year_opens=time(9, 45),
            special_days=tuple(  # of the university entrance exam
                SpecialDay(date=day, opens=time(9, 45), closes=time(16, 45))
                for day in (date(2025, 11, 13), date(2026, 11, 19))
            ),
            fixing=time(15, 30),
            last_trade=time(15, 20),
            monthly_week=2,
            monthly_weekday=THURSDAY,
            ticks=((0.0, 0.01), (10.0, 0.05)),
        ),
        "SX5E": ContractSpec(
            timezone="Europe/Berlin",
            calendar="XEUR",
            currency="EUR",
            multiplier=10,
            long_run_vol=0.2,
            stickiness=1.0,
            opens=time(9),
            closes=time(17, 30),
            fixing=time(12),
            ticks=((0.0, 0.1),),
        ),
        "NIKKEI225": ContractSpec(
            timezone="Asia/Tokyo",
            calendar="XTKS",
            currency="JPY",
            multiplier=1000,
            long_run_vol=0.23,
            holiday_weight=0.5,
            stickiness=1.0,
            opens=time(8, 45),
            closes=time(15, 45),
            night=(time(17), time(6)),
            fixing=time(9),
            monthly_week=2,
            ticks=((0.0, 1.0), (300.0, 5.0)),
        ),
        "HSCEI": ContractSpec(
            timezone="Asia/Hong_Kong",
            calendar="XHKG",
            currency="HKD",
            long_run_vol=0.26,
            holiday_weight=0.5,
            multiplier=50,
            stickiness=1.0,
            premium="futures-style",
            opens=time(9, 15),
            closes=time(16, 30),
            lunch=(time(12), time(13)),
            night=(time(17, 15), time(3)),
            half_day_closes=time(12),
            fixing=time(16),
            half_day_fixing=time(12),
            monthly_days_before_end=1,
            ticks=((0.0, 1.0),),
        ),
    },
    "us-index": {
        "SPX": _but(
            _US_INDEX,
            long_run_vol=0.21,
            curb=(time(16, 15), time(17)),
            night=(time(20, 15), time(9, 25)),
            nights="before",
        ),
        "NDX": _but(_US_INDEX, long_run_vol=0.24),
        "RUT": _but(_US_INDEX, long_run_vol=0.24),
        "DJX": _but(_US_INDEX, long_run_vol=0.19),
        "XSP": _but(_US_CLOSING_INDEX, long_run_vol=0.21),
        **dict.fromkeys(("XEO", "XND", "MRUT", "MXEA", "MXEF"), _US_CLOSING_INDEX),
        "OEX": _US_ETF,
        "VIX": _but(
            _US_CLOSING_INDEX,
            underlier="future-per-expiry",
            stickiness=0.0,
            fixing=time(9, 30),
            half_day_fixing=None,
        ),
    },
    "us-stock": {
        "SPY": _but(_US_ETF, long_run_vol=0.21),
        "QQQ": _but(_US_ETF, long_run_vol=0.24),
        "IWM": _but(_US_ETF, long_run_vol=0.24),
    },
    "future": {"ES": _but(_INDEX_FUTURE, multiplier=50, long_run_vol=0.21)},
    "crypto-inverse": {name: _but(_INVERSE, long_run_vol=vol) for name, vol in _COINS.items()},
    "india": dict.fromkeys(("NIFTY", "BANKNIFTY", "FINNIFTY", "MIDCPNIFTY"), _INDIA)
    | dict.fromkeys(("SENSEX", "BANKEX"), _but(_INDIA, monthly_weekday=THURSDAY)),
    "china-index": dict.fromkeys(("CSI300", "CSI1000", "SSE50"), _CHINA_INDEX),
    "china-etf": dict.fromkeys(("50ETF", "300ETF", "500ETF", "510050", "510300"), _CHINA_ETF),
}
# These names are stocks too, or belong to another market unless this one is chosen.
_ONCE_CHOSEN: dict[str, dict[str, ContractSpec]] = {
    "future": {
        "NQ": _but(_INDEX_FUTURE, multiplier=20, long_run_vol=0.24),
        "RTY": _but(_INDEX_FUTURE, multiplier=50, long_run_vol=0.24),
        "CL": _but(_FUTURE, multiplier=1000),
        "NG": _but(_FUTURE, multiplier=10_000, ticks=((0.0, 0.001),)),
        "GC": _but(_FUTURE, multiplier=100, fixing=time(12, 30), ticks=((0.0, 0.1),)),
    },
    "crypto-linear": {name: _but(_LINEAR, long_run_vol=vol) for name, vol in _COINS.items()},
}

BUILT_IN = {name: spec for specs in _KNOWN.values() for name, spec in specs.items()}
_MARKET_OF = {name: market for market, specs in _KNOWN.items() for name in specs}


def market_of(underlying: str) -> str:
    """The market that a name alone tells; empty if none."""
    linear = underlying.endswith(("_USDC", "_USDT"))
    return _MARKET_OF.get(underlying, "crypto-linear" if linear else "")


@lru_cache(maxsize=4096)
def terms_of(underlying: str, market: str = "") -> ContractSpec:
    """An underlying's terms in a market, by default its own."""
    market = market or market_of(underlying)
    if market == "future" and (found := _FUTURE_CODE.fullmatch(underlying)):
        underlying = found[1]
    own = _KNOWN.get(market, {}).get(underlying) or _ONCE_CHOSEN.get(market, {}).get(underlying)
    return own or MARKETS.get(market, PLAIN)


def checked_market(name: str) -> str:
    if (market := name.strip().lower()) not in MARKETS:
        raise InputError(f"the market {name[:40]!r} is none of {', '.join(MARKETS)}")
    return market


def in_words(spec: ContractSpec) -> str:
    """The terms that decide a volatility."""
    fixing = f"fixing at {spec.fixing:%H:%M} {spec.timezone}"
    if spec.monthly_fixing:
        fixing += f" (the standard series at {spec.monthly_fixing:%H:%M})"
    on = {"spot": "the spot", "future": "a future", "future-per-expiry": "a future for each expiry"}
    unit = "coin" if spec.premium == "coin" else spec.currency or "cash"
    return f"{spec.exercise.title()}, on {on[spec.underlier]}, {fixing}, premiums in {unit}"
