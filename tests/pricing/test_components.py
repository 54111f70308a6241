"""The compiled prices and the search for calendar arbitrage, against plain sums."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.support.made_up import black
from volfeed.pricing import components
from volfeed.pricing.mixture import Mixture
from volfeed.surface.calendar_gap import shortfalls

X = np.exp(np.linspace(-1.5, 1.5, 6001))


def random_law(rng):
    weights, means = rng.dirichlet(np.ones(12)), np.exp(np.sort(rng.normal(0, 0.2, 12)))
    return Mixture.of(weights, means / (weights @ means), rng.uniform(0.02, 0.1, 12))


def plain(law, x):
    parts = zip(law.weights, law.means, law.widths, strict=True)
    calls = sum(weight * black(mean, x, 1.0, width, "call") for weight, mean, width in parts)
    return calls - np.maximum(1 - x, 0)


@given(st.integers(0, 10_000))
def test_every_way_of_pricing_agrees_with_blacks_formula(seed):
    law, x = random_law(np.random.default_rng(seed)), X[::100].repeat(2)
    for values in (
        law.quick_time_value(x),
        components.rising_time_values(law.table, x, np.log(x)),
        components.weighted_prices(law.table, x, np.log(x), np.ones(len(x))).sum(axis=0),
    ):
        assert values == pytest.approx(plain(law, x), abs=1e-10)


@given(st.integers(0, 10_000), st.sampled_from([0, 1e-6, 1e-4, 1e-2]))
def test_a_shortfall_is_found_exactly_when_a_dense_grid_shows_one(seed, variance):
    rng = np.random.default_rng(seed)
    floor = random_law(rng)
    weights = floor.weights * np.exp(rng.normal(0, 0.01, 12))
    weights /= weights.sum()
    law = Mixture.of(weights, floor.means / (weights @ floor.means), floor.widths).diffused(
        variance
    )
    worst, found = (plain(floor, X) - plain(law, X)).max(), shortfalls(law.table, floor.table, 1e-9)
    assert bool(len(found)) == (worst > 1e-9) or abs(worst - 1e-9) < 5e-10
