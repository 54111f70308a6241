"""Every real chain outside the US close, each fitted from cold."""

from functools import partial

import numpy as np
import pandas as pd

import volfeed
from benchmarks.scoreboard import judging
from benchmarks.scoreboard.table import LOWER, Figure, count, share
from tests.support import downloads, measures, real_data

_OTHER_SPX = "2011-01-24", "2022-12-12-emptied"
FILES = {
    "SPX of 2024": [real_data.SPX],
    "SPX of 2026": [*real_data.SPX_CLOSES, real_data.NIGHT],
    "SPXW and RUT": ["vendor/datashop-spxw-2019-06-26.csv", real_data.RUT],
    "SPY": [real_data.SPY, *(name for name in real_data.STOCK_DAYS if "spy" in name)],
    "MOD": [name for name in real_data.STOCK_DAYS if "mod" in name],
    "KOSPI200": [real_data.KOSPI200],
    "Euro Stoxx 50": [real_data.SX5E],
    "SOFR": [real_data.SOFR],
    "other vendors' files": [
        *(f"vendor/cboe-spx-{day}.csv" for day in _OTHER_SPX),
        "vendor/ivolatility-spx-2011-01.csv",
        "vendor/yfinance-spx-2026-01-30.csv",
        "vendor/deribit-2026-02-05-marks.csv",
        "vendor/krx-kospi200-2023-02-28.csv",
        real_data.AAPL,
        real_data.NIKKEI,
        *downloads.VENDORS,
    ],
    "downloads": [*downloads.DOWNLOADS],
}
# Streams of whole chains: the file, the length of a snapshot, and one in how many is taken.
SNAPSHOTS = {
    "Deribit": (real_data.DERIBIT, "h", 1),
    "NIFTY of 2025": (real_data.NIFTY, "s", 48),
    "NIFTY of 2019": (real_data.NIFTY_2019, "15min", 4),
}
GIVEN = {name: own.given for name, own in (downloads.DOWNLOADS | downloads.VENDORS).items()} | {
    "vendor/datashop-spxw-2019-06-26.csv": {"underlying": "SPX"},
    "vendor/deribit-2026-02-05-marks.csv": {"underlying": "BTC"},
    real_data.SOFR: {"market": "future"},
    real_data.AAPL: {"underlying": "AAPL", "as_of": "2025-10-06"},
    "vendor/yfinance-spx-2026-01-30.csv": {"as_of": "2026-01-30"},
    "vendor/krx-kospi200-2023-02-28.csv": {"as_of": "2023-02-28"},
}
INDICES = "SPX of 2024", "SPXW and RUT"  # whose densities are checked too


def jobs(_):
    return [
        *(partial(of_snapshots, group) for group in SNAPSHOTS),
        *(partial(of_file, group, name) for group, names in FILES.items() for name in names),
        *(partial(of_hard_download, name) for name in downloads.HARD),
    ]


def of_file(group, name):
    given = GIVEN.get(name, {})
    quotes = volfeed.read_quotes(real_data.path(name), **given)
    result = volfeed.fit(real_data.path(name), [], **given)
    row = _row(group, name, quotes, result, given.get("market"))
    if name in downloads.DOWNLOADS | downloads.VENDORS:
        row["reading"] = "wrong" if downloads.misses(name, result)[2] else "right"
    if group in INDICES:
        surface = result.surface
        row["one_mode"] = np.mean([measures.modes(surface, at) == 1 for at in surface.expiries])
    return [row]


def of_hard_download(name):
    return [{"group": "", "case": name, "reading": downloads.reading_of(name)}]


def snapshots(group):
    name, length, every = SNAPSHOTS[group]
    quotes = real_data.stream(name)
    parts = [part for _, part in quotes.groupby(["underlying", quotes.time.dt.floor(length)])]
    return [part.reset_index(drop=True) for part in parts[every // 2 :: every]]


def of_snapshots(group):
    rows = []
    for quotes in snapshots(group):
        result, case = volfeed.fit(quotes, []), f"{quotes.underlying[0]} {quotes.time.max()}"
        rows.append(_row(group, case, quotes, result))
        if group.startswith("NIFTY"):
            rows[-1]["most_inside"] = judging.most_inside(result)
    return rows


def _row(group, case, quotes, result, market=None):
    return {
        "group": group,
        "case": case,
        **judging.judged(result),
        **judging.held_out(quotes, result, market=market),
        "alerts": len(result.alerts),
        "arbitrage": measures.worst_arbitrage(result.surface, _one_path(result), unlisted=False),
    }


def _one_path(result):
    return not result.to_document()["carry"]["future_per_expiry"]


def figures(rows):
    fitted = rows[rows.group != ""]
    for group in [*FILES, *SNAPSHOTS]:
        total = fitted[fitted.group == group].sum(numeric_only=True)
        yield share(group, "inside", total.inside / total.quotes, noise=0.05)
        if total.most_inside:
            yield share(
                group, "inside, of the most that is convex", total.inside / total.most_inside
            )
        yield share(group, "inside, out of sample", total.held_out_inside / total.held_out)
    data = "all those chains"
    yield count(data, "not live", (~fitted.live.astype(bool)).sum())
    yield count(data, "live with a plain fault", fitted.faulty.sum())
    yield count(data, "expiries marked unreliable", fitted.unreliable.sum())
    yield count(data, "alerts", fitted.alerts.sum())
    yield Figure(
        data, "worst arbitrage, in 1e-9 of the forward", 1e9 * fitted.arbitrage.max(), LOWER, 1
    )
    indices, data = rows[rows.group.isin(INDICES)], "SPX, SPXW and RUT"
    yield share(data, "densities with one mode", indices.one_mode.mean(), noise=1)
    readings = pd.Series(rows.reading.dropna())
    data = f"{len(readings)} files with known answers"
    yield count(data, "read wrongly", (readings == "wrong").sum())
    yield count(data, "refused", (readings == "refused").sum())
