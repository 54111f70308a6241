"""The status and the surface through feeds that freeze, halt, gap or split; and the tracker's
return to the pure fit."""

from functools import partial

import volfeed
from benchmarks.scoreboard import us_market
from benchmarks.scoreboard.table import LOWER, Figure, count, share
from tests.support import measures, real_data, upsets

SEEDS = range(12)
UPSETS, FAST, STILL = "simulated upsets", "simulated fast SABR market", "an unchanged book"
_CHAINS, _US_NAMES = ("SPXW", "KOSPI200", "RUT"), 60


def jobs(_):
    return [*(partial(of_kind, kind) for kind in upsets.KINDS), of_fast_market, of_still_books]


def of_kind(kind):
    rows = []
    for seed in SEEDS:
        own = upsets.upset(kind, seed)
        wrong = (own.status == "live") & (own.held < 0.6)
        rows.append({"data": UPSETS, "case": kind, "seed": seed, "wrongly_live": wrong.sum()})
        if kind != "frozen":  # the third update from the end completes a round of quotes
            rows[-1] |= {"held": own.held.iloc[-3], "live": own.status.iloc[-1] == "live"}
    return rows


def of_fast_market():
    return [{"data": FAST, "seed": n, "held": upsets.fast_market(n).held.mean()} for n in range(6)]


def of_still_books():
    books = [
        real_data.chain(name).drop_duplicates(measures.CONTRACT, keep="last") for name in _CHAINS
    ]
    stocks = [own for own in us_market.chains() if 100 < len(own) < 2000][:_US_NAMES]
    books += [volfeed.fit(own, [], market=us_market.MARKET).quotes[own.columns] for own in stocks]
    rows = []
    for seed, book in enumerate(books):
        name = book.underlying.iloc[0]
        config = (
            {"underlyings": {name: {"market": us_market.MARKET}}} if seed >= len(_CHAINS) else None
        )
        distance = upsets.after_a_history(book, seed, config=config)
        rows.append({"data": STILL, "case": name, "seed": seed, "distance": distance})
    return rows


def figures(rows):
    own, fast, still = (rows[rows.data == data] for data in (UPSETS, FAST, STILL))
    yield count(UPSETS, "updates that are live with under 60% held", own.wrongly_live.sum())
    yield share(UPSETS, "held after one round of quotes: mean", own.held.mean(), noise=1)
    yield share(UPSETS, "  live two seconds later", own.live.dropna().mean(), noise=3)
    yield share(FAST, "inside the true spreads near the money", fast.held.mean(), noise=0.5)
    words = "worst distance from its pure fit after 5 minutes, in error bars"
    yield Figure(STILL, words, round(still.distance.max(), 3), LOWER, 0.05)
