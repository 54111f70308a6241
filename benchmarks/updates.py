"""The CPU time of `Calibrator.update` beside a release's, which is installed from git.

python -m benchmarks.updates [COMMIT]
"""

import sys

import numpy as np
import pandas as pd

import volfeed
from benchmarks.release import FIRST_RELEASE, installed
from benchmarks.timer import case, timer
from tests.support import made_up, real_data, scenarios

STEPS, TURNS = 12, 7

# The chains are closes, and after a close a tick of the future is spared the monitors.
_ALWAYS_OPEN = {"contract": {"opens": "00:00", "closes": "00:00"}}
HOURS = {"underlyings": {"SPX": _ALWAYS_OPEN, "SPY": _ALWAYS_OPEN}}


def moving(quotes, pace=1.0):
    """Every quote at each step, as the forward moves by 0.05% and volatility by 0.5% of itself."""
    surface = volfeed.fit(quotes, models=[]).surface
    return [
        scenarios.repriced(quotes, surface, 5 * n, 1 + 0.0005 * n, 1 + 0.005 * n)
        for n in pace * np.arange(1, STEPS + 1)
    ]


def jolted(quotes, seed):
    """Each moved on its own by up to a quarter of its spread, which no smile's move explains."""
    move = np.random.default_rng(seed).uniform(-1, 1, len(quotes)) / 4 * (quotes.ask - quotes.bid)
    return quotes.assign(**quotes[["bid", "ask"]].add(move.fillna(0), axis=0).clip(0))


def of_stock(chains, market):
    """Return the first book of about 200 options, its updates and its settings.

    Four times a second it has a tick and ten jolted quotes."""
    start, random = pd.Timestamp("2026-07-10T18:00Z"), np.random.default_rng(0)
    book = next(own for own in chains if 190 < len(own) < 215).assign(time=start)
    spot, options, steps = book[book.kind == "spot"], book[book.kind != "spot"], []
    for n in range(1, 4 * STEPS + 1):
        tick = spot.assign(last=spot["last"] * (1 + random.normal(0, 1e-4)))
        quotes = pd.concat([tick, jolted(options, n).sample(10, random_state=n)])
        steps.append(quotes.assign(time=start + pd.Timedelta(seconds=n / 4)))
    return book, steps, {"underlyings": {book.underlying.iloc[0]: {"market": market}}}


def of_spx(spx):
    moved, start, surface = moving(spx), spx.time.max(), volfeed.fit(spx, models=[]).surface
    future = {"underlying": "SPX", "kind": "future", "expiry": pd.Timestamp("2024-03-15T13:30Z")}

    def tick(n, ticks):
        bid = surface.forward(future["expiry"]) + 0.25 * ticks - 0.125
        return future | {
            "time": start + pd.Timedelta(seconds=n / 10),
            "bid": bid,
            "ask": bid + 0.25,
        }

    def rising(ticks):
        """The options are never refreshed, and so fall ever further behind."""
        updates = [pd.DataFrame([tick(n, ticks * n)]) for n in steps]
        return made_up.with_rows(spx, tick(0, 0)), updates

    def scattered(quotes, n):
        return quotes.sample(200, random_state=n).assign(time=start + pd.Timedelta(seconds=n / 10))

    steps = range(1, 4 * STEPS + 1)
    return {
        "200 scattered quotes": (spx, [scattered(jolted(spx, n), n) for n in steps]),
        "the same, of a moving market": (spx, [*map(scattered, moving(spx, 0.1), steps)]),
        "every quote moved": (spx, moved),
        "the same, and jolted": (spx, [*map(jolted, moved, steps)]),
        "cold": (None, [spx] * STEPS),
        "one tick of the future": rising(1),
        "five ticks at once": rising(5),
    }


def cases():
    spy = volfeed.read_quotes(real_data.path(real_data.SPY_2026))
    return of_spx(real_data.chain("SPX")) | {"every quote moved, on SPY": (spy, moving(spy))}


def main(commit=FIRST_RELEASE):
    all_cases = {name: case(*own, HOURS) for name, own in cases().items()}
    with timer([sys.executable, installed(commit)], all_cases) as turn:
        for name in all_cases:
            # In short turns, so that both meet the same machine. The first turn compiles.
            turns = [turn(name) for _ in range(TURNS + 1)][1:]
            medians, means = (1e3 * average(turns, axis=2) for average in (np.median, np.mean))
            (ours, theirs), ratios = np.median(medians, axis=0), medians[:, 1] / medians[:, 0]
            print(
                f"{name:28} {ours:6.2f} ms for {theirs:5.1f}: {np.median(ratios):4.1f}x, from "
                f"{ratios.min():.1f} to {ratios.max():.1f} by turn; "
                f"by the means {means[:, 1].sum() / means[:, 0].sum():.1f}x",
                flush=True,
            )


if __name__ == "__main__":
    main(*sys.argv[1:])
