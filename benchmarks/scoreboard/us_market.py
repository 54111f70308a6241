"""One close of the US market: each name with 20 two-sided quotes, fitted alone."""

import zlib
from functools import cache, partial

import numpy as np
import pandas as pd

import volfeed
from benchmarks.scoreboard import judging
from benchmarks.scoreboard.table import HIGHER, LOWER, Figure, count, share
from tests.support import measures, real_data

MARKET = "us-stock"
_LEAST_QUOTES, _LEAST_INSIDE, _ONE_IN, _JOBS = 20, 5, 10, 24
_RATE, _RATE_ROOM = 0.044, 0.015  # the dollar's rate for a year on that day


@cache
def chains(everything=False):
    """Return each name's quotes. The sample goes by the names' checksums, so it never changes."""
    quotes = pd.read_parquet(real_data.path(real_data.US))
    two_sided = (quotes.kind != "spot") & (quotes.bid > 0) & (quotes.ask > 0)
    counts = two_sided.groupby(quotes.underlying).sum()
    names = [
        name
        for name in counts.index[counts >= _LEAST_QUOTES]
        if everything or zlib.crc32(name.encode()) % _ONE_IN == 0
    ]
    chosen = quotes[quotes.underlying.isin(names)]
    return [part.reset_index(drop=True) for _, part in chosen.groupby("underlying")]


def jobs(everything):
    return [partial(of_names, everything, first) for first in range(_JOBS)]


def of_names(everything, first):
    return [
        {"name": quotes.underlying[0], **of_name(quotes)}
        for quotes in chains(everything)[first::_JOBS]
    ]


def of_name(quotes):
    try:
        result = volfeed.fit(quotes, [], market=MARKET)
    except volfeed.VolfeedError as error:
        return {"live": False, "error": str(error)}
    surface, book = result.surface, result.quotes.drop(columns=["model_price", "rejected"])
    return {
        **judging.judged(result),
        **judging.held_out(book, result, market=MARKET),
        **hidden_middle(book, result),
        "most_inside": judging.most_inside(result),
        "rate": measures.rate(surface, measures.years_to(surface, surface.expiries[-1])),
        "alerts": len(result.alerts),
    }


def hidden_middle(book, result):
    """Fit without the middle expiry, and compare the two fits there, at the money.

    The full fit stands for the truth, so the choice is among the inner expiries at which it prices
    five quotes inside.
    """
    whole, inside = result.surface, judging.scored_quotes(result).groupby("expiry").inside.sum()
    if not (known := [at for at in whole.expiries[1:-1] if inside.get(at, 0) >= _LEAST_INSIDE]):
        return {}
    expiry = known[len(known) // 2]
    strike = whole.forward(expiry)
    vol = whole.implied_vol(strike, expiry)
    try:
        surface = volfeed.fit(book[book.expiry != expiry], [], market=MARKET).surface
    except volfeed.FitError:
        return {"hidden_error": np.inf, "hidden_bars": np.inf}
    error = abs(surface.implied_vol(strike, expiry) - vol)
    return {
        "hidden_error": error / vol,
        "hidden_bars": error / surface.vol_error_bar(strike, expiry),
    }


def figures(rows):
    data, total = f"{len(rows):,} US names", rows.sum(numeric_only=True)
    live, one_name = rows[rows.live], 100 / len(rows)
    yield share(data, "live", rows.live.mean(), noise=one_name / 2)
    yield share(data, "live with a plain fault", live.faulty.mean(), LOWER, one_name / 2)
    for fault, words in judging.FAULTS.items():
        yield share(data, f"  {words}", live[fault].mean(), LOWER, one_name / 2)
    yield share(data, "expiries marked unreliable", total.unreliable / total.expiries, LOWER)
    wrong = ~(abs(rows.rate - _RATE) <= _RATE_ROOM)
    yield share(data, "last rate over 1.5 points from 4.4%", wrong.mean(), LOWER, 1)
    yield share(data, "inside", total.inside / total.quotes)
    yield share(data, "inside, of the most that is convex", total.inside / total.most_inside)
    yield share(data, "inside, out of sample", total.held_out_inside / total.held_out, noise=0.2)
    errors, bars = rows.hidden_error.dropna(), rows.hidden_bars.dropna()
    worst = errors.quantile(0.95, "nearest")
    yield share(
        data, "hidden middle expiry: 95th percentile of the relative error", worst, LOWER, 0.5
    )
    yield share(data, "  within two error bars", (bars <= 2).mean(), noise=1)
    yield Figure(data, "  median error, in error bars", bars.median(), HIGHER, 0.1)
    yield count(data, "alerts", total.alerts)
