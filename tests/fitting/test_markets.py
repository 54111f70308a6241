import numpy as np
import pandas as pd
import pytest

import volfeed
from tests.support import downloads, measures, real_data, stocks
from tests.support.made_up import at, chain, with_rows


@pytest.mark.parametrize("name", downloads.DOWNLOADS | downloads.VENDORS)
def test_an_ordinary_download_is_right(name):
    result = downloads.fitted(name)
    assert (downloads.misses(name, result)[2], result.status) == ([], "live")
    assert "--market" in result.assumed["market"]


def test_real_chains_raise_only_the_alerts_that_their_quotes_justify():
    assert downloads.fitted("vendor/datashop-vix-2021-04-26.csv").alerts == []
    # Two far calls' strikes have lost a digit, and so seem to be offered for almost nothing.
    (oil,) = downloads.fitted("vendor/barchart-wti-2025-09-08.csv").alerts
    assert "buy 19.5 call at 0.04" in oil["message"]
    night = volfeed.fit(real_data.path(real_data.NIGHT), [])
    assert (night.alerts, night.quotes.rejected.count()) == ([], 0)


@pytest.mark.parametrize("given", [{"config": stocks.PER_EXPIRY}, {"market": "future"}], ids=str)
def test_futures_of_their_own_keep_no_calendar_order(given):
    result = volfeed.fit(stocks.on_futures().assign(exercise="european"), **given)
    assert measures.inside_in_the_money_too(result).all()
    assert (result.status, result.alerts, [*result.skipped]) == ("live", [], ["heston"])
    surface = volfeed.from_document(result.to_document())
    vols = [
        surface.implied_vol(surface.forward(days / 365), days / 365) for days in (30, 45, 60, 90)
    ]
    assert vols[::2] == pytest.approx([0.9, 0.5], abs=0.005)
    assert 0.5 < vols[1] < 0.9
    assert [surface.forward(days / 365) for days in (1, 45, 900)] == pytest.approx(
        [60, 64, 68], rel=1e-3
    )
    assert np.isfinite(
        [surface.vol_error_bar(64, 0.12), *surface.greeks(64, 0.12, "put").values()]
    ).all()
    assert volfeed.to_grid(surface).local_vol.isna().all()
    for refused in (lambda: surface.local_vol(60, 0.1), lambda: volfeed.to_quantlib(surface)):
        with pytest.raises(volfeed.InputError, match="a future of its own"):
            refused()


def test_without_the_setting_they_are_degraded_and_it_is_named():
    result = volfeed.fit(stocks.on_futures(forwards=(3.0, 3.0)))
    assert result.status == "degraded"
    assert "future-per-expiry" in result.skipped["calendar"]


def test_each_future_is_followed_as_it_moves_alone():
    calibrator = volfeed.Calibrator("NG", config=stocks.PER_EXPIRY)
    for step in range(8):
        forwards = 3.0 * (1 + 0.01 * step), 3.4 * (1 - 0.002 * step)
        quotes = stocks.on_futures(forwards=forwards, vols=(0.9 + 0.01 * step, 0.5))
        front = {
            "kind": "future",
            "expiry": at(days=31),
            "bid": 20 * forwards[0] - 0.01,
            "ask": 20 * forwards[0] + 0.01,
        }
        result = calibrator.update(with_rows(quotes, front).assign(time=at(3 * step)))
        assert measures.inside_in_the_money_too(result).all()
        assert (result.status, result.alerts) == ("live", [])


def test_calls_alone_give_the_forward_or_say_what_was_assumed():
    result = volfeed.fit(stocks.calls_only(), [])
    assert result.surface.forward(0.5) == pytest.approx(5063, abs=5)
    assert result.surface.implied_vol(5063, 0.5) == pytest.approx(0.28, abs=0.002)
    assert {"forward", "rate"} <= volfeed.fit(
        stocks.calls_only(range(4800, 6501, 100)), []
    ).assumed.keys()


def test_a_stray_quote_among_closes_leaves_them_in_use():
    quotes = chain().assign(last=lambda own: (own.bid + own.ask) / 2)
    quotes.loc[1:, ["bid", "ask"]] = np.nan
    assert measures.atm(volfeed.fit(quotes, [])) == pytest.approx(0.2, abs=0.003)


