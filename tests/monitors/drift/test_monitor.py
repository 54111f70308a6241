import numpy as np
import pandas as pd
import pytest

import volfeed
from tests.support import real_data, scenarios, tracking
from tests.support.made_up import chain
from tests.support.planting import alerts_of, first_seen
from volfeed import engine
from volfeed.parametric.heston_fit import Optimiser


def simulated(count, seconds=5.0, underlying="KOSPI200", **settings):
    market = scenarios.simulated(underlying, **settings)
    return (quotes for quotes, _ in scenarios.steps(market, count, seconds))


@pytest.mark.parametrize("underlying", ["KOSPI200", "SPX"])
@pytest.mark.parametrize("minutes", [60, pytest.param(390, marks=pytest.mark.slow)])
def test_a_calm_day_raises_nothing(underlying, minutes):
    alerts = alerts_of(pd.concat(simulated(minutes, 60, underlying)), fitting=True)
    assert [alert for alert in alerts if alert["rule"] != "market_shift"] == []


@pytest.mark.parametrize("underlying", ["KOSPI200", "SPX"])
@pytest.mark.parametrize("seconds", [1, 30])
def test_a_regime_shift_is_the_markets_doing(underlying, seconds):
    shift = 60 if seconds == 1 else 300
    updates = simulated((shift + 59) // seconds, seconds, underlying, regime_shift_seconds=shift)
    seen = first_seen(volfeed.Calibrator(underlying), updates)
    assert list(seen) == ["market_shift"]
    assert shift <= seen["market_shift"] <= shift + 30


def test_a_stuck_optimiser_is_a_worse_fit_and_annealing_mends_it(monkeypatch):
    calibrator, updates = volfeed.Calibrator("KOSPI200"), simulated(31, regime_shift_seconds=100)
    assert first_seen(calibrator, [next(updates) for _ in range(19)]) == {}

    def stuck(problem, last, settings, seconds):
        return Optimiser(problem, settings).describe(last, problem.cost(last))

    monkeypatch.setattr(engine, "warm_fit", stuck)
    seen = first_seen(calibrator, updates)
    assert seen == {"market_shift": 110, "fit_quality": 110}
    assert "better_basin" in [alert["rule"] for alert in calibrator.anneal().alerts]


def test_wandering_parameters_are_told_from_a_moving_market(monkeypatch):
    calibrator, updates = volfeed.Calibrator("KOSPI200"), simulated(30)
    first_seen(calibrator, [next(updates) for _ in range(18)])

    def wandering(problem, last, settings, seconds):
        params = last * [1.05, 1, 1.05, 1, 1]
        return Optimiser(problem, settings).describe(params, problem.cost(params))

    monkeypatch.setattr(engine, "warm_fit", wandering)
    seen = first_seen(calibrator, updates)
    assert seen["parameter_wander"] <= 150
    assert "market_shift" not in seen


def test_a_bound_is_reported_only_if_it_costs_accuracy():
    def seen(**bounds):
        calibrator = volfeed.Calibrator("SPX", config={"heston": {"bounds": bounds}})
        return first_seen(calibrator, simulated(12, underlying="SPX"))

    assert list(seen(rho=[0.3, 0.9])) == ["parameter_pinned"]
    kappa = volfeed.fit(next(simulated(1, underlying="SPX"))).models["heston"].params["kappa"]
    assert seen(kappa=[0.1, 0.9 * kappa]) == {}


def test_a_feed_that_turns_dirty_is_a_worse_fit():
    rng, updates = np.random.default_rng(0), [chain(5 * n) for n in range(20)]
    for quotes in updates[12:]:
        quotes.loc[rng.random(150) < 0.25, ["bid", "ask"]] *= 2
    calibrator = volfeed.Calibrator("XYZ", models=[], config={"parity": {"enabled": False}})
    assert first_seen(calibrator, updates) == {"fit_quality": 70}


def test_a_crash_is_found_from_snapshots_hours_apart():
    quotes = volfeed.read_quotes(real_data.path(real_data.DERIBIT), "BTC")
    assert set(tracking.drift_alerts(quotes, "h")) == {"market_shift"}


@pytest.mark.parametrize("gap", [300, 4 * 3600, 20 * 3600])
def test_a_shift_is_found_across_a_gap_and_a_small_change_is_not(gap):
    updates = [chain(n * gap, vol=vol) for n, vol in enumerate([0.2, 0.205, 0.2, 0.25])]
    assert first_seen(volfeed.Calibrator("XYZ", models=[]), updates) == {"market_shift": 3 * gap}


@pytest.mark.slow
def test_a_day_with_twelve_options_of_one_week_raises_nothing():
    quotes = volfeed.read_quotes(real_data.path(real_data.THIN_SPXW))
    assert tracking.drift_alerts(quotes, "min") == []
