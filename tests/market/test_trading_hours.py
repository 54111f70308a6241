import pandas as pd
import pytest

from volfeed.market.contracts import BUILT_IN
from volfeed.market.trading_hours import next_quote_due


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
