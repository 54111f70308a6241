"""Parity violations planted in real streams: two ticks with no costs, or twice the costs."""

from functools import partial

import pandas as pd

import volfeed
from benchmarks.scoreboard.table import count, share
from tests.support import planting, real_data, tracking

# Seconds that each lasts, seconds between them, the tick, and the true rate.
_KOSPI200, _ES = (2.5, 5, 0.01, 0.03), (120, 1200, 0.25, 0.016)
NIFTY, _NIFTY_COSTS = "planted in NIFTY, of twice the costs", 0.0014
_LONGEST = pd.Timedelta(hours=6)  # of a stream, which keeps the board quick
# Each has a file, those terms with the uncertainty of the rate, the carry's settings, and seeds.
RUNS = {
    "planted in ES": (real_data.ES, _ES, {}, 1),
    "planted in KOSPI200, rate given": (
        real_data.KOSPI200,
        (*_KOSPI200, 0.0025),
        {"rate": 0.03},
        10,
    ),
    "in KOSPI200, sure at 1 to 5%": (real_data.KOSPI200, (*_KOSPI200, 0.02), {}, 10),
    "in KOSPI200, sure only at 3%": (real_data.KOSPI200, _KOSPI200, {}, 5),
}


def jobs(_):
    return [*(partial(of_run, data) for data in RUNS), of_nifty]


def of_nifty():
    steps = tracking.in_steps(real_data.stream(real_data.NIFTY), "s")
    named = planting.among_others(steps, 0, _NIFTY_COSTS)
    return [{"data": NIFTY, "planted": len(named), "found": sum(named)}]


def of_run(data):
    name, terms, carry, seeds = RUNS[data]
    quotes, rows = volfeed.read_quotes(real_data.path(name)), []
    quotes = quotes[quotes.time < quotes.time.min() + _LONGEST]
    for seed in range(seeds):
        planted, found, stray = planting.trial(
            quotes, seed, terms, {"carry": carry} | planting.FREE
        )
        rows.append(
            {"data": data, "seed": seed, "planted": planted, "found": found, "stray": stray}
        )
    return rows


def figures(rows):
    for data, total in rows.groupby("data", sort=False).sum().iterrows():
        if data == NIFTY:
            yield share(data, "named, alone or in the storm", total.found / total.planted, noise=1)
            continue
        yield share(data, "found once, at the right strike", total.found / total.planted, noise=0.5)
        yield count(data, "false alerts", total.stray)
