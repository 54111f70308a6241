from datetime import date
from functools import cache

import numpy as np
import pytest

import volfeed
from tests.support import real_data
from tests.support.made_up import black, chain, with_rows

ENGINES = ("monte-carlo", "finite-differences")
STEP_DOWN = {"coupon": 0.06, "barriers": [0.9, 0.9, 0.85, 0.85, 0.8, 0.75], "knock_in": 0.5}


@cache
def flat(name="XYZ"):
    strikes = np.arange(40, 200, 2.5)
    quotes = chain(skew=0, days=[182, 365], strikes=strikes, half=0.002, underlying=name)
    return volfeed.fit(with_rows(quotes, {"kind": "spot", "last": 100.0}), models=[]).surface


def value(terms, *surfaces, **options):
    named = {"underlyings": [{"name": surface.underlying} for surface in surfaces]}
    return volfeed.price_note(named | terms, surfaces, **{"paths": 50_000} | options)


@pytest.mark.parametrize("name", [real_data.SPX, real_data.NIKKEI])
def test_the_two_engines_agree_on_real_surfaces(name):
    surface = volfeed.fit(real_data.path(name)).surface
    simulated, gridded = (value(STEP_DOWN, surface, engine=engine) for engine in ENGINES)
    assert simulated["price"] == pytest.approx(
        gridded["price"], abs=3 * simulated["standard_error"]
    )
    assert simulated["redemption"] == pytest.approx(gridded["redemption"], abs=0.006)
    assert simulated["knock_in"] == pytest.approx(gridded["knock_in"], abs=0.004)
    for greek in ("delta", "vega"):
        ours, theirs = (own["greeks"][surface.underlying][greek] for own in (simulated, gridded))
        assert ours == pytest.approx(theirs, rel=0.15)


@pytest.mark.parametrize("engine", ENGINES)
def test_with_no_barriers_it_is_a_bond_or_the_underlying(engine):
    terms = {"coupon": 0.06, "rate": 0.03}
    called = value(terms | {"barriers": [0, 0]}, flat(), engine=engine)
    assert called["price"] == pytest.approx(103 * np.exp(-0.03 * 184 / 365), abs=1e-6)
    assert called["redemption"] == pytest.approx({"2026-09-02": 1, "2027-03-02": 0})
    never = terms | {"barriers": [np.inf] * 2}
    assert value(never, flat(), engine=engine)["price"] == pytest.approx(106 * np.exp(-0.03))
    asset = value(never | {"knocked_in": True}, flat(), engine=engine)
    assert asset["price"] == pytest.approx(100, abs=3 * asset["standard_error"] + 0.002)


@pytest.mark.parametrize("engine", ENGINES)
def test_a_knocked_in_note_on_its_last_leg_is_a_digital_and_an_asset(engine):
    own = {"name": "XYZ", "initial": 125, "historical_vol": 0.3}
    terms = STEP_DOWN | {"issued": date(2023, 9, 2), "knocked_in": True, "underlyings": [own]}
    found, years = value(terms, flat(), engine=engine), 184 / 365

    def exact(vol):
        put = [
            black(100 * np.exp(0.03 * years), k, years, vol, "put") for k in (93.74, 93.75, 93.76)
        ]
        below = (put[2] - put[0]) / 0.02
        return np.exp(-0.03 * years) * (118 * (1 - below) + (93.75 * below - put[1]) / 1.25)

    room = 3.5 * found["standard_error"] + 0.05
    assert found["price"] == pytest.approx(exact(0.2), abs=room)
    assert found["price_at_historical_vol"] == pytest.approx(exact(0.3), abs=room)
    assert found["greeks"]["XYZ"]["vega"] == pytest.approx(
        100 * (exact(0.21) - exact(0.2)), rel=0.15
    )


def test_the_worst_of_several_falls_with_their_correlation():
    three, terms = [flat(name) for name in ("XYZ", "B", "C")], STEP_DOWN | {"knock_in": 0.7}
    alone = value(terms, three[0], engine=ENGINES[1])["price"]
    together, apart = (
        value(terms | {"correlations": [c] * 3}, *three, paths=10_000) for c in (0.999999, 0.3)
    )
    assert together["price"] == pytest.approx(alone, abs=3.5 * together["standard_error"])
    assert apart["price"] < alone - 2


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"barriers": [90]}, "0.9 is for 90%, not 90"),
        ({"coupon": 6}, "write 0.06"),
        ({"correlations": [0.5]}, "need 0 correlations"),
        ({"issued": date(2025, 1, 1)}, "initial level of XYZ"),
        ({"dates": [date(2027, 1, 1)]}, "one for each"),
        ({"underlyings": [{"name": "SPX"}]}, "no surface for SPX"),
        ({"knockin": 0.5}, "did you mean knock_in"),
        ({"underlyings": [{"name": "A"}] * 3, "correlations": [0.9, 0.9, -0.9]}, "contradict"),
    ],
)
def test_impossible_terms_are_refused(change, cause):
    with pytest.raises(volfeed.InputError, match=cause):
        value(STEP_DOWN | change, flat())
