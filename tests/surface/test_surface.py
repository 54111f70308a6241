import json

import numpy as np
import pytest
from scipy.stats import norm

import volfeed
from tests.support.made_up import at, chain, with_rows


@pytest.fixture(scope="module")
def flat():
    quotes = chain(skew=0, half=0.0005, strikes=np.arange(50, 170, 1.0))
    return volfeed.fit(with_rows(quotes, {"kind": "spot", "last": 100.0})).surface


@pytest.mark.parametrize("years", [0.02, 30 / 365, 0.15, 0.45, 1.0])
def test_a_black_scholes_market_comes_back_at_any_time(flat, years):
    sd, forward = 0.2 * years**0.5, 100 * np.exp(0.03 * years)
    strikes = forward * np.exp(sd * np.linspace(-1.5, 1.5, 7))
    d1 = np.log(forward / strikes) / sd + sd / 2
    assert flat.implied_vol(strikes, years) == pytest.approx(0.2, abs=0.001)
    assert flat.local_vol(strikes, years) == pytest.approx(0.2, abs=0.005)
    assert flat.density(strikes, years) == pytest.approx(norm.pdf(d1 - sd) / strikes / sd, rel=0.03)
    assert flat.moments(years)["variance"] == pytest.approx(sd**2, rel=0.01)
    assert flat.moments(years)["kurtosis"] == pytest.approx(3, abs=0.15)


def test_three_strikes_give_a_finite_positive_local_volatility_everywhere():
    pairs = ((90, 0.26), (100, 0.2), (110, 0.18))
    parts = [chain(strikes=[k], vol=vol, skew=0, days=[91, 182]) for k, vol in pairs]
    surface = volfeed.fit([row for part in parts for row in part.to_dict("records")]).surface
    assert 0.1 < surface.local_vol(90, 0.35) < 0.6
    for years in (1e-4, 0.1, 91 / 365, 0.35, 182 / 365, 1, 3, 30):
        for values in (surface.local_vol, surface.implied_vol):
            vols = values(np.geomspace(1, 10_000, 200), years)
            assert ((vols > 0) & np.isfinite(vols)).all()


def test_time_runs_to_the_second_on_expiry_day():
    strikes = np.arange(4950, 5051, 5.0)
    quotes = chain(spot=5000, rate=0, skew=0, days=[0.125], strikes=strikes, half=0.005)
    surface = volfeed.fit(quotes).surface
    assert surface.price(5000, at(days=0.125), "call") == pytest.approx(7.382754, abs=0.005)
    assert surface.implied_vol(5000, at(days=0.125)) == pytest.approx(0.2, abs=2e-4)


def test_the_document_rebuilds_the_surface_exactly():
    result = volfeed.fit(chain())
    rebuilt = volfeed.from_document(json.loads(json.dumps(result.to_document(), allow_nan=False)))
    assert (rebuilt.as_of, rebuilt.expiries) == (result.surface.as_of, result.surface.expiries)
    for years in (0.01, 0.3, 2.0, 10.0):
        assert rebuilt.price(93, years, "put") == result.surface.price(93, years, "put")
        assert rebuilt.local_vol(93, years) == result.surface.local_vol(93, years)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ((100, -1.0, "call"), "after as_of"),
        ((100, at(days=30).tz_localize(None), "call"), "aware"),
        ((0, 1.0, "call"), "positive"),
        ((100, 1.0, "straddle"), "kind"),
    ],
)
def test_a_bad_question_is_refused(flat, arguments, cause):
    with pytest.raises(volfeed.InputError, match=cause):
        flat.price(*arguments)
