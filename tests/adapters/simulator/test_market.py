import numpy as np
import pandas as pd
import pytest

import volfeed
from tests.support import measures, scenarios
from volfeed.adapters.simulator.true_prices import Regime, unit_prices
from volfeed.market.instants import to_datetime


def test_the_law_matches_its_own_monte_carlo():
    draws = np.random.default_rng(0).beta(0.5, 3.0, 1_000_000)
    logit = np.log(draws / (1 - draws))
    ends = np.exp(0.2 * logit / logit.std())
    x = np.array([0.7, 1.0, 1.2])
    calls = np.maximum(ends[:, None] / ends.mean() - x, 0).mean(axis=0)
    exact = unit_prices(Regime(0.2, 0.2, 0.5), x, np.ones(3), np.ones(3, bool))
    assert exact == pytest.approx(calls, abs=2e-4)


def test_a_seed_gives_the_same_quotes():
    one, same, other = (
        pd.concat(quotes for quotes, _ in scenarios.steps(scenarios.simulated(seed=seed), 3))
        for seed in (1, 1, 2)
    )
    assert one.equals(same)
    assert not one.equals(other)


@pytest.mark.parametrize("underlying", ["KOSPI200", "SPX"])
def test_the_filter_catches_the_planted_prints_and_little_else(underlying):
    market = scenarios.simulated(underlying, bad_print_share=0.01)
    calibrator, caught, wronged = volfeed.Calibrator(underlying, models=[]), [], []
    for quotes, planted in scenarios.steps(market, 40):
        book = calibrator.update(quotes).quotes.set_index(measures.CONTRACT)
        labels = [(p.kind.name.lower(), to_datetime(p.expiry), p.strike) for p in planted]
        bad = book.index.isin(labels)
        gross = (book.bid - book.model_price).abs() > 5 * (book.ask - book.bid).clip(0.05)
        caught += [*book.rejected[bad & gross].notna()]
        wronged += [*book.rejected[~bad].notna()]
    assert len(caught) > 50
    assert np.mean(caught) >= 0.99
    assert np.mean(wronged) < 0.005
