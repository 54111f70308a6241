"""The scoreboard's measures find what they are there to find."""

import math
import subprocess
import sys
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import linprog

import volfeed
from benchmarks.scoreboard import judging, table
from tests.support import real_data
from tests.support.made_up import at, black, chain, with_rows
from tests.support.programs import ROOT


def test_a_figure_is_marked_once_it_is_worse_than_the_committed_one_beyond_its_noise(tmp_path):
    def figures(inside, alerts, error):
        return [
            table.share("SPX", "inside", inside),
            table.count("SPX", "alerts", alerts),
            table.error("SPX", "rms", error),
        ]

    def marks(*values):
        before = table.committed(tmp_path / "figures.csv")
        return [table.verdict(own, before.get(own[:2])) for own in figures(*values)]

    assert marks(0.99, 0, 0.25) == ["new"] * 3
    table.record(figures(0.99, 0, 0.25), tmp_path / "figures.csv")
    table.record(figures(0.99, 0, 0.25)[:1], tmp_path / "figures.csv")
    assert marks(0.9895, 0, 0.26) == ["", "", ""]
    assert marks(0.98, 1, 0.28) == ["WORSE"] * 3
    assert marks(0.999, math.nan, 0.2) == ["better", "WORSE", "better"]
    text = table.text(figures(0.98, 0, 0.25), table.committed(tmp_path / "figures.csv"))
    assert text.splitlines()[1].split() == ["SPX", "inside,", "%", "99", "98", "WORSE"]


def faults(edit):
    """Those of a sound surface whose document was edited, on the quotes as it then prices them."""
    result = volfeed.fit(with_rows(chain(), {"kind": "spot", "last": 100}), [])
    edit(document := result.to_document())
    surface, quotes = volfeed.from_document(document), judging.scored_quotes(result)
    prices = [surface.price(own.strike, own.expiry, own.kind) for own in quotes.itertuples()]
    found = judging.plain_faults(surface, quotes.assign(inside=quotes.ask >= prices))
    return {name: np.flatnonzero(own).tolist() for name, own in found.items() if own.any()}


def test_each_plain_fault_is_found_at_its_expiry():
    def volatility(times):
        mixture = {"weights": [1], "means": [1], "widths": [times * 0.2 * 0.5**0.5]}
        return lambda document: document["expiries"][2].update(mixture=mixture)

    def forward(times):
        def edit(document):
            document["carry"]["forwards"][0] *= times

        return edit

    assert faults(lambda _: None) == {}
    assert faults(volatility(2.8)) == {"misses": [2]}
    assert faults(volatility(3.2)) == {"misses": [2], "wild_vol": [2]}
    assert "forward_jump" not in faults(forward(0.97))
    assert faults(forward(0.96))["forward_jump"] == [1]


@pytest.mark.parametrize("seed", range(4))
def test_the_convex_capacity_is_that_of_a_search_over_all_subsets(seed):
    strikes = np.arange(100.0, 116, 2)
    mids = black(100, strikes, 1, 0.2, "call") + np.random.default_rng(seed).normal(0, 0.2, 8)

    def holds(kept):
        slopes = np.diff(np.eye(len(kept)), axis=0) / np.diff(strikes[kept])[:, None]
        rows = np.vstack([slopes, -slopes, -np.diff(slopes, axis=0)])
        limits = np.repeat([0, 1, 0], [len(slopes), len(slopes), len(slopes) - 1])
        spreads = [(mid - 0.02, mid + 0.02) for mid in mids[kept]]
        return linprog(np.zeros(len(kept)), rows, limits, bounds=spreads).success

    most = next(n for n in range(8, 2, -1) if any(holds([*s]) for s in combinations(range(8), n)))
    as_puts = np.where(strikes < 107, strikes - 100, 0)  # by parity, which changes nothing
    prices = {"bid": mids + as_puts - 0.02, "ask": mids + as_puts + 0.02, "strike": strikes}
    quotes = pd.DataFrame(prices | {"kind": np.where(strikes < 107, "put", "call")})
    assert (
        judging.convex_capacity(quotes.assign(kind="call", bid=mids - 0.02, ask=mids + 0.02), 1)
        == most
        < 8
    )
    assert most <= judging.convex_capacity(quotes, 1)  # the forward is free there


def test_a_held_out_strike_is_priced_without_its_own_quote():
    quotes = chain(days=(91,))
    bumped = 0.1 * ((quotes.strike == 100) & (quotes.expiry == at(days=91)))
    quotes = quotes.assign(bid=quotes.bid + bumped, ask=quotes.ask + bumped, last=np.nan)
    scores = judging.held_out(quotes, volfeed.fit(quotes, []))
    assert scores["held_out_inside"] == scores["held_out"] - 1 > 1


@pytest.mark.slow
def test_the_command_prints_a_part_beside_its_committed_figures():
    real_data.path(real_data.KOSPI200)
    command = [sys.executable, "-m", "benchmarks.scoreboard", "hidden", "--jobs", "1"]
    printed = subprocess.check_output(command, cwd=ROOT, text=True)
    assert "0 are worse" in printed
    assert not [line for line in printed.splitlines() if line.endswith(" new")]
