"""The CPU time of `Calibrator.update` beside a release's, which is installed from git.

python -m benchmarks.updates [COMMIT]
"""

import pickle
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import volfeed
from benchmarks.release import FIRST_RELEASE, installed
from tests.support import made_up, real_data, scenarios

STEPS, TURNS = 12, 3

# It runs in either environment. Each case is what comes first, and the updates that are timed.
_TIMER = """
import pickle, sys, time
from threadpoolctl import threadpool_limits
import volfeed
threadpool_limits(1)
times = {}
for name, (underlying, first, updates) in pickle.load(sys.stdin.buffer).items():
    calibrator, times[name] = volfeed.Calibrator(underlying, models=[]), []
    calibrator.update(first)
    for update in updates:
        if name == "cold":
            calibrator = volfeed.Calibrator(underlying, models=[])
        start = time.process_time()
        result = calibrator.update(update)
        times[name].append(time.process_time() - start)
pickle.dump(times, sys.stdout.buffer)
"""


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


def cases():
    spx, spy = real_data.chain("SPX"), volfeed.read_quotes(real_data.path(real_data.SPY_2026))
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
        return "SPX", made_up.with_rows(spx, tick(0, 0)), updates

    def scattered(quotes, n):
        return quotes.sample(200, random_state=n).assign(time=start + pd.Timedelta(seconds=n / 10))

    steps = range(1, 4 * STEPS + 1)
    return {
        "200 scattered quotes": ("SPX", spx, [scattered(jolted(spx, n), n) for n in steps]),
        "the same, of a moving market": ("SPX", spx, [*map(scattered, moving(spx, 0.1), steps)]),
        "every quote moved": ("SPX", spx, moved),
        "the same, and jolted": ("SPX", spx, [*map(jolted, moved, steps)]),
        "cold": ("SPX", spx, [spx] * STEPS),
        "one tick of the future": rising(1),
        "five ticks at once": rising(5),
        "every quote moved, on SPY": ("SPY", spy, moving(spy)),
    }


def main(commit=FIRST_RELEASE):
    packed = pickle.dumps(cases())
    with tempfile.TemporaryDirectory() as folder:
        pythons = sys.executable, installed(commit, Path(folder))
        # In turns, so that both meet the same machine. The first turn compiles.
        turns = [
            [
                pickle.loads(subprocess.check_output([own, "-c", _TIMER], input=packed, cwd=folder))
                for own in pythons
            ]
            for _ in range(TURNS + 1)
        ][1:]
    for name in turns[0][0]:
        ours, theirs = ([t for turn in turns for t in turn[side][name]] for side in (0, 1))
        middles, means = (
            [1e3 * average(own) for own in (ours, theirs)]
            for average in (statistics.median, statistics.mean)
        )
        print(
            f"{name:28} median {middles[0]:6.2f} ms for {middles[1]:6.1f}, "
            f"{middles[1] / middles[0]:4.1f}x; by the means {means[1] / means[0]:4.1f}x"
        )


if __name__ == "__main__":
    main(*sys.argv[1:])
