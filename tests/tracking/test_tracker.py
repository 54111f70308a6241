"""Following a market, through the public `Calibrator`."""

from contextlib import suppress

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import volfeed
from tests.support import measures, real_data, tracking
from tests.support.made_up import at, chain, shifted, with_rows
from tests.support.measures import atm, rejected
from tests.support.venues.listener import vol_gap
from volfeed.tracking import refit

DAYS = (30, 91, 182)
DENSE = np.arange(70, 130.1, 1.0)


def spot(price, seconds):
    return {"kind": "spot", "last": price, "time": at(seconds)}


def started(stickiness=0.0, with_spot=True, **terms):
    config = {"underlyings": {"XYZ": {"contract": {"stickiness": stickiness}}}}
    calibrator, quotes = volfeed.Calibrator("XYZ", models=[], config=config), chain(**terms)
    return calibrator, calibrator.update(with_rows(quotes, spot(100, 0)) if with_spot else quotes)


def levels(result):
    return [
        result.surface.forward(at(days=day)) * result.surface.discount(at(days=day)) for day in DAYS
    ]


@pytest.mark.parametrize("stickiness", [0, 1, 1.5])
def test_a_tick_moves_the_whole_surface_with_no_solve(stickiness, monkeypatch):
    calibrator, first = started(stickiness)
    before = first.to_document()["expiries"], first.quotes.copy()
    monkeypatch.setattr(refit, "fit_surface", None)
    result = calibrator.update([spot(99, 1)])
    assert (result.status, rejected(result)) == ("live", {})
    assert levels(result) == pytest.approx([99] * 3, abs=2e-3)
    rise = stickiness * -0.1 * np.log(0.99)  # times the skew, times the move
    assert [atm(result, day) - atm(first, day) for day in DAYS] == pytest.approx(
        [rise] * 3, abs=6e-5
    )
    assert result.to_document()["stickiness"] == stickiness
    assert first.to_document()["expiries"] == before[0]
    pd.testing.assert_frame_equal(first.quotes, before[1])


def test_a_result_keeps_its_own_book_though_it_is_first_read_later():
    calibrator, _ = started(strikes=DENSE)
    results = [calibrator.update(chain(n, strikes=[100], half=n / 100)) for n in range(1, 30)]
    spreads = [(own.quotes.ask - own.quotes.bid)[own.quotes.strike == 100].max() for own in results]
    assert spreads == pytest.approx(np.arange(1, 30) / 50)


@pytest.mark.parametrize("future", [True, pytest.param(False, marks=pytest.mark.slow)])
@pytest.mark.parametrize("sticky", [0, 1])
def test_a_fast_market_on_a_feed_that_lags(sticky, future):
    own = tracking.fast_market(real_data.chain("SPX"), sticky, future)
    assert (own.inside > 0.995, own.rejected < 0.001, own.wrongly_live) == (True, True, 0)
    assert own.stickiness == pytest.approx(sticky, abs=0.2 if future else 0.25)


@pytest.mark.parametrize(("level", "vol"), [(95, 0.2), (100, 0.3), (104, 0.16)])
def test_a_tenth_of_the_quotes_is_enough_to_show_a_jump(level, vol):
    calibrator, _ = started(with_spot=False, strikes=DENSE)
    jumped = chain(0.1, spot=level, vol=vol, strikes=DENSE)
    result = calibrator.update(fresh := jumped.sample(frac=0.1, random_state=0))
    assert measures.inside_surface(fresh, result.surface).all()
    assert (rejected(result), result.skipped.keys() - {"level"}) == ({}, set())
    assert levels(result) == pytest.approx([level] * 3, abs=0.05)
    assert [atm(result, day) for day in DAYS] == pytest.approx([vol] * 3, abs=0.004)
    assert calibrator.update(jumped.assign(time=at(3))).status == "live"


def test_a_new_skew_wins_over_the_quotes_that_are_not_yet_refreshed():
    calibrator, _ = started(strikes=DENSE)
    fresh = chain(0.1, skew=-0.3, strikes=DENSE).sample(frac=0.3, random_state=0)
    assert measures.inside_surface(fresh, calibrator.update(fresh).surface).mean() > 0.95


def test_options_that_move_before_the_spot_are_not_moved_twice():
    calibrator, _ = started()
    calibrator.update(chain(1, spot=101))
    assert levels(calibrator.update([spot(101, 1.2)])) == pytest.approx([101] * 3, abs=0.01)


def test_news_of_one_expiry_leaves_the_others_alone():
    calibrator, _ = started()
    result = calibrator.update(chain(1, spot=99, vol=0.23, days=[91]))
    assert [atm(result, day) for day in DAYS] == pytest.approx([0.2, 0.23, 0.2], abs=3e-4)
    assert levels(result) == pytest.approx([100, 99, 100], abs=0.01)


@pytest.mark.parametrize("with_spot", [True, False])
def test_a_bad_print_moves_nothing(with_spot):
    calibrator, first = started(with_spot=with_spot)
    result = calibrator.update(shifted(chain(30, days=[91], strikes=[100]), 1.0).iloc[:1])
    assert list(rejected(result)) == [100]
    assert levels(result) == pytest.approx(levels(first), abs=2e-3)
    assert atm(result) == pytest.approx(atm(first), abs=1e-4)


