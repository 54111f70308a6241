"""Bad prints and shifts of the level, on real chains and over many seeds."""

from functools import partial

import numpy as np
import pandas as pd

import volfeed
from benchmarks.scoreboard import judging
from benchmarks.scoreboard.table import LOWER, count, share
from tests.support import measures, real_data, scenarios

SEEDS = range(12)
CHAINS = "SPX", "SPXW", "RUT", "KOSPI200"
PRINTS, SHIFTS = "2% of bad prints", "a jump of up to 10%"


def jobs(_):
    return [partial(job, name) for name in CHAINS for job in (of_bad_prints, of_shifts)]


def _book(name):
    return real_data.chain(name).drop_duplicates(measures.CONTRACT, keep="last")


def of_bad_prints(name):
    """Odd seeds have no spot to lean on."""
    rows = []
    for seed in SEEDS:
        clean = _book(name).query("kind != 'spot'") if seed % 2 else _book(name)
        dirty = measures.spoiled(clean, seed)
        result = volfeed.fit(dirty, [])
        scores = measures.filter_scores(clean, dirty, result)
        rows.append(
            {"data": PRINTS, "case": name, "seed": seed, "live": result.status == "live"}
            | dict(zip(("caught", "good_rejected", "inside"), scores, strict=True))
        )
    return rows


def of_shifts(name):
    """The spot and all options move. Volatility rises with a fall, and eases with a rise."""
    quotes, rows = _book(name), []
    for seed in SEEDS:
        random, calibrator = (
            np.random.default_rng(seed),
            volfeed.Calibrator(quotes.underlying.iloc[0], []),
        )
        move, surface = random.uniform(-0.1, 0.1), calibrator.update(quotes).surface
        vols = {"extra_vol": max(-move, 0) * random.uniform(0, 2), "stretch": 1 - max(move, 0)}
        spot = quotes[quotes.kind == "spot"].assign(
            time=quotes.time.max() + pd.Timedelta(seconds=1)
        )
        spot[["bid", "ask", "last"]] *= 1 + move
        options = scenarios.repriced(quotes, surface, 1, 1 + move, **vols)
        result = calibrator.update(pd.concat([spot, options]))
        inside = judging.scored_quotes(result).inside.mean()
        row = {"data": SHIFTS, "case": name, "seed": seed, "move": move, "inside": inside}
        rows.append(row | {"live": result.status == "live"})
    return rows


def figures(rows):
    for data in (PRINTS, SHIFTS):
        own = rows[rows.data == data]
        yield share(data, "inside the true spreads: mean", own.inside.mean(skipna=False))
        yield share(data, "inside the true spreads: worst seed", own.inside.min(), noise=1)
        if data == PRINTS:
            yield share(data, "caught, of those moved by over five spreads", own.caught.mean())
            yield share(
                data, "good quotes rejected: worst seed", own.good_rejected.max(), LOWER, 0.5
            )
        yield count(data, f"not live, of {len(own)}", (~own.live).sum())
