import numpy as np
import pandas as pd
import pytest

import volfeed
from tests.support import measures, real_data, stocks
from tests.support.made_up import at, black, chain, shifted, with_rows
from tests.support.venues.crypto import real_chains

KEY = ["expiry", "strike", "kind"]
COLUMNS = (
    "expiry strike kind bid ask theo vol bid_vol ask_vol edge delta smile_delta gamma vega theta "
    "rho vanna volga charm volume open_interest rejected"
)


def agrees_with_its_surface(result, exercise, step=1):
    surface = result.surface
    groups = result.chain[result.chain.expiry > surface.as_of].groupby(["expiry", "kind"])
    for (expiry, kind), own in [*groups][::step]:
        strikes = own.strike.to_numpy()
        expected = surface.greeks(strikes, expiry, kind, exercise) | {
            "theo": surface.price(strikes, expiry, kind, exercise),
            "vol": surface.implied_vol(strikes, expiry),
        }
        for name, values in expected.items():
            assert own[name].to_numpy() == pytest.approx(values, rel=1e-6, abs=1e-8), name


def test_each_option_has_a_row_with_the_surfaces_values():
    quotes = with_rows(chain().assign(volume=3.0, open_interest=7.0), {"kind": "spot", "last": 100})
    result = volfeed.fit(quotes, [])
    table = result.chain
    assert (" ".join(table), len(table), table is result.chain) == (COLUMNS, 150, True)
    assert table.equals(table.sort_values(KEY))
    assert (table.attrs["status"], table.attrs["as_of"]) == ("live", at())
    assert {*zip(table.edge, table.volume, table.open_interest, strict=True)} == {(0, 3, 7)}
    agrees_with_its_surface(result, "european")
    own = table[(table.expiry == at(days=91)) & (table.kind == "put") & table.bid_vol.notna()]
    forward, discount = (f(at(days=91)) for f in (result.surface.forward, result.surface.discount))
    for side in ("bid", "ask"):
        prices = discount * black(forward, own.strike, 91 / 365, own[f"{side}_vol"], "put")
        assert prices.to_numpy() == pytest.approx(own[side].to_numpy(), abs=1e-8)


def test_the_edge_is_signed_and_a_bad_print_is_marked():
    quotes = shifted(shifted(chain(), 1.5, 90), -1.5, 110, "put")
    table = volfeed.fit(quotes, []).chain.set_index(KEY)
    dear, cheap = table.loc[at(days=91), 90, "call"], table.loc[at(days=91), 110, "put"]
    assert (dear.edge, cheap.edge) == pytest.approx((-1.48, 1.48), abs=0.01)
    assert (dear.edge, cheap.edge) == (dear.theo - dear.bid, cheap.theo - cheap.ask)
    assert table.rejected.notna().sum() == table.edge.ne(0).sum() == 2


def test_of_several_sources_the_newest_sound_quote_is_shown():
    calibrator = volfeed.Calibrator("XYZ", [])
    calibrator.update(chain(half=0.05).assign(source="a"))
    before = calibrator.update(chain(1, half=0.03, days=[91]).assign(source="b"))
    crossed = chain(2, half=-0.1, days=[91], strikes=[100]).assign(source="c")
    table = calibrator.update(crossed).chain
    assert (len(table), table.rejected.notna().sum()) == (150, 0)
    spreads = (table.ask - table.bid)[table.strike == 100].round(6)
    assert spreads.tolist() == [0.1, 0.1, 0.06, 0.06, 0.1, 0.1]
    assert before.chain.attrs["as_of"] == at(1)


def test_american_and_european_contracts_each_have_their_own_style():
    quotes = stocks.american(dividend=0.75)
    result = volfeed.fit(quotes, [])
    agrees_with_its_surface(result, "american")
    table = result.chain.dropna(subset=["bid_vol", "ask_vol"])
    assert (table.edge == 0).mean() > 0.99
    assert ((table.bid_vol < table.vol) & (table.vol < table.ask_vol)).mean() > 0.99
    mixed = volfeed.fit(
        quotes.assign(exercise=quotes.exercise.where(quotes.strike != 70, "european")), []
    )
    puts = mixed.chain.set_index(KEY).theo.loc[at(days=18), :, "put"]
    assert puts[70] == pytest.approx(mixed.surface.price(70, at(days=18), "put"))
    assert puts[67.5] == pytest.approx(mixed.surface.price(67.5, at(days=18), "put", "american"))


def test_a_coins_option_is_valued_in_coin_and_hedged_net_of_its_premium():
    quotes = chain(
        spot=1e5, vol=0.5, skew=0, rate=0, days=[91.25], strikes=np.arange(6e4, 16e4, 5e3), half=20
    )
    quotes = quotes.assign(
        bid=quotes.bid / 1e5, ask=quotes.ask / 1e5, underlying="BTC", premium="coin"
    )
    table = volfeed.fit(with_rows(quotes, {"kind": "spot", "last": 1e5}), []).chain
    call = table[(table.strike == 110_000) & (table.kind == "call")].iloc[0]
    assert call.theo == pytest.approx(0.0619043, abs=3e-5)
    up, down = (
        black(level, 110_000, 0.25, call.vol, "call") / level for level in (100_010, 99_990)
    )
    assert call.coin_delta == pytest.approx((up - down) / 20 * 1e5, rel=1e-3)
    assert call.bid_vol < 0.5 < call.ask_vol


def test_spx_agrees_with_its_surface_and_its_expired_series_has_no_value():
    result = volfeed.fit(real_data.chain("SPX"), [])
    table = result.chain
    assert len(table) == 21_038
    assert table.theo.isna().equals(table.rejected == "expired")
    assert (table.edge.dropna() == 0).mean() > 0.99
    assert table[["delta", "smile_delta"]].abs().max().max() <= 1
    agrees_with_its_surface(result, "european", 7)


def test_ruts_greeks_agree_with_cboes_own():
    ours, theirs = measures.beside_cboe(real_data.path(real_data.RUT))
    assert len(ours) > 500
    assert (ours.delta - theirs.delta).abs().quantile(0.95) < 0.02
    nearer = ours.index.get_level_values("expiry") < "2025-01-01"
    for name in ("delta", "gamma", "vega", "theta", "rho"):
        assert (np.sign(ours[name]) == np.sign(theirs[name]))[nearer].all()


def test_a_coin_that_is_quoted_in_dollars_too_has_its_whole_chain_in_coin():
    coin = real_chains().query("underlying == 'BTC'").assign(source="deribit")
    later = coin.time + pd.Timedelta(milliseconds=1)
    dollars = coin.assign(source="bybit", premium="cash", time=later)
    dollars[["bid", "ask"]] = coin[["bid", "ask"]].mul(coin.forward, axis=0)
    alone, both = (
        volfeed.fit(quotes, [], config="crypto").chain
        for quotes in (coin, pd.concat([coin, dollars]))
    )
    assert both.ask.to_numpy() == pytest.approx(alone.ask.to_numpy(), 1e-3, nan_ok=True)
    assert both.coin_delta.to_numpy() == pytest.approx(alone.coin_delta.to_numpy(), abs=0.01)