@pytest.mark.parametrize("kind", ["split", "split, no spot", "root"])
def test_adjusted_contracts_are_kept_out_with_their_own_reason(kind):
    new = chain()
    old = chain(spot=400, strikes=np.arange(280, 521, 10))
    old = chain(spot=130, underlying="XYZ1") if kind == "root" else old
    quotes = pd.concat([old, new])
    result = volfeed.fit(
        quotes
        if "no spot" in kind
        else with_rows(pd.concat([new, old]), {"kind": "spot", "last": 100}),
        [],
    )
    assert result.quotes.rejected.value_counts().to_dict() == {"adjusted": len(old)}
    assert (result.status, result.alerts) == ("live", [])
    assert measures.atm(result) == pytest.approx(0.2, abs=0.002)


@pytest.mark.parametrize("seed", range(12))
def test_bad_prints_are_not_taken_for_a_split(seed):
    clean = chain(days=(91, 182, 365, 730, 1095), strikes=np.arange(30, 200, 1.0), vol=0.3)
    result = volfeed.fit(measures.spoiled(clean, seed), [])
    assert "adjusted" not in set(result.quotes.rejected)
    assert measures.inside_surface(clean, result.surface).mean() > 0.99


def test_without_a_spot_a_few_strikes_from_before_a_reverse_split_do_not_outvote_the_rest():
    old = chain(spot=25, strikes=[23, 24, 25, 26, 27], days=(182,))
    result = volfeed.fit(pd.concat([old, chain()]), [])
    assert result.quotes.rejected.value_counts().to_dict() == {"adjusted": len(old)}


def test_old_strikes_stay_out_when_they_are_quoted_again():
    calibrator, old = (
        volfeed.Calibrator("XYZ", []),
        chain(5, spot=400, strikes=np.arange(280, 521, 10)),
    )
    calibrator.update(pd.concat([chain(), old.assign(time=at())]))
    assert set(calibrator.update(old[::3]).quotes.query("strike > 200").rejected) == {"adjusted"}


def test_options_on_a_spread_are_refused():
    quotes = chain(strikes=np.arange(96, 104.1, 0.5))
    with pytest.raises(volfeed.InputError, match="the underlying must be positive"):
        volfeed.fit(quotes.assign(strike=(quotes.strike - 100) / 2))


def test_dollars_are_told_from_coins_and_a_premium_above_its_bound_is_never_fitted():
    dollars = chain(
        spot=9e4, strikes=np.arange(7e4, 11.1e4, 2500), rate=0, half=5, underlying="BTC"
    )
    result = volfeed.fit(dollars, [])
    assert (result.to_document()["market"], measures.atm(result)) == (
        "crypto-linear",
        pytest.approx(0.2, abs=0.002),
    )
    coins = dollars.assign(bid=dollars.bid / 9e4, ask=dollars.ask / 9e4)
    coins.loc[[8, 25], ["bid", "ask"]] = 1850, 1860
    result = volfeed.fit(coins, [])
    assert (result.quotes.rejected.count(), measures.atm(result)) == (
        2,
        pytest.approx(0.2, abs=0.002),
    )
    as_coins = {"underlyings": {"BTC": {"contract": {"premium": "coin"}}}}
    with pytest.raises(volfeed.FitError):
        volfeed.fit(dollars, [], config=as_coins)


def test_a_flag_is_over_a_setting_which_is_over_the_quotes():
    quotes = stocks.american(dividend=0.75)
    quotes = quotes.assign(
        expiry=quotes.expiry.dt.tz_convert("America/New_York").dt.floor("D")
        + pd.Timedelta(hours=16)
    )
    config = {"underlyings": {"XYZ": {"market": "future"}}}
    found = [
        volfeed.fit(quotes, [], **given).to_document()
        for given in ({}, {"config": config}, {"config": config, "market": "us-index"})
    ]
    assert [(own["market"], "market" in own["assumed"]) for own in found] == [
        ("us-stock", True),
        ("future", False),
        ("us-index", False),
    ]
