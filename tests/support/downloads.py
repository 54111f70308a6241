"""Ordinary downloads, with answers that were worked out from their prices without volfeed."""

from typing import NamedTuple

import pandas as pd

import volfeed
from tests.support import real_data


class Download(NamedTuple):
    given: dict  # what the file lacks
    time: str
    expiry: str
    american: bool
    forward: float
    vol: float
    room: tuple[float, float] = (0.003, 0.01)  # of the forward, relative; and of the volatility


NY, NY_WINTER, INDIA = "-04:00", "-05:00", "+05:30"
DOWNLOADS = {
    "downloads/yahoo-aapl-2025-08-29.json": Download(
        {}, f"2025-08-29T16:00{NY}", f"2025-09-05T16:00{NY}", True, 232.41, 0.2295
    ),
    "downloads/nse-banknifty-2023-05-03.json": Download(
        {}, f"2023-05-03T15:30{INDIA}", f"2023-05-25T15:30{INDIA}", False, 43_323, 0.1318
    ),
    "downloads/tdameritrade-msft-2020-08-28.json.gz": Download(
        {}, f"2020-08-28T16:00{NY}", f"2020-09-18T16:00{NY}", True, 228.93, 0.385
    ),
    "downloads/bybit-eth-2023-10-06.json": Download(
        {}, "2023-10-06T23:55:07Z", "2023-10-27T08:00Z", False, 1645.4, 0.272
    ),
    "downloads/thinkorswim-spy-2023-11-07.csv": Download(
        {}, f"2023-11-07T16:15{NY_WINTER}", f"2023-12-08T16:00{NY_WINTER}", True, 438.88, 0.128
    ),
    "downloads/nse-nifty-2026-07-31.csv": Download(
        {"underlying": "NIFTY", "as_of": "2026-07-31 15:30", "expiry": "2026-08-04"},
        f"2026-07-31T15:30{INDIA}",
        f"2026-08-04T15:30{INDIA}",
        False,
        24_368.5,
        0.0822,
    ),
    "downloads/barchart-es-2022-07-15.csv": Download(
        {"underlying": "ES", "expiry": "2022-07-22"},
        "2022-07-15T15:00-05:00",
        "2022-07-22T15:00-05:00",
        False,
        3865.0,
        0.2038,
    ),
    "downloads/barchart-spy-2020-07-02.csv": Download(
        {"as_of": "2020-07-02"},
        f"2020-07-02T16:15{NY}",
        f"2021-01-15T16:00{NY_WINTER}",
        True,
        311.0,
        0.255,
    ),
    "downloads/binance-btc-2023-10-07.csv": Download(
        {}, "2023-10-08T00:00Z", "2023-10-27T08:00Z", False, 28_025, 0.325
    ),
    "downloads/deribit-btc-2020-05-21.csv": Download(
        {}, "2020-05-21T23:22:35Z", "2020-06-26T08:00Z", False, 9097, 0.839
    ),
    "downloads/optionsdx-btc-2021-07-31.txt.gz": Download(
        {}, "2021-07-31T04:00:46Z", "2021-08-27T08:00Z", False, 42_235, 0.813
    ),
    "downloads/polygon-vix-2024-06-03.csv": Download(
        {},
        f"2024-06-03T16:15{NY}",
        f"2024-07-17T09:30{NY}",
        False,
        14.65,
        0.70,
        (0.1 / 14.65, 0.03),
    ),
    "downloads/yfinance-vix-2025-02-12.csv": Download(
        {"as_of": "2025-02-12 16:00"},
        f"2025-02-12T16:00{NY_WINTER}",
        f"2025-03-18T09:30{NY}",
        False,
        17.63,
        0.858,
    ),
    "downloads/cboe-tsla-2023-09-01.csv": Download(
        {"as_of": "2023-09-01"}, f"2023-09-01T16:00{NY}", f"2023-09-29T16:00{NY}", True, 245.9, 0.44
    ),
    "downloads/nse-nifty-2025-10-31-last.csv": Download(
        {"underlying": "NIFTY"},
        f"2025-10-31T15:30{INDIA}",
        f"2025-11-25T15:30{INDIA}",
        False,
        25_919,
        0.108,
    ),
    "downloads/sse-50etf-2018-08-13.csv.gz": Download(
        {}, "2018-08-13T15:00+08:00", "2018-09-26T15:00+08:00", False, 2.535, 0.244
    ),
}
VENDORS = {
    "vendor/datashop-vix-2021-04-26.csv": Download(
        {}, f"2021-04-26T10:30{NY}", f"2021-05-19T09:30{NY}", False, 20.2, 1.03
    ),
    "vendor/barchart-wti-2025-09-08.csv": Download(
        {"underlying": "CL", "as_of": "2025-09-08", "expiry": "2025-12-16"},
        "2025-09-08T16:00-05:00",
        "2025-12-16T13:30-06:00",
        True,
        61.69,
        0.313,
    ),
}


