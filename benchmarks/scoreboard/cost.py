"""CPU time as a ratio to that of another commit, on the same quotes in the same run."""

import sys

import numpy as np

from benchmarks import updates
from benchmarks.release import installed
from benchmarks.scoreboard import chains, us_market
from benchmarks.scoreboard.table import LOWER, Figure
from benchmarks.timer import case, fits, timer
from tests.support import real_data, tracking

_TURNS = 2
_NOISE = 0.15  # of the ratio: runs of one commit against itself differ by nearly this much


def cases(everything=False):
    spx, names = real_data.chain("SPX"), us_market.chains()[:: 1 if everything else 6]
    nifty = tracking.in_steps(real_data.stream(real_data.NIFTY), "s")[100:104]
    twx = tracking.in_steps(real_data.stream(real_data.TWX), "min")[60:120]
    ticks = {name: case(*own, updates.HOURS) for name, own in updates.of_spx(spx).items()}
    return {
        f"cold fit of {len(names)} US names": fits(names, us_market.MARKET),
        "cold fit of NIFTY": fits(chains.snapshots("NIFTY of 2025")),
        "cold fit of SPX": fits([spx] * 8),
        "first update of SPX": case(None, [spx] * 8),
        f"values and greeks of {len(names)} US names": fits(names, us_market.MARKET, chains=True),
        "a minute of NIFTY": case(nifty[0], nifty[1:]),
        "a minute of TWX": case(twx[0], twx[1:]),
        "ten quotes and a tick on a stock": case(
            *updates.of_stock(us_market.chains(), us_market.MARKET)
        ),
        "a tick of SPX's future": ticks["one tick of the future"],
        "200 scattered quotes of SPX": ticks["200 scattered quotes"],
        "every quote of SPX moved": case(spx, updates.moving(spx)),
    }


def prepare(commit):
    """Have the other commit compile its kernels, while the other parts run."""
    short = {name: (first, own[:2], *terms) for name, (first, own, *terms) in cases().items()}
    with timer([installed(commit)], short) as turn:
        for name in short:
            turn(name)


def figures(commit, everything):
    with timer([sys.executable, installed(commit)], all_cases := cases(everything)) as turn:
        for name in all_cases:
            # A first turn may load kernels, which the least of the turns leaves out.
            ours, theirs = np.min([turn(name) for _ in range(_TURNS)], axis=0).sum(axis=1)
            ratio = ours / theirs
            yield Figure(f"CPU time over {commit}'s", name, ratio, LOWER, _NOISE * ratio)
