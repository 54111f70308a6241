import numpy as np
import pandas as pd
import pytest

import volfeed
from tests.support import real_data, stocks
from tests.support.made_up import at, chain

STRIKES = [80, 90, 100, 110, 120]


def vols(surface):
    return np.array([surface.implied_vol(STRIKES, expiry) for expiry in surface.expiries])


def test_a_fit_depends_on_neither_the_order_of_the_rows_nor_the_fits_before():
    quotes = stocks.american(spot=100.0, dividend=0.8)
    first = volfeed.fit(quotes, []).surface
    volfeed.fit(chain(vol=0.6), [])
    again = volfeed.fit(quotes.sample(frac=1, random_state=1), []).surface
    assert vols(again) == pytest.approx(vols(first), abs=1e-9)


def test_a_calibrator_starts_from_the_same_surface():
    tracked = volfeed.Calibrator("XYZ", models=[]).update(chain()).surface
    assert vols(tracked) == pytest.approx(vols(volfeed.fit(chain(), []).surface), abs=1e-6)


def test_the_book_and_the_chain_have_one_american_price():
    result = volfeed.fit(real_data.path(real_data.SPY), [])
    both = result.chain.merge(result.quotes, on=["expiry", "strike", "kind"]).dropna(subset="theo")
    assert len(both) > 4000
    assert both.model_price.to_numpy() == pytest.approx(both.theo.to_numpy(), abs=1e-9)


@pytest.mark.parametrize("seed", range(5))
def test_stale_quotes_among_sound_ones_move_nothing(seed):
    quotes, rng = chain(days=(30, 61, 91, 182)), np.random.default_rng(seed)
    factors = np.where(rng.random(len(quotes)) < 0.12, rng.choice([0.3, 2, 5], len(quotes)), 1)
    stale = quotes.assign(**quotes[["bid", "ask"]].mul(factors, axis=0))
    clean, found = (volfeed.fit(own, []).surface for own in (quotes, stale))
    assert vols(found)[:, 2] == pytest.approx(vols(clean)[:, 2], abs=0.002)
    assert found.forward(0.49) == pytest.approx(clean.forward(0.49), abs=0.02)


def test_an_expiry_that_contradicts_itself_is_unreliable_and_the_rest_stay_live():
    quotes = chain(days=(30, 61, 91, 122, 152, 182, 273))
    own = (quotes.expiry == at(days=91)).to_numpy()
    factors = np.exp(np.random.default_rng(0).normal(0, 1.5, len(quotes)) * own)
    result = volfeed.fit(quotes.assign(**quotes[["bid", "ask"]].mul(factors, axis=0)), [])
    surface = volfeed.from_document(result.to_document())
    unreliable = [expiry for expiry in surface.expiries if not surface.quality(expiry)["reliable"]]
    assert (result.status, unreliable) == ("live", [at(days=91)])
    assert "priced outside" in next(iter(result.skipped.values()))
    vol, bar = surface.implied_vol(100, 91 / 365), surface.vol_error_bar(100, 91 / 365)
    assert vol == pytest.approx(0.2, abs=min(3 * bar, 0.03))


def thin(seconds):
    """Three wide strikes, which say little of the skew or the rate."""
    return chain(seconds, skew=-0.4, rate=0.07, strikes=np.array([99.0, 100, 101]), half=0.4)


@pytest.mark.parametrize("as_document", [False, True])
def test_a_prior_gives_the_shape_and_the_rate_that_thin_quotes_leave_open(as_document):
    earlier = volfeed.fit(chain(skew=-0.4, rate=0.07), [])
    prior = earlier.to_document() if as_document else earlier.surface
    alone, helped = (volfeed.fit(thin(3600), [], prior=own).surface for own in (None, prior))
    errors = [abs(vols(own) - vols(earlier.surface))[1:, 1:4].max() for own in (alone, helped)]
    assert errors[1] < min(0.01, errors[0] / 2)
    assert -np.log(helped.discount(0.45)) / 0.45 == pytest.approx(0.07, abs=0.003)


def test_good_quotes_overrule_a_prior():
    prior = volfeed.fit(chain(skew=-0.4, vol=0.3), []).surface
    result = volfeed.fit(chain(86400), [], prior=prior)
    assert (result.status, (result.chain.edge == 0).all()) == ("live", True)


@pytest.mark.parametrize(
    ("prior", "message"),
    [
        (lambda: volfeed.fit(chain(60), []).surface, "after the quotes"),
        (lambda: volfeed.fit(chain().assign(underlying="ABC"), []).surface, "the prior is of ABC"),
        (pd.DataFrame, "not DataFrame"),
    ],
)
def test_a_prior_that_cannot_be_meant_is_refused(prior, message):
    with pytest.raises(volfeed.InputError, match=message):
        volfeed.fit(chain(), [], prior=prior())


def test_one_stale_bid_among_wide_quotes_does_not_drag_its_expiry_from_the_others():
    quotes = chain(vol=0.5, days=(42, 70, 161), half=1.5, strikes=range(60, 150, 10))
    stale = (quotes.strike == 70) & (quotes.kind == "put") & (quotes.expiry == at(days=70))
    quotes.loc[stale, ["bid", "ask"]] = 1.0, 4.0  # it is worth 0.55
    surface = volfeed.fit(quotes, []).surface
    levels = [surface.implied_vol(surface.forward(own), own) for own in surface.expiries]
    assert levels == pytest.approx([0.5] * 3, abs=0.004)
