import pandas as pd
import pytest

import volfeed
from tests.support.made_up import at, chain
from tests.support.planting import first_seen


def test_a_silent_expiry_is_stale_until_it_is_quoted_again():
    calibrator = volfeed.Calibrator("XYZ", models=[])
    updates = [chain(n, days=[30, 91, 182][: 3 if n < 40 else 2]) for n in range(0, 170, 5)]
    assert first_seen(calibrator, updates) == {"silent_expiry": 160}
    document = calibrator.update([]).to_document()
    assert document["status"] == "stale"
    assert [expiry["stale"] for expiry in document["expiries"]] == [False, False, True]
    result = calibrator.update(chain(170))
    assert (result.status, result.alerts) == ("live", [])


def test_an_expiry_that_stays_silent_for_two_hours_is_withdrawn():
    calibrator = volfeed.Calibrator("XYZ", models=[])
    calibrator.update(chain(days=[30, 91, 395]))
    results = [calibrator.update(chain(n, days=[30, 91])) for n in range(60, 7500, 60)]
    assert [own.status for own in results[:: len(results) // 2]] == ["live", "stale"]
    assert (results[-1].status, results[-1].alerts, len(results[-1].surface.expiries)) == (
        "live",
        [],
        2,
    )


@pytest.mark.parametrize("rows", [1, 2])
def test_a_quote_or_a_pair_with_the_wrong_year_founds_no_expiry_and_marks_nothing(rows):
    calibrator = volfeed.Calibrator("XYZ", models=[], config={"parity": {"enabled": False}})
    typo = chain(days=[182], strikes=[100])[:rows].assign(expiry=at(days=547))
    calibrator.update(pd.concat([chain(), typo]))
    for seconds in range(60, 2400, 60):
        result = calibrator.update(chain(seconds))
        assert (result.status, len(result.surface.expiries)) == ("live", 3)
    assert len(calibrator.update(chain(2400, days=[547])).surface.expiries) == 4


def test_a_pair_that_agrees_with_the_others_founds_one():
    quotes = pd.concat([chain(), chain(days=[365], strikes=[102.5])])
    assert len(volfeed.fit(quotes, models=[]).surface.expiries) == 4


def test_a_table_may_name_more_sources_than_a_book_holds_at_once():
    steps = [
        chain(3600 * n, days=[91], strikes=[95, 100, 105]).assign(source=f"s{n}") for n in range(70)
    ]
    quotes = volfeed.fit(pd.concat(steps), models=[]).quotes
    assert {*quotes.source[quotes.rejected.isna()]} == {"s69"}


def test_a_future_that_outlasts_the_close_and_a_slow_reopening_raise_nothing():
    hours = {"opens": "09:00", "closes": "18:00", "lunch": ["15:00:30", "15:05"]}
    config = {"underlyings": {"XYZ": {"contract": hours}}}

    def alerts(config):
        calibrator, found = volfeed.Calibrator("XYZ", models=[], config=config), set()
        future = {"underlying": "XYZ", "kind": "future", "expiry": at(days=30)}
        ticks = ([future | {"time": at(s), "bid": 102.2, "ask": 102.3}] for s in range(40, 50))
        reopening = (chain(s, spot=102, strikes=[90, 100, 110]) for s in range(300, 310))
        for quotes in (chain(), *ticks, *reopening):
            found |= {alert["type"] for alert in calibrator.update(quotes).alerts}
        return found

    assert "parity" in alerts(None)
    assert alerts(config) == set()
