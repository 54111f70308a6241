"""Real market data, which is not part of the project, as quote records.

It is looked for in $TEST_MARKET_DATA, or else in `shared/data` beside the checkout.
"""

import json
import os
from functools import cache
from pathlib import Path

import pandas as pd

import volfeed

FOLDER = Path(os.environ.get("TEST_MARKET_DATA") or Path(__file__).parents[3] / "shared" / "data")

SPX = "vendor/cboe-spx-2024-01-05.csv"
SPY = "vendor/cboe-spy-2025-04-30.csv"
RUT = "vendor/cboe-rut-2023-09-20.json"
KOSPI200 = "streams/kospi200-2011-02-16.csv"
ES = "streams/es-2020-01-06.csv.gz"
DERIBIT = "streams/deribit-2026-02-05.csv"
TWX = "streams/twx-2014-06-05.csv.gz"
THIN_SPXW = "streams/spxw-2021-01-04.csv.gz"
NIKKEI = "streams/nikkei225-2026-06-23.csv"
US = "markets/us-2026-07-10.parquet"
NIFTY, NIFTY_2019 = "markets/nifty-2025-08-29.parquet", "markets/nifty-2019-05-23.csv.gz"
SX5E, SOFR = "markets/sx5e-2023-07-11.csv.gz", "markets/sofr-2025-08-05.csv.gz"
NIGHT = "days/spx-2026-08-06-night.csv.gz"
SPX_CLOSES = [f"days/spx-2026-{day}.csv.gz" for day in ("07-28", "07-29", "07-31", "08-03")]
AAPL = "vendor/yfinance-aapl-2025-10-06.csv"
SPY_2026 = "days/spy-2026-08-05.csv.gz"
# Each with the nearest close of SPX.
STOCK_DAYS = {
    "days/spy-2026-07-29.csv.gz": SPX_CLOSES[1],
    SPY_2026: SPX_CLOSES[3],
    "days/spy-2026-08-14.csv.gz": SPX_CLOSES[3],
    "days/mod-2026-07-22.csv.gz": SPX_CLOSES[1],
    "days/mod-2026-07-31.csv.gz": SPX_CLOSES[2],
}


def path(name):
    found = FOLDER / name
    if not found.exists():
        import pytest

        pytest.skip(f"the recorded quotes are not in {FOLDER}: see docs/figures.md#data")
    return found


def chain(name):
    """A copy of one of `CHAINS`."""
    return _chain(name).copy()


@cache
def surface(name):
    return volfeed.fit(path(name), []).surface


def stream(name, underlying=None):
    """The quote records of a file. Parquet goes through pandas, which is twenty times quicker."""
    source = pd.read_parquet(path(name)) if name.endswith(".parquet") else path(name)
    return volfeed.read_quotes(source, underlying)


def deribit_chains():
    quotes = volfeed.read_quotes(path(DERIBIT))
    hour = quotes.time.dt.floor("h")
    return [part.reset_index(drop=True) for _, part in quotes.groupby(["underlying", hour])]


@cache
def _chain(name):
    return CHAINS[name]()


def _records(underlying, time, spot, **columns):
    options = pd.DataFrame(columns).assign(underlying=underlying, time=pd.Timestamp(time))
    options[["bid", "ask"]] = options[["bid", "ask"]].where(options[["bid", "ask"]] > 0)
    if spot is None:
        return options
    row = {"underlying": underlying, "time": pd.Timestamp(time), "kind": "spot", "last": spot}
    return pd.concat([options, pd.DataFrame([row])], ignore_index=True)


def _new_york(days, morning):
    hours = pd.to_timedelta([9.5 if early else 16 for early in morning], unit="h")
    return (pd.DatetimeIndex(days) + hours).tz_localize("America/New_York").tz_convert("UTC")


def from_symbols(symbols, morning_root):
    days = pd.to_datetime(symbols.str[-15:-9], format="%y%m%d")
    return {
        "kind": symbols.str[-9].map({"C": "call", "P": "put"}),
        "expiry": _new_york(days, symbols.str[:-15] == morning_root),
        "strike": symbols.str[-8:].astype(float) / 1000,
    }


def _spxw():
    rows = pd.read_csv(path("vendor/datashop-spxw-2019-06-26.csv"))
    return _records(
        "SPX",
        "2019-06-26T19:45Z",
        (rows.underlying_bid_1545[0] + rows.underlying_ask_1545[0]) / 2,
        kind=rows.option_type.map({"C": "call", "P": "put"}),
        expiry=_new_york(rows.expiration, [False] * len(rows)),
        strike=rows.strike.astype(float),
        bid=rows.bid_1545,
        ask=rows.ask_1545,
    )


def _rut():
    data = json.loads(path(RUT).read_text())["data"]
    rows = pd.DataFrame(data["options"])
    terms = from_symbols(rows.option, "RUT")
    return _records("RUT", "2023-09-20T20:15Z", data["close"], bid=rows.bid, ask=rows.ask, **terms)


def _yfinance():
    rows = pd.read_csv(path("vendor/yfinance-spx-2026-01-30.csv"))
    terms = from_symbols(rows.contractSymbol, "SPX")
    return _records("SPX", "2026-01-30T21:15Z", None, bid=rows.bid, ask=rows.ask, **terms)


def _krx_closes():
    rows = pd.read_csv(path("vendor/krx-kospi200-2023-02-28.csv"))
    words = rows.iloc[:, 2].str.split()
    options = pd.DataFrame(
        {
            "kind": words.str[1].map({"C": "call", "P": "put"}),
            "expiry": "2023-03-09",
            "strike": words.str[3].astype(float),
            "last": rows.iloc[:, 3],
        }
    )
    spot = pd.DataFrame([{"kind": "spot", "last": 314.80}])
    quotes = pd.concat([options, spot], ignore_index=True)
    return quotes.assign(underlying="KOSPI200", time="2023-02-28T15:45+09:00")


CHAINS = {
    "SPX": lambda: volfeed.read_quotes(path(SPX)),
    "SPXW": _spxw,
    "RUT": _rut,
    "yfinance": _yfinance,
    "SPY": lambda: volfeed.read_quotes(path(SPY)),
    "KOSPI200": lambda: volfeed.read_quotes(path(KOSPI200)),
    "KRX": _krx_closes,
}
