"""What a trader asks of a surface."""

import numpy as np
import pytest
from scipy.stats import norm

import volfeed
from tests.support import measures, real_data, stocks
from tests.support.made_up import at, chain, with_rows

EXPIRIES = [0.02, at(days=91), 0.37, 0.9]  # before, at, between and after the listed ones


def fitted(stickiness=1.0, **terms):
    config = {"underlyings": {"XYZ": {"contract": {"stickiness": stickiness}}}}
    quotes = with_rows(chain(**terms), {"kind": "spot", "last": 100.0})
    return volfeed.fit(quotes, [], config=config).surface


@pytest.fixture(scope="module")
def skewed():
    return fitted(skew=-0.3)


@pytest.mark.parametrize("expiry", EXPIRIES)
def test_the_strike_of_a_delta_has_that_delta(skewed, expiry):
    for kind, deltas in (("call", [0.01, 0.25, 0.9]), ("put", [-0.001, -0.5, -0.75])):
        strikes = skewed.strike_at(deltas, expiry)
        assert skewed.greeks(strikes, expiry, kind)["delta"] == pytest.approx(deltas, rel=1e-6)
    assert isinstance(skewed.strike_at(0.25, expiry), float)


@pytest.mark.parametrize("delta", [0, 1, -1.2, 25, np.nan])
def test_a_delta_that_no_option_has_is_refused(skewed, delta):
    with pytest.raises(volfeed.InputError, match="a delta must be within"):
        skewed.strike_at(delta, 0.25)


def test_the_grid_holds_the_volatility_of_each_delta_within_reach(skewed):
    grid = skewed.delta_grid()
    assert (grid.index.name, grid.index.tolist()) == ("days", [14, 30, 61, 91, 182, 273])
    assert grid.loc[91, -0.25] == skewed.implied_vol(skewed.strike_at(-0.25, 91 / 365), 91 / 365)
    assert (np.diff(grid.to_numpy()) < 0).all()
    assert grid[0.5].to_numpy() == pytest.approx(0.2, abs=0.005)


@pytest.mark.parametrize("expiry", EXPIRIES)
def test_the_chance_of_a_level_is_the_slope_of_the_puts(skewed, expiry):
    levels = np.array([80, 97, 101, 112.0])
    up, down = (skewed.price(levels + own, expiry, "put") for own in (1e-3, -1e-3))
    slope = (up - down) / 2e-3 / skewed.discount(expiry)
    assert skewed.probability(levels, expiry) == pytest.approx(slope, rel=1e-5)


def test_a_flat_market_gives_blacks_answers():
    flat = fitted(skew=0, half=0.001, strikes=np.arange(50, 170, 1.0))
    chance = norm.cdf((np.log(0.9) - 0.01 * 0.25) / 0.1)
    assert flat.probability(90, 0.25) == pytest.approx(chance, abs=5e-4)
    assert flat.variance_swap(0.25) == pytest.approx(0.2, abs=3e-4)


@pytest.mark.parametrize("expiry", EXPIRIES)
def test_the_variance_swap_is_what_the_options_replicate(skewed, expiry):
    assert skewed.variance_swap(expiry) == pytest.approx(
        measures.replicated_swap(skewed, expiry), abs=1e-5
    )


@pytest.mark.parametrize("stickiness", [0.0, 1.0, 1.7])
@pytest.mark.parametrize("level", [97, 102])
def test_the_smile_moves_with_the_level_by_its_stickiness(stickiness, level):
    surface, expiry = fitted(stickiness, skew=-0.3), at(days=91)
    moved, strikes = surface.at(level), np.array([88, 95, 100, 106])
    assert (moved.spot, surface.spot, type(moved)) == (level, 100, volfeed.Surface)
    assert moved.forward(expiry) == pytest.approx(surface.forward(expiry) * level / 100, rel=1e-5)
    slid = surface.implied_vol(strikes * (level / 100) ** (stickiness - 1), expiry)
    assert moved.implied_vol(strikes, expiry) == pytest.approx(slid, abs=3e-4)
    assert measures.worst_arbitrage(moved) < 2e-9


@pytest.mark.parametrize("name", [real_data.SPX, real_data.SPX_CLOSES[0], real_data.SPY_2026])
def test_a_moved_index_is_free_of_arbitrage_and_keeps_each_strikes_volatility(name):
    surface = real_data.surface(name)
    for share in (0.8, 0.95, 0.99, 1.03):
        moved = surface.at(share * surface.spot)
        assert measures.worst_arbitrage(moved, unlisted=share == 0.8) < 2e-9
        for years in (30 / 365, 0.25, 1.0, 2.0) if share > 0.9 else (2.0,):
            vols = [own.implied_vol(moved.forward(years), years) for own in (moved, surface)]
            assert vols[0] == pytest.approx(vols[1], abs=5e-3), (share, years)


def test_futures_move_together_by_the_first_ones_move():
    surface = volfeed.fit(stocks.on_futures(), [], config=stocks.PER_EXPIRY).surface
    moved = surface.at(surface.forward(at(days=30)) + 2)
    assert [moved.forward(at(days=days)) for days in (30, 60)] == pytest.approx([62, 70], rel=1e-3)


@pytest.mark.parametrize("level", [0, -5, np.inf, np.nan])
def test_an_impossible_level_is_refused(skewed, level):
    with pytest.raises(volfeed.InputError, match="a level must be"):
        skewed.at(level)
