"""Real and made-up chains that are stale, thin or unusual, with what a trader would expect."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

import volfeed
from tests.support import real_data, stocks


@cache
def us_market():
    return pd.read_parquet(real_data.path(real_data.US))


def us(name):
    return volfeed.fit(us_market()[us_market().underlying == name], [], market="us-stock")


def at_the_money(surface):
    return np.array([surface.implied_vol(surface.forward(at), at) for at in surface.expiries])


def case(name, **arguments):
    return volfeed.fit(real_data.path(f"cases/{name}.csv"), [], market="us-stock", **arguments)


def test_a_few_stale_quotes_do_not_take_over_an_expiry():
    result = us("HLF")
    assert result.status == "live"
    assert at_the_money(result.surface)[-3:] == pytest.approx([0.8] * 3, abs=0.15)


@pytest.mark.parametrize("name", ["QQQE", "IWV", "IMNM"])
def test_a_first_expiry_with_hardly_a_bid_is_near_the_next_and_uncertain(name):
    surface = us(name).surface
    first, second = at_the_money(surface)[:2]
    assert first == pytest.approx(second, rel=0.4)
    assert surface.quality(surface.expiries[0])["vol_error_bar"] > 0.05 * first


@pytest.mark.parametrize("name", ["AER", "AFG", "AGM", "ALLE"])
def test_stale_pairs_make_no_dip_in_the_forwards(name):
    surface = us(name).surface
    steps = np.diff(np.log([*map(surface.forward, surface.expiries)]))
    assert np.minimum(-steps[:-1], steps[1:]).max() < 0.01


@pytest.mark.parametrize("name", ["A", "AER", "ALLE", "HLF", "KO", "QQQE"])
def test_names_of_one_day_share_a_rate(name):
    assert -np.log(us(name).surface.discount(1.0)) == pytest.approx(0.044, abs=0.012)


def test_sound_calls_outweigh_stub_puts():
    result = volfeed.fit(real_data.path(real_data.NIGHT), [])
    calls = result.chain.query("kind == 'call' and expiry.dt.year == 2030 and bid > 0")
    calls = calls[calls.strike.between(7500, 8500)]
    assert (len(calls), (calls.edge == 0).all()) == (11, True)
    assert result.surface.implied_vol(8400, calls.expiry.max()) == pytest.approx(0.203, abs=0.01)


def test_dividends_are_taken_from_the_implied_spot():
    found = []
    for name in real_data.SPX_CLOSES:
        document = volfeed.fit(real_data.path(name), []).to_document()
        december = next(own for own in document["expiries"] if own["expiry"][:10] == "2026-12-18")
        found.append(december["implied_dividends"])
        assert volfeed.from_document(document).implied_spot == document["implied_spot"]
        assert document["implied_spot"] == pytest.approx(document["spot"], rel=0.005)
    assert np.ptp(found) < 4  # from the quoted spots it is 27


def test_local_volatility_has_no_hole_where_the_clock_ends():
    surface = real_data.surface(real_data.SPX_CLOSES[0])
    vols = [surface.local_vol(surface.forward(1.0), day / 365) for day in range(358, 380)]
    assert np.median(vols) - min(vols) < 0.005


def test_a_large_dividend_that_is_configured():
    carry = {"rate": 0.04, "dividends": [{"ex_date": "2026-01-27", "amount": 3.0}]}
    result = case("large-dividend", config={"carry": carry})
    assert (result.status, result.alerts) == ("live", [])


def test_a_special_dividend_is_found():
    result = case("special-dividend")
    assert (result.status, result.alerts) == ("live", [])
    ((_, amount),) = result.to_document()["carry"]["dividends"]
    assert amount == pytest.approx(45, abs=1)


def test_monthly_dividends_are_found():
    result = case("monthly-dividends")
    assert (result.status, (result.chain.edge == 0).all()) == ("live", True)
    assert at_the_money(result.surface) == pytest.approx(0.15, abs=0.002)


def test_an_adjusted_root_is_told_from_the_standard_one_with_no_spot():
    result = case("adjusted-root")
    assert (result.quotes.rejected == "adjusted").sum() == 20
    assert result.surface.forward(result.surface.expiries[0]) == pytest.approx(61.31, abs=0.02)
    assert at_the_money(result.surface) == pytest.approx(0.45, abs=0.005)


def test_puts_that_need_a_negative_price_are_not_live():
    puts = {2.5: 2.41, 5.0: 4.02, 7.5: 5.2, 10.0: 6.5, 12.5: 7.9, 15.0: 9.5, 20.0: 13.2}
    rows = [("put", 23, strike, put) for strike, put in puts.items()]
    rows += [("call", 23, strike, put + 11.57 - strike) for strike, put in puts.items()]
    result = volfeed.fit(stocks.quoted(rows, "CL"), [], market="future")
    assert result.status == "degraded"
    assert any("no positive price" in cause for cause in result.skipped.values())
