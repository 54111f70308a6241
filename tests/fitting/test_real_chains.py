"""The floors on real quotes, with the default settings."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

import volfeed
from tests.support import measures, real_data, scenarios

CLEAN = ["SPX", "SPXW", "RUT"]


@cache
def fitted(name):
    return volfeed.fit(real_data.chain(name))


@pytest.mark.parametrize(
    ("name", "floor"),
    [*((name, 0.997) for name in CLEAN), ("KOSPI200", 0.97), ("SPY", 0.98), ("yfinance", 0.99)],
)
def test_inside_the_spread_and_free_of_arbitrage(name, floor):
    assert measures.inside_of(fitted(name)).mean() >= floor
    assert measures.worst_arbitrage(fitted(name).surface) < 1e-9
    assert fitted(name).status == "live"


def test_deribit_in_coin():
    results = [volfeed.fit(quotes) for quotes in real_data.deribit_chains()]
    assert pd.concat(map(measures.inside_of, results)).mean() >= 0.99
    assert max(measures.worst_arbitrage(result.surface) for result in results) < 1e-9
    assert [result.alerts for result in results] == [[]] * 8


@pytest.mark.parametrize("name", CLEAN)
def test_strikes_kept_out_of_the_fit(name):
    quotes = real_data.chain(name)
    held = measures.every_fifth_strike(quotes)
    surface = volfeed.fit(quotes[~held], models=[]).surface
    assert measures.inside_surface(quotes[held], surface).mean() >= 0.992


@pytest.mark.parametrize("name", CLEAN)
def test_densities_have_one_mode(name):
    surface = fitted(name).surface
    assert np.mean([measures.modes(surface, expiry) == 1 for expiry in surface.expiries]) >= 0.95


@pytest.mark.parametrize(
    "name", ["KOSPI200", *(pytest.param(name, marks=pytest.mark.slow) for name in CLEAN)]
)
def test_a_pde_under_the_local_volatility_reprices_vanillas(name):
    surface = fitted(name).surface
    assert measures.local_vol_error(surface, surface.expiries[1::5], steps=12) < 0.0005


@pytest.mark.parametrize("name", CLEAN)
def test_spoiled_quotes_are_caught(name):
    clean = real_data.chain(name)
    dirty = measures.spoiled(clean, seed=1)
    caught, wronged, inside = measures.filter_scores(clean, dirty, volfeed.fit(dirty, models=[]))
    assert caught >= 0.99
    assert wronged < 0.005
    assert inside >= 0.99


@pytest.mark.parametrize("shift", [0.95, 1.05])
@pytest.mark.parametrize("name", CLEAN)
def test_a_true_jump_is_followed_at_once(name, shift):
    quotes = real_data.chain(name)
    calibrator = volfeed.Calibrator(quotes.underlying[0])
    jumped = scenarios.repriced(quotes, calibrator.update(quotes).surface, 1, shift, extra_vol=0.1)
    assert measures.inside_of(calibrator.update(jumped)).mean() >= 0.99


def test_heston_agrees_with_quantlibs_calibration_of_all_expiries():
    fit = volfeed.fit(real_data.chain("SPX"), config={"heston": {"min_days": 0}}).models["heston"]
    theirs = {"v0": 0.0105, "kappa": 2.30, "theta": 0.0508, "xi": 0.846, "rho": -0.691}
    assert fit.params == pytest.approx(theirs, rel=0.07)
    assert fit.error == pytest.approx(0.0087, abs=0.0002)


def test_dropping_a_strike_hardly_moves_the_money():
    quotes = real_data.chain("SPX")
    expiry = quotes.expiry.mode()[0]
    quotes = quotes[quotes.expiry == expiry]
    nearest = quotes.strike[(quotes.strike - 4700).abs() <= 50].unique()
    surfaces = [volfeed.fit(quotes[quotes.strike != k], models=[]).surface for k in nearest]
    assert np.ptp([surface.implied_vol(4700, expiry) for surface in surfaces]) < 0.0002


def test_closes_alone_give_a_true_density():
    surface = fitted("KRX").surface
    strikes = np.linspace(100, 600, 5001)
    density = surface.density(strikes, surface.expiries[0])
    assert density.min() >= 0
    assert np.trapezoid(density, strikes) == pytest.approx(1, abs=1e-4)
    assert surface.density(317.5, surface.expiries[0]) == pytest.approx(0.0528, rel=0.2)


@pytest.mark.parametrize("name", [real_data.NIKKEI, "vendor/cboe-spx-2022-12-12-emptied.csv"])
def test_awkward_files_still_give_a_sound_surface(name):
    result = volfeed.fit(real_data.path(name))
    surface, quotes = result.surface, result.quotes
    assert measures.worst_arbitrage(surface) < 1e-9
    assert all(0.1 < surface.implied_vol(surface.forward(t), t) < 0.6 for t in (0.1, 0.5, 1.0))
    assert quotes.rejected[quotes.expiry > surface.as_of].notna().mean() < 0.1


def test_the_raw_density_of_the_krx_closes_is_negative_where_ours_is_not():
    calls = real_data.chain("KRX").query("kind == 'call' and 305 <= strike <= 342.5")
    prices = calls.set_index("strike")["last"].sort_index()
    raw = prices.diff().diff().shift(-1) / (np.exp(-0.0341 * 6 / 252) * 2.5**2)
    assert [*raw[[317.5, 307.5, 340]]] == pytest.approx([0.052843, -0.012810, -0.001601], abs=1e-6)
    surface = volfeed.fit(real_data.chain("KRX")).surface
    assert surface.density([307.5, 340], surface.expiries[0]).min() > 0
