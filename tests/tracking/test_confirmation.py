"""The status of a tracked surface, when its feed freezes, stops, gaps or rightly stands still."""

import numpy as np
import pytest

import volfeed
from tests.support import measures, upsets
from tests.support.made_up import at, chain, with_rows

DENSE = np.arange(40, 131, 2.5)


def spot(price, seconds):
    return {"kind": "spot", "last": price, "time": at(seconds), "underlying": "XYZ"}


def started(seconds=10, **terms):
    """Quote a market each second, while its spot wavers by a cent."""
    calibrator = volfeed.Calibrator("XYZ", models=[])
    for n in range(-seconds, 1):
        price = 100 + n % 2 / 100
        calibrator.update(
            with_rows(chain(n, spot=price, **terms), spot(price, n)).assign(source="a")
        )
    return calibrator


def test_repeated_prices_under_a_spot_that_has_fallen_name_their_source():
    calibrator, frozen = started(), chain().assign(source="a")
    for seconds in (1, 2, 60, 300, 3600):
        result = calibrator.update(with_rows(frozen.assign(time=at(seconds)), spot(96, seconds)))
        assert result.status == "degraded"
        assert result.skipped["frozen"].startswith("the source 'a' repeats its option prices")
        assert result.skipped["frozen"].endswith("has moved -4.00%")
    thawed = [with_rows(chain(n, spot=96).assign(source="a"), spot(96, n)) for n in (3601, 3604)]
    assert [calibrator.update(quotes) for quotes in thawed][-1].status == "live"


def test_a_liquid_stock_whose_options_stop_is_stale_within_a_few_gaps():
    calibrator = started()
    results = [calibrator.update([spot(100 + n % 2 / 100, n)]) for n in range(1, 9)]
    assert [own.status for own in results] == ["live"] * 5 + ["stale"] * 3
    (alert,) = results[-1].alerts
    assert (alert["rule"], alert["silent_seconds"]) == ("silent_feed", 6)
    resumed = calibrator.update(chain(8.5).assign(source="a"))
    assert (resumed.status, resumed.alerts) == ("live", [])


@pytest.mark.parametrize("sent", ["nothing", "the same prices", "one expiry"])
@pytest.mark.parametrize("seconds", [0, 10])
def test_a_thin_name_that_rightly_stands_still_for_an_hour_stays_live(seconds, sent):
    terms = {"vol": 0.3, "half": 0.2, "strikes": range(80, 121, 5)}
    calibrator, book = started(seconds, **terms), chain(**terms).assign(source="a")
    rows = {
        "nothing": book[:0],
        "the same prices": book,
        "one expiry": book[book.expiry == at(days=30)],
    }
    for n in range(30, 3601, 30):
        tick = spot(100 + 0.1 * np.sin(n), n)
        result = calibrator.update([*rows[sent].assign(time=at(n)).to_dict("records"), tick])
        assert (result.status, result.alerts) == ("live", [])


def test_a_halt_and_a_gap_are_not_live_until_right_and_right_after_one_round():
    calibrator, truth = started(strikes=DENSE), chain(spot=65, vol=0.4, strikes=DENSE)
    near, turns = (
        truth[abs(truth.strike - 65) < 8],
        np.random.default_rng(0).integers(20, size=len(truth)),
    )
    for n in range(20):
        quotes = truth[turns == n].assign(time=at(600 + n), source="a")
        result = calibrator.update(with_rows(quotes, spot(65, 600 + n)))
        held = measures.inside(near, measures.prices_of(near, result.surface)).mean()
        assert result.status != "live" or held > 0.8
    assert (result.status, held > 0.95) == ("live", True)


def test_a_spot_that_falls_far_is_followed_but_not_live_until_options_confirm_it():
    calibrator = started(strikes=DENSE)
    results = [calibrator.update([spot(73, n / 10)]) for n in range(1, 21)]
    assert {own.status for own in results} == {"degraded"}
    assert results[-1].surface.forward(1e-3) == pytest.approx(73, rel=1e-3)
    assert calibrator.update([spot(73, 600)]).surface.forward(1e-3) == pytest.approx(73, rel=1e-3)
    confirmed = [chain(n, spot=73, vol=0.3, strikes=DENSE).assign(source="a") for n in (601, 604)]
    assert [calibrator.update(quotes) for quotes in confirmed][-1].status == "live"


@pytest.mark.parametrize("kind", upsets.KINDS)
@pytest.mark.parametrize("seeds", [range(2), pytest.param(range(20, 30), marks=pytest.mark.slow)])
def test_no_update_is_live_while_it_misses_the_true_spreads(kind, seeds):
    for seed in seeds:
        rows = upsets.upset(kind, seed)
        assert rows.query("status == 'live' and held < 0.6").empty, seed
        assert kind == "frozen" or rows.status.iloc[-1] == "live", seed


@pytest.mark.parametrize("seed", [0, 1])
def test_a_fast_market_of_another_model_stays_live_and_inside(seed):
    rows = upsets.fast_market(seed)
    assert ({*rows.status}, rows.held.mean() > 0.98) == ({"live"}, True)
