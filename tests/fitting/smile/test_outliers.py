import pytest

import volfeed
from tests.support.made_up import STRIKES, at, chain, shifted
from tests.support.measures import atm, rejected


def test_a_broken_butterfly_and_a_typing_error_are_named():
    calibrator = volfeed.Calibrator("XYZ")
    before = atm(calibrator.update(chain()))
    quotes = shifted(chain(1), 0.5, strike=102.5)
    slipped = (quotes.strike == 90) & (quotes.kind == "put") & (quotes.expiry == at(days=182))
    quotes.loc[slipped, ["bid", "ask"]] *= 10
    result = calibrator.update(quotes)
    assert rejected(result) == {102.5: "arbitrage", 90: "typo"}
    assert atm(result) == pytest.approx(before, abs=1e-4)
    assert rejected(calibrator.update(chain(2))) == {}


def test_a_lone_spike_is_held_until_it_has_stood():
    calibrator, terms = (
        volfeed.Calibrator("XYZ"),
        {"days": [91], "strikes": STRIKES[::2], "half": 0.005},
    )
    calibrator.update(chain(**terms))
    raised = shifted(chain(5, **terms).query("strike == 110 and kind == 'call'"), 0.2, 110)
    assert rejected(calibrator.update(raised)) == {110: "spike"}
    assert rejected(calibrator.update(chain(8, days=[91], strikes=[90], half=0.005))) != {
        110: "spike"
    }
