import numpy as np
import pandas as pd
import pytest

import volfeed
from tests.support import measures
from tests.support.made_up import STRIKES, at, chain, with_rows
from tests.support.measures import atm, rejected


def test_minimum_tick_wings_are_only_bounds():
    terms = {"spot": 5000, "days": [10], "vol": 0.1, "half": 0.1}
    centre = chain(strikes=np.arange(4800, 5201, 25), **terms)
    wings = chain(strikes=np.arange(5300, 6001, 50), **terms).query("kind == 'call'")
    both = volfeed.fit(pd.concat([centre, wings.assign(bid=0.0, ask=0.05)]))
    assert atm(both, 10) == pytest.approx(atm(volfeed.fit(centre), 10), abs=5e-5)
    assert both.surface.price(5300, at(days=10), "call") <= 0.05


def test_a_lone_ask_holds_the_wing_down():
    quotes = chain(days=[91], strikes=np.arange(90, 110.1, 2.5))
    cap = 0.6 * volfeed.fit(quotes).surface.price(120, at(days=91), "call")
    lone = {"kind": "call", "expiry": at(days=91), "strike": 120, "ask": cap}
    assert volfeed.fit(with_rows(quotes, lone)).surface.price(120, at(days=91), "call") <= cap


def test_the_error_bar_widens_as_quotes_thin_out():
    results = [volfeed.fit(chain(strikes=STRIKES[::step])) for step in (1, 4, 8)]
    bars = [result.surface.quality(at(days=91))["vol_error_bar"] for result in results]
    assert bars[0] < bars[1] < bars[2]


def test_two_sources_narrow_the_market():
    low, high = (chain(vol=vol, half=0.25).assign(source=str(vol)) for vol in (0.192, 0.208))
    result = volfeed.fit(pd.concat([low, high]))
    assert len(result.quotes) == 300
    assert measures.inside_of(result).all()


def test_a_polled_quote_is_read_at_the_level_of_its_own_time():
    calibrator = volfeed.Calibrator("XYZ", config={"filter": {"polled_sources": ["slow"]}})
    spot = {"kind": "spot", "last": 100.0}
    calibrator.update(with_rows(chain().assign(source="slow"), spot))
    result = calibrator.update([spot | {"last": 103.0, "time": at(30)}])
    assert result.surface.forward(91 / 365) == pytest.approx(
        103 * np.exp(0.03 * 91 / 365), abs=0.02
    )
    assert atm(result) == pytest.approx(0.2, abs=1e-3)
    assert (rejected(result), result.alerts) == ({}, [])
