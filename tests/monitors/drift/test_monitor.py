import numpy as np
import pandas as pd
import pytest

import volfeed
from tests.support import scenarios
from tests.support.made_up import at, chain
from tests.support.planting import alerts_of
from volfeed.calibration import engine
from volfeed.calibration.parametric.annealing_schedule import Schedule
from volfeed.calibration.parametric.heston_fit import Box
from volfeed.config.calibration import AnnealingSettings
from volfeed.market.contracts import BUILT_IN
from volfeed.market.instants import SECOND
from volfeed.market.trading_hours import next_quote_due
from volfeed.monitors.drift.gauges import market_gauges


def first_seen(calibrator, updates):
    """Each rule that fires, and the seconds at which it first does."""
    seen = {}
    for quotes in updates:
        for alert in calibrator.update(quotes).alerts:
            seen.setdefault(alert["rule"], (quotes.time.max() - at()).total_seconds())
    return seen


def simulated(count, seconds=5.0, underlying="KOSPI200", **settings):
    market = scenarios.simulated(underlying, **settings)
    return (quotes for quotes, _ in scenarios.steps(market, count, seconds))


@pytest.mark.parametrize("underlying", ["KOSPI200", "SPX"])
def test_a_calm_day_raises_nothing(underlying):
    alerts = alerts_of(pd.concat(simulated(390, 60, underlying)), fitting=True)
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

    def stuck(problem, last, settings):
        return Box(settings).describe(last, problem.cost(last), len(problem.targets))

    monkeypatch.setattr(engine, "warm_fit", stuck)
    seen = first_seen(calibrator, updates)
    assert seen == {"market_shift": 110, "fit_quality": 110}
    assert "better_basin" in [alert["rule"] for alert in calibrator.anneal().alerts]


def test_wandering_parameters_are_told_from_a_moving_market(monkeypatch):
    calibrator, updates = volfeed.Calibrator("KOSPI200"), simulated(30)
    first_seen(calibrator, [next(updates) for _ in range(18)])

    def wandering(problem, last, settings):
        params = last * [1.05, 1, 1.05, 1, 1]
        return Box(settings).describe(params, problem.cost(params), len(problem.targets))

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


def test_the_gauges_of_a_flat_market():
    quotes = chain(skew=0, days=[20, 45, 120], half=0.001, strikes=np.arange(60, 150, 1.0))
    gauges = market_gauges(volfeed.fit(quotes).surface)
    flat = {"atm_30d": 0.2, "atm_91d": 0.2, "index_30d": 0.2}
    assert gauges == pytest.approx(flat | {"risk_reversal_30d": 0, "butterfly_30d": 0}, abs=5e-4)
    assert market_gauges(volfeed.fit(chain()).surface)["risk_reversal_30d"] == pytest.approx(
        -0.1 * 2 * 0.6745 * 0.2 * (30 / 365) ** 0.5, abs=3e-4
    )


def test_a_silent_expiry_is_stale_until_it_is_quoted_again():
    calibrator = volfeed.Calibrator("XYZ", models=[])
    updates = [chain(n, days=[30, 91, 182][: 3 if n < 40 else 2]) for n in range(0, 170, 5)]
    assert first_seen(calibrator, updates) == {"silent_expiry": 160}
    document = calibrator.update([]).to_document()
    assert document["status"] == "stale"
    assert [expiry["stale"] for expiry in document["expiries"]] == [False, False, True]
    result = calibrator.update(chain(170))
    assert (result.status, result.alerts) == ("live", [])


@pytest.mark.parametrize(
    ("underlying", "last", "due"),
    [
        ("SPX", "2026-07-02T16:15-04:00", "2026-07-06T09:30-04:00"),
        ("SPX", "2026-07-02T12:00-04:00", "2026-07-02T12:00-04:00"),
        ("ES", "2026-03-03T16:00-06:00", "2026-03-03T17:00-06:00"),
        ("BTC", "2026-03-01T00:00Z", "2026-03-01T00:00Z"),
    ],
)
def test_no_quote_is_due_while_the_market_is_closed(underlying, last, due):
    assert next_quote_due(BUILT_IN[underlying], pd.Timestamp(last).value) == pd.Timestamp(due).value


def test_the_annealing_schedule():
    schedule, calm, alert = Schedule(AnnealingSettings()), frozenset(), frozenset({"an id"})
    moments = [(0, 0.01, calm), (10, 0.02, calm), (21, 0.02, calm), (50, 0.02, alert)]
    moments += [(80, 0.02, alert), (351, 0.02, alert)]
    causes = [schedule.due(seconds * SECOND, *rest) for seconds, *rest in moments]
    assert causes == ["start", None, "error", "alert", None, "timer"]
