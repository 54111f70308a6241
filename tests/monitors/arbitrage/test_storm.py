"""Costs, storms, and what an open alert says of the present."""

import pandas as pd
import pytest

import volfeed
from tests.support import planting, real_data, tracking
from tests.support.made_up import at, chain, shifted, with_rows
from volfeed.market.costs import costs_of
from volfeed.market.markets import BUILT_IN, MARKETS, market_of


def spoiled(seconds, sizes):
    """Calls of 91 days are too dear by these sizes, at every second strike from 90."""
    quotes = chain(seconds)
    for n, size in enumerate(sizes):
        quotes = shifted(quotes, size, 90 + 5 * n)
    return quotes


def test_every_built_in_market_has_costs():
    for name, spec in BUILT_IN.items():
        assert any(costs_of(name, market_of(name), spec.multiplier)), name
    assert {market for market in MARKETS if not any(costs_of("XYZ", market, 100))} == set()


@pytest.mark.parametrize(("market", "fee", "share"), [("us-index", 0.005, 0), ("india", 0, 0.0014)])
def test_an_edge_is_after_the_markets_costs_unless_they_are_set_to_zero(market, fee, share):
    def alert(config):
        config = config | {"carry": {"rate": 0.03}}
        (own,) = volfeed.fit(shifted(chain(), 0.3), [], market=market, config=config).alerts
        return own

    usual, free = alert({}), alert(planting.FREE)
    costs = sum(fee + share * leg["price"] for leg in usual["legs"])
    assert usual["edge"] == pytest.approx(free["edge"] - costs, abs=2e-3)
    assert costs > 0.015


def test_an_edge_under_the_costs_raises_nothing():
    bad = shifted(chain(), 0.1)
    assert len(volfeed.fit(bad, []).alerts) == 1
    assert volfeed.fit(bad, [], config={"parity": {"premium_share": 0.002}}).alerts == []


def test_many_bad_strikes_are_one_alert_with_the_three_best_trades():
    (alert,) = volfeed.fit(spoiled(0, [0.2, 0.5, 0.3, 0.4]), []).alerts
    assert (alert["rule"], alert["count"], alert["strike"]) == ("storm", 4, 95)
    assert alert["by_expiry"] == {alert["expiry"]: [90, 95, 100, 105]}
    assert [trade["strike"] for trade in alert["trades"]] == [95, 105, 100]
    assert len(volfeed.fit(spoiled(0, [0.2, 0.5]), []).alerts) == 2


def test_a_dirty_chain_is_one_alert():
    (alert,) = volfeed.fit(real_data.chain("yfinance"), models=[]).alerts
    assert alert["count"] > 400


def test_a_storm_does_not_flap_and_ends_after_a_calm():
    steps = [spoiled(n, [0.3] * 4 * (n < 60 and n % 10 < 4)) for n in range(150)]
    (alert,) = planting.alerts_of(pd.concat(steps))
    assert pd.Timestamp(alert["resolved_at"]) == at(54)
    assert "present" not in alert


def test_a_trade_that_stands_far_apart_from_a_storm_is_its_own_alert():
    steps = [shifted(spoiled(n, [0.2] * 4), 1.5 * (n >= 10), 110, "put", 182) for n in range(15)]
    alerts = planting.alerts_of(pd.concat(steps))
    assert [(own["rule"], own["strike"]) for own in alerts][1:] == [("box", 110)]


def test_an_open_alert_has_its_present_edge_and_ages_and_is_marked_when_stale():
    config = {"parity": {"source_silence_seconds": 60}}
    calibrator, tick = (
        volfeed.Calibrator("XYZ", models=[], config=config),
        {"kind": "spot", "last": 100},
    )
    for n in range(6):
        (alert,) = calibrator.update(
            with_rows(spoiled(n, [0.5 - 0.2 * (n == 5)]), tick)
        ).alerts or [{}]
    assert alert["present"]["edge"] == pytest.approx(alert["edge"] - 0.2, abs=1e-3)
    assert not alert["stale"]
    later = calibrator.update([tick | {"time": at(25)}]).alerts[0]
    assert (later["id"], later["stale"], later["legs"]) == (alert["id"], True, alert["legs"])
    assert {leg["age_seconds"] for leg in later["present"]["legs"]} == {20}


@pytest.mark.slow
def test_the_nifty_day_has_few_alerts_and_planted_violations_are_named():
    quotes = real_data.stream(real_data.NIFTY)
    assert len(planting.alerts_of(quotes)) <= 20
    named = planting.among_others(tracking.in_steps(quotes, "s"), 1, 0.0014)
    assert (len(named) > 250, sum(named) >= 0.95 * len(named)) == (True, True)
