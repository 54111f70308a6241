from itertools import pairwise

import numpy as np
import pandas as pd
import pytest

import volfeed
from tests.support import real_data
from tests.support.made_up import at, chain, with_rows
from volfeed.market.alert_rules import CHECKS


def scrambled(quotes, share, size, seed=0):
    rng = np.random.default_rng(seed)
    factors = np.exp(rng.normal(0, size, len(quotes)) * (rng.random(len(quotes)) < share))
    return quotes.assign(**quotes[["bid", "ask"]].mul(factors, axis=0))


def off_near_the_money(quotes):
    """By a spread either way in turn, which is too little to be rejected."""
    move = 0.045 * np.where(quotes.strike % 2 == 0, 1, -1) * (abs(quotes.strike - 100) < 15)
    return quotes.assign(**quotes[["bid", "ask"]].add(move, axis=0).clip(0))


CASES = {
    "fresh_quotes": (
        off_near_the_money(chain(strikes=np.arange(70, 131))),
        "near the money are priced inside",
    ),
    "rejected_share": (
        pd.concat([chain(), chain(strikes=np.arange(71, 130, 5)).eval("bid = ask + 1")]),
        "32% of the quotes are rejected",
    ),
    "carry": (with_rows(chain(), {"kind": "spot", "last": 85.0}), "+17.9% from the spot, 85"),
}


@pytest.mark.parametrize("check", CASES)
def test_a_snapshot_that_fails_a_check_is_degraded_and_says_why(check):
    result = volfeed.fit(CASES[check][0], models=[])
    assert (result.status, list(result.skipped), check in CHECKS) == ("degraded", [check], True)
    assert CASES[check][1] in result.skipped[check]
    assert volfeed.from_document(result.to_document()).status == "degraded"


def test_a_rate_that_no_market_has_is_degraded_until_it_is_configured():
    quotes = chain(rate=0.45)
    assert "%: if that is right, set carry.rate" in volfeed.fit(quotes).skipped["carry"]
    assert volfeed.fit(quotes, config={"carry": {"rate": 0.45}}).status == "live"


def test_a_large_move_that_no_option_has_confirmed():
    calibrator = volfeed.Calibrator("XYZ", models=[])
    calibrator.update(with_rows(chain(), tick := {"kind": "spot", "last": 100.0}))
    result = calibrator.update([tick | {"last": 92.0, "time": at(1)}])
    assert result.skipped == {"level": "it has moved -8.0% since the last option quote"}
    statuses = [calibrator.update(chain(n, spot=92)).status for n in (2, 3)]
    assert statuses == ["degraded", "live"]


def test_it_clears_by_itself_and_does_not_flap():
    calibrator, statuses = volfeed.Calibrator("XYZ", models=[]), []
    for second in range(60):
        bad = 5 <= second < 35 and second % 4 == 1
        quotes = scrambled(chain(second), 0.7 * bad, 0.3, second)
        statuses.append(calibrator.update(quotes).status)
    assert [statuses[4], statuses[5], statuses[-1]] == ["live", "degraded", "live"]
    assert sum(before != after for before, after in pairwise(statuses)) <= 4


def test_one_bad_print_at_a_time_is_no_failure():
    calibrator = volfeed.Calibrator("XYZ", models=[])
    calibrator.update(chain())
    for second in range(1, 200, 40):
        wrong = chain(second, strikes=[100], days=[91]).iloc[:1]
        assert (
            calibrator.update(wrong.assign(bid=wrong.bid * 2, ask=wrong.ask * 2)).status == "live"
        )


@pytest.mark.slow
def test_every_real_day_is_live():
    days = sorted(real_data.path("days").iterdir())
    assert {day.name: volfeed.fit(day, models=[]).status for day in days} == {
        day.name: "live" for day in days
    }
