"""CPU time as a ratio to that of another commit, on the same quotes in the same run."""

import sys

import numpy as np

import volfeed
from benchmarks import updates
from benchmarks.release import installed
from benchmarks.scoreboard import chains, us_market
from benchmarks.scoreboard.table import LOWER, Figure
from benchmarks.timer import case, timer
from tests.support import real_data, tracking

_TURNS = 3
_NOISE = 0.15  # of the ratio: runs of one commit against itself differ by nearly this much
_STOCK = {"market": us_market.MARKET}


def cases():
    spx, names = real_data.chain("SPX"), us_market.chains()[::12]
    nifty = tracking.in_steps(volfeed.read_quotes(real_data.path(real_data.NIFTY)), "s")[100:104]
    twx = tracking.in_steps(volfeed.read_quotes(real_data.path(real_data.TWX)), "min")[60:120]
    return {
        "cold fit of US names": case(None, names, _STOCK),
        "cold fit of NIFTY": case(None, chains.snapshots("NIFTY of 2025")[::3]),
        "cold fit of SPX": case(None, [spx] * 4),
        "values and greeks of US names": case(None, names[::2], _STOCK, chains=True),
        "a minute of NIFTY": case(nifty[0], nifty[1:]),
        "a minute of TWX": case(twx[0], twx[1:]),
        "every quote of SPX moved": case(spx, updates.moving(spx)),
    }


def prepare(commit):
    """Have the other commit compile its kernels, while the other parts run."""
    with timer([installed(commit)], all_cases := cases()) as turn:
        for name in all_cases:
            turn(name)


def figures(commit):
    with timer([sys.executable, installed(commit)], all_cases := cases()) as turn:
        for name in all_cases:
            # A first turn may load kernels, which the least of the turns leaves out.
            ours, theirs = np.min([turn(name) for _ in range(_TURNS)], axis=0).sum(axis=1)
            ratio = ours / theirs
            yield Figure(f"CPU time over {commit}'s", name, ratio, LOWER, _NOISE * ratio)
