import numpy as np
import pandas as pd
import pytest
from scipy.signal import find_peaks

import volfeed
from tests.support import measures, stocks


@pytest.mark.parametrize("name", stocks.EVENTS)
def test_each_outcome_gets_its_mode(name):
    result = volfeed.fit(stocks.outcomes(*stocks.EVENTS[name]))
    assert measures.inside_in_the_money_too(result).all()
    assert (result.status, result.alerts) == ("live", [])
    assert measures.worst_arbitrage(result.surface) < 1e-9
    strikes = np.arange(40, 170, 0.05)
    density = result.surface.density(strikes, result.surface.expiries[1])
    modes = strikes[find_peaks(density, prominence=1e-3 * density.max())[0]]
    assert modes == pytest.approx(sorted(stocks.EVENTS[name][1]), rel=0.02)


def test_it_follows_a_change_of_odds_and_the_event_itself():
    calibrator = volfeed.Calibrator("XYZ", [])
    steps = [
        ([0.5, 0.5], [80, 120]),
        ([0.5, 0.5], [80.4, 120.6]),
        ([0.3, 0.7], [80, 120]),
        ([1.0], [120]),
    ]
    for step, (chances, levels) in enumerate(steps):
        quotes = stocks.outcomes(chances, levels, [0.3] * len(levels))
        for again in range(2):
            later = pd.Timedelta(seconds=10 * step + 5 * again)
            result = calibrator.update(quotes.assign(time=quotes.time + later))
        assert measures.inside_in_the_money_too(result).mean() > 0.99
