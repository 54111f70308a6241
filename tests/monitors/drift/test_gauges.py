import numpy as np
import pytest

import volfeed
from tests.support.made_up import chain
from volfeed.monitors.drift.gauges import market_gauges


def test_the_gauges_of_a_flat_market():
    quotes = chain(skew=0, days=[20, 45, 120], half=0.001, strikes=np.arange(60, 150, 1.0))
    gauges = market_gauges(volfeed.fit(quotes).surface)
    flat = {"atm_30d": 0.2, "atm_91d": 0.2, "index_30d": 0.2}
    assert gauges == pytest.approx(flat | {"risk_reversal_30d": 0, "butterfly_30d": 0}, abs=5e-4)
    assert market_gauges(volfeed.fit(chain()).surface)["risk_reversal_30d"] == pytest.approx(
        -0.1 * 2 * 0.6745 * 0.2 * (30 / 365) ** 0.5, abs=3e-4
    )
