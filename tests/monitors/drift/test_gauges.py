import numpy as np
import pandas as pd
import pytest

import volfeed
from tests.support.made_up import chain
from volfeed.monitors.drift.gauges import market_gauges


def gauges_of(quotes):
    calibrator = volfeed.Calibrator("XYZ", models=[])
    calibrator.update(quotes)
    return {name: own.value for name, own in market_gauges(calibrator._monitored.engine).items()}


def test_the_gauges_of_a_flat_market():
    gauges = gauges_of(
        chain(skew=0, days=[20, 45, 120], half=0.001, strikes=np.arange(60, 150, 1.0))
    )
    flat = {"atm_30d": 0.2, "atm_91d": 0.2, "index_30d": 0.2}
    assert gauges == pytest.approx(flat | {"risk_reversal_30d": 0, "butterfly_30d": 0}, abs=5e-4)
    assert gauges_of(chain())["risk_reversal_30d"] == pytest.approx(
        -0.1 * 2 * 0.6745 * 0.2 * (30 / 365) ** 0.5, abs=3e-4
    )


def test_what_the_quotes_do_not_reach_has_no_gauge():
    assert gauges_of(chain(days=[2, 4], strikes=np.arange(95, 105, 0.5))) == {}
    assert [*gauges_of(chain(days=[30], strikes=[99, 100, 101]))] == ["atm_30d"]


def test_a_month_that_is_far_beyond_the_quotes_is_not_held_against_history(tmp_path):
    days = pd.bdate_range(end="2026-02-27", periods=300)
    levels = 100 * np.exp(np.random.default_rng(0).normal(0, 0.005, len(days)).cumsum())
    pd.DataFrame({"date": days, "close": levels}).to_csv(
        path := tmp_path / "closes.csv", index=False
    )

    def rules(days):
        calibrator = volfeed.Calibrator("XYZ", [], config={"history": {"path": path}})
        results = [calibrator.update(chain(10 * n, days=days, vol=0.5)) for n in range(3)]
        return [alert["rule"] for alert in results[-1].alerts]

    assert (rules([3, 7]), rules([7, 30])) == ([], ["history_gap"])
