import numpy as np
import pytest

import volfeed
from tests.support.made_up import at, chain, with_rows
from tests.support.measures import rejected


@pytest.mark.parametrize(
    ("rules", "change", "reason"),
    [
        ({}, {"bid": 5.0, "ask": 4.0}, "crossed"),
        ({"max_spread": 1}, {"bid": 3.0, "ask": 6.0}, "too_wide"),
        ({"min_volume": 1}, {"volume": 0.0}, "illiquid"),
        ({"min_open_interest": 10}, {"open_interest": 5.0}, "illiquid"),
        ({"preset": "desk"}, {"strike": 160.0, "bid": np.nan, "ask": 0.02}, "out_of_range"),
        ({"preset": "academic"}, {"expiry": at(days=3)}, "out_of_range"),
        ({}, {"expiry": at(days=-0.5)}, "expired"),
    ],
)
def test_the_desks_rules(rules, change, reason):
    row = chain(strikes=[101.0], days=[91]).iloc[0].to_dict() | change
    result = volfeed.fit(with_rows(chain(), row), config={"filter": rules})
    assert rejected(result) == {row["strike"]: reason}