def test_a_mistyped_spot_moves_nothing():
    calibrator, first = started()
    for update in ([spot(1000, 1)], chain(2), [spot(100, 3)]):
        assert levels(calibrator.update(update)) == pytest.approx(levels(first), abs=2e-3)


def test_an_emptied_expiry_is_held_for_a_quarter_of_an_hour():
    calibrator, _ = started()
    calibrator.update(chain(1, days=[182]).assign(bid=np.nan, ask=np.nan))
    held = calibrator.update(with_rows(chain(60, spot=101, days=[30, 91]), spot(101, 60)))
    assert (atm(held, 182), levels(held)[2]) == pytest.approx((0.2, 101), rel=2e-3)
    assert held.surface.quality(at(days=182))["quotes"] == 0
    assert len(calibrator.update(chain(1000, spot=101, days=[30, 91])).surface.expiries) == 2


def test_noise_in_wide_quotes_is_averaged_out():
    calibrator, rng, vols = volfeed.Calibrator("XYZ", models=[]), np.random.default_rng(0), []
    for minute in range(30):
        quotes = chain(60 * minute, strikes=range(90, 111, 5), half=0.25)
        quotes[["bid", "ask"]] += rng.uniform(-0.15, 0.15, (len(quotes), 1))
        quotes = with_rows(quotes.assign(bid=quotes.bid.clip(0)), spot(100, 60 * minute))
        vols.append([atm(calibrator.update(quotes), 30), atm(volfeed.fit(quotes, models=[]), 30)])
    tracked, alone = abs(np.diff(vols, axis=0))[5:].mean(axis=0)
    assert tracked < alone / 3


def test_the_surface_hardly_depends_on_how_the_quotes_were_batched():
    steps = [chain(n / 2, spot=100 + n / 20, vol=0.2 + n / 1000) for n in range(8)]
    quotes, surfaces = pd.concat(own.sample(frac=1, random_state=0) for own in steps), []
    for size in (10, 150, len(quotes)):
        calibrator = volfeed.Calibrator("XYZ", models=[])
        calibrator.update(steps[0])
        results = [calibrator.update(quotes[n : n + size]) for n in range(0, len(quotes), size)]
        surfaces.append(results[-1].surface.price([90, 100, 110], 0.25, "call"))
    assert np.ptp(surfaces, axis=0).max() < 0.01  # a quarter of the spread


@pytest.mark.parametrize("shuffled", [False, True])
@pytest.mark.parametrize("which", [0, 4])
def test_a_chain_that_comes_in_any_pieces_has_the_surface_of_the_whole(which, shuffled):
    quotes, rng = real_data.deribit_chains()[which], np.random.default_rng(which)
    for _ in range(3):
        calibrator = volfeed.Calibrator(quotes.underlying[0], models=[])
        time = quotes.time.max()
        for _ in ("at first", "after a withdrawal"):
            order = np.roll(quotes.index, rng.integers(len(quotes)))
            order = rng.permutation(order) if shuffled else order
            for rows in np.split(order, np.unique(rng.integers(1, len(order), 12))):
                time += pd.Timedelta(milliseconds=20)
                with suppress(volfeed.FitError):  # the first few may be too few
                    result = calibrator.update(quotes.loc[rows].assign(time=time))
            assert result.surface.as_of == time  # and not the one from before the withdrawal
            assert vol_gap(result.to_document(), quotes) < 0.02
            assert calibrator.update(quotes.assign(time=time, ttl_seconds=0)).status == "stale"


@settings(max_examples=15)
@given(st.integers(0, 10_000), st.sampled_from([0.001, 0.02]), st.sampled_from([0.0, 1.0, 3.0]))
def test_any_path_leaves_the_surface_free_of_arbitrage(seed, size, stickiness):
    rng, days = np.random.default_rng(seed), (1, 2, 30, 31)
    calibrator, _ = started(stickiness, days=days, strikes=DENSE, skew=-0.4)
    level, vol, seconds = 100.0, 0.2, 0.0
    for _ in range(12):
        level, vol = level * np.exp(rng.normal(0, size)), vol * np.exp(rng.normal(0, 3 * size))
        seconds += rng.choice([0.01, 1, 3000])
        quotes = chain(seconds, spot=level, vol=vol, days=days, strikes=DENSE, skew=-2 * vol)
        some = quotes.sample(rng.choice([1, 20, 400]), random_state=rng)
        result = calibrator.update([[spot(level, seconds)], some][rng.integers(2)])
        assert not any("gate" in cause for cause in result.skipped.values())
    assert measures.worst_arbitrage(result.surface) < 1e-9


@pytest.mark.parametrize("minutes", [45, pytest.param(389, marks=pytest.mark.slow)])
def test_a_day_of_wide_and_one_sided_american_quotes(minutes):
    day = tracking.twx_day(minutes)
    assert (day.live.all(), day.forward_error.max() < 0.01) == (True, True)
    assert (day[["vol", "rate", "rho"]].diff().abs().mean() < [0.001, 0.0005, 0.01]).all()
    assert day.inside.sum() > 0.98 * day.quotes.sum()
    assert len(set().union(*day.drift)) <= 2
