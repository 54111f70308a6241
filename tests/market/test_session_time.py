from datetime import date

import numpy as np
import pandas as pd
import pytest

from volfeed.market.contracts import ContractSpec
from volfeed.market.markets import BUILT_IN
from volfeed.market.session_time import session_time


def between(spec, start, end):
    time = session_time(spec, date(2026, 11, 20))
    ends = [pd.Timestamp(own, tz=spec.timezone).value for own in (start, end)]
    return [np.ptp(np.interp(ends, time.knots, row)) for row in time.totals]


def test_thanksgiving_week_has_a_holiday_and_a_half_day():
    week = between(BUILT_IN["SPX"], "2026-11-20 16:15", "2026-11-29 16:15")
    assert week == pytest.approx([3.1 + 3.75 / 6.75, 4.1, 4.9])


def test_a_market_that_never_closes_has_only_weekends():
    assert between(BUILT_IN["BTC"], "2026-11-27 12:00", "2026-11-30 06:00") == [0.75, 0.75, 2]


@pytest.mark.parametrize("spec", [*dict.fromkeys(BUILT_IN.values()), ContractSpec()])
def test_time_never_stands_still_and_a_year_takes_few_knots(spec):
    time = session_time(spec, date(2026, 11, 20))
    assert (np.diff(time.knots) > 0).all()
    assert (np.diff(time.totals.sum(axis=0)) > 0).all()
    assert len(time.knots) < 240
    assert 235 < time.totals[0, -1] < 270
