"""Sound and hard inputs, on made-up markets."""

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

import volfeed
from tests.support import measures
from tests.support.made_up import chain


@given(
    spot=st.sampled_from([0.5, 100.0, 90_000.0]),
    vol=st.floats(0.05, 1.5),
    skew=st.floats(-0.6, 0.3),
    rate=st.floats(-0.01, 0.1),
    day=st.integers(1, 400),
)
def test_any_sound_market_is_fitted_inside_and_free_of_arbitrage(spot, vol, skew, rate, day):
    sd = vol * (day / 365) ** 0.5
    strikes = spot * np.exp(sd * np.linspace(-3, 2.5, 25))
    quotes = chain(
        spot=spot, vol=vol, skew=skew * vol * min(1, 0.3 / sd), rate=rate, days=(day, 2 * day),
        strikes=strikes, half=0.003 * spot * sd,
    )  # fmt: skip
    result = volfeed.fit(quotes)
    assert measures.inside_of(result).all()
    assert measures.worst_arbitrage(result.surface) < 1e-9
    assert result.surface.forward(day / 365) == pytest.approx(
        spot * np.exp(rate * day / 365), rel=0.002 * sd
    )
    assert result.alerts == []


@given(seed=st.integers(0, 10_000))
@example(seed=4029)  # lumpy densities, between which the quantiles are hard to find
def test_nonsense_gives_a_reason_or_a_surface_free_of_arbitrage(seed):
    rng = np.random.default_rng(seed)
    quotes = chain().sample(rng.integers(1, 150), random_state=seed)
    noise = np.exp(rng.normal(0, rng.choice([0.01, 0.3, 3]), len(quotes)))
    try:
        result = volfeed.fit(quotes.assign(bid=quotes.bid * noise, ask=quotes.ask * noise))
    except volfeed.FitError as error:
        reason = str(error)
    else:
        reason = "XYZ cannot be fitted: " * bool(measures.worst_arbitrage(result.surface) < 1e-9)
    assert reason.startswith("XYZ cannot be fitted: ")