# Files whose layout or encoding is unusual. Each has what it lacks, then a day of expiry, and the
# forward and the volatility there; None where the answer is not known.
HARD = {
    "downloads/optionmetrics-surface-1996-01.csv": ({"underlying": "XYZ"}, None, None, 0.79),
    "downloads/futu-spy-2022-04-14.csv": ({"as_of": "2022-04-14"}, "2022-05-20", 437.93, 0.197),
    "downloads/nse-bhavcopy-adanient-2025-01-01.csv": ({}, "2025-02-27", 2590, None),
    "downloads/wind-cffex-gbk.csv": ({"underlying": "000300.SH"}, "2025-10-17", 4451, 0.228),
    "downloads/taifex-txo-big5.csv": ({"underlying": "TXO"}, "2023-02-15", 15_454, 0.163),
    "downloads/spx-vol-grid-2025-03.xlsx": ({"underlying": "SPX"}, 0.25, None, 0.1562),
    "downloads/amzn-sheets-2024-07-25.xlsx": ({}, "2024-08-16", 180.87, 0.482),
    "downloads/keyed-spy-2026-02-11.json": ({"underlying": "SPY"}, "2026-03-13", 694.56, 0.143),
}


def reading_of(name):
    """Say whether one of the `HARD` files is read right or wrong, or is refused."""
    given, expiry, forward, vol = HARD[name]
    try:
        surface = volfeed.fit(real_data.path(name), [], **given).surface
    except volfeed.VolfeedError:
        return "refused"
    if not isinstance(expiry, float):
        listed = [at for at in surface.expiries if expiry in (None, at.date().isoformat())]
        if len(listed) != 1:
            return "wrong"
        expiry = listed[0]
    found = surface.forward(expiry)
    sound = (
        forward is None or abs(found / forward - 1) < 0.005,
        vol is None or abs(surface.implied_vol(found, expiry) - vol) < 0.02,
    )
    return "right" if all(sound) else "wrong"


def fitted(name):
    return volfeed.fit(real_data.path(name), [], **(DOWNLOADS | VENDORS)[name].given)


def misses(name, result):
    """The forward's relative error and the volatility's, and what is wrong beyond their room."""
    right, surface = (DOWNLOADS | VENDORS)[name], result.surface
    expiry = pd.Timestamp(right.expiry)
    options = result.quotes.query("expiry == @expiry")
    forward = surface.forward(expiry) / right.forward - 1
    vol = surface.implied_vol(surface.forward(expiry), expiry) - right.vol
    sound = {
        "time": abs(surface.as_of - pd.Timestamp(right.time)) < pd.Timedelta(seconds=2),
        "fixing": expiry in surface.expiries,
        "exercise": set(options.exercise) == {"american" if right.american else "european"},
        "forward": abs(forward) <= right.room[0],
        "vol": abs(vol) <= right.room[1],
    }
    return forward, vol, [what for what, good in sound.items() if not good]
