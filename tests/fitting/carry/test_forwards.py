import numpy as np
import pandas as pd
import pytest

import volfeed
from tests.support import real_data
from tests.support.made_up import at, chain, with_rows

SPOT = {"kind": "spot", "last": 100.0}


def test_stub_quotes_in_the_night_set_no_forward_and_raise_no_alert():
    result = volfeed.fit(real_data.path(real_data.NIGHT), models=[])
    assert result.surface.forward(pd.Timestamp("2030-12-20T14:30Z")) == pytest.approx(
        9180, rel=0.01
    )
    assert (result.status, result.alerts) == ("live", [])


@pytest.mark.parametrize("bid", [0.05, np.nan])
def test_an_expiry_of_stubs_or_lone_asks_takes_its_neighbours_carry(bid):
    quotes = chain()
    stubs = (quotes.expiry == at(days=182)) & (quotes.kind == "put")
    quotes.loc[stubs, ["bid", "ask"]] = bid, 45.0
    result = volfeed.fit(with_rows(quotes, SPOT), models=[])
    assert result.surface.forward(at(days=182)) == pytest.approx(100 * np.exp(0.015), abs=0.05)


def test_lone_asks_bound_a_forward_that_the_spot_would_put_too_high():
    calls = chain(spot=90, days=[182]).query("kind == 'call'")
    surface, expiry = volfeed.fit(with_rows(calls, SPOT), models=[]).surface, at(days=182)
    bound = np.sort(calls.strike + calls.ask / surface.discount(expiry))[1]
    assert 90 < surface.forward(expiry) <= bound + 1e-9


def test_a_rate_moves_on_evidence_and_not_on_noise():
    calibrator, rng, rates = volfeed.Calibrator("XYZ", models=[]), np.random.default_rng(0), []
    for minute in range(20):
        quotes = chain(60 * minute, half=0.1, rate=0.03 if minute < 19 else 0.06)
        quotes[["bid", "ask"]] += rng.uniform(-0.08, 0.08, (len(quotes), 1))
        surface = calibrator.update(quotes.assign(bid=quotes.bid.clip(0))).surface
        rates.append(-np.log(surface.discount(0.45)) / 0.45)
    assert rates[10:-1] == pytest.approx([0.03] * 9, abs=0.002)
    assert rates[-1] == pytest.approx(0.06, abs=0.005)  # which one minute alone says
    assert abs(np.diff(rates[10:-1])).mean() < 2e-4
