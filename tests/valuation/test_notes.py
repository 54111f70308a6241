from datetime import date, timedelta

import numpy as np
import pytest
from scipy.stats import multivariate_normal, norm

import volfeed
from tests.support import real_data
from tests.support.exact import ENGINES, NOW, RATE, STEP_DOWN, flat, misses, seasoned

both_engines = pytest.mark.parametrize("engine", ENGINES)


def value(terms, *surfaces, **options):
    named = {"underlyings": [{"name": surface.underlying} for surface in surfaces]}
    return volfeed.price_note(named | terms, surfaces, **{"paths": 30_000} | options)


def agrees(found, exact, name="price"):
    """Within three standard errors, and the little that a grid is off."""
    error = found["standard_error" if name == "price" else f"{name}_standard_error"]
    return found[name] == pytest.approx(exact, abs=3 * error + abs(exact) * 2e-5 + 1e-9)


def d2(share, days, vol=0.2):
    years = days / 365
    return ((RATE - vol**2 / 2) * years - np.log(share)) / (vol * np.sqrt(years))


def last_leg(spot, days, amount, barrier=75, vol=0.2):
    """A digital above the barrier, and the asset below it, for an initial level of 100."""
    above, years = d2(barrier / spot, days, vol), days / 365
    return amount * np.exp(-RATE * years) * norm.cdf(above) + spot * norm.sf(
        above + vol * years**0.5
    )


def test_with_no_knock_in_given_it_is_protected_and_says_so():
    surface, terms = real_data.surface(real_data.SPX), dict(STEP_DOWN)
    del terms["knock_in"]
    with pytest.warns(UserWarning, match='knock_in = "none"'):
        protected = value(terms, surface, engine=ENGINES[1])
    assert protected["price"] == pytest.approx(100.51, abs=0.03)  # format 1, on its own fit
    assert len(protected["warnings"]) == 1
    at_risk = value(terms | {"knock_in": "none"}, surface, engine=ENGINES[1])
    assert at_risk["price"] == pytest.approx(98.38, abs=0.02)
    assert (at_risk["warnings"], at_risk["knock_in"]) == ([], 0)


@pytest.mark.parametrize(("share", "date", "days"), [(0.905, 1, 2), (0.52, 5, 4)])
def test_the_engines_agree_at_the_edges(share, date, days):
    terms = seasoned(surface := real_data.surface(real_data.SPX), share, date, days)
    simulated, gridded = (volfeed.price_note(terms, [surface], engine=own) for own in ENGINES)
    assert misses(simulated, gridded).max() < 3
    greeks = simulated["greeks"]["SPX"]
    assert greeks["delta_standard_error"] < 0.03 * greeks["delta"]
    assert simulated["redemption"] == pytest.approx(gridded["redemption"], abs=0.004)
    assert simulated["knock_in"] == pytest.approx(gridded["knock_in"], abs=0.004)


@pytest.mark.slow
@pytest.mark.parametrize("name", [real_data.SPX, real_data.NIKKEI, real_data.KOSPI200])
def test_the_engines_agree_on_a_new_note(name):
    surface = real_data.surface(name)
    simulated, gridded = (value(STEP_DOWN, surface, engine=own, paths=None) for own in ENGINES)
    assert misses(simulated, gridded).max() < 3
    assert agrees(simulated, gridded["rho"], "rho")
    ours, theirs = (own["greeks"][surface.underlying] for own in (simulated, gridded))
    assert agrees(ours, theirs["vega"], "vega")


@both_engines
def test_a_date_is_pending_until_its_close_and_then_fixed_for_the_day(engine):
    def at(hours, share, date=5, **more):
        surface = flat(now=NOW + timedelta(hours=hours))
        return value(seasoned(surface, share, date, 0) | more, surface, engine=engine, paths=5000)

    for hours in (-1, 0, 3):
        assert at(hours, 1.05)["price"] == pytest.approx(115, abs=1e-6)
        assert at(hours, 1.05, 6)["price"] == pytest.approx(118, abs=1e-6)
    chance = norm.cdf(d2(0.8 / 0.801, 1 / 24))
    assert at(-1, 0.801)["redemption"]["2026-03-02"] == pytest.approx(chance, abs=0.005)
    assert at(1, 0.8)["price"] == 115
    assert at(1, 0.8)["greeks"]["XYZ"]["delta"] == 0
    assert at(1, 0.799)["redemption"]["2026-03-02"] == 0
    assert at(1, 0.6, 6, knocked_in=True)["price"] == pytest.approx(60)
    assert at(1, 0.499)["knock_in"] == pytest.approx(1)
    with pytest.raises(volfeed.InputError, match="matured: its last date, 2026-03-01"):
        value(seasoned(flat(), 1.0, 6, -1), flat())


@both_engines
def test_a_market_that_has_closed_is_fixed_while_another_trades(engine):
    """At 16:00 in London, Seoul has closed and New York has not."""
    both, terms = [flat("KOSPI200"), flat("SPX")], seasoned(flat(), 1, 6, 0) | {"rate": 0.0}
    for korea, amount in ((0.7501, 118), (0.7499, 74.99)):
        own = [{"name": "KOSPI200", "initial": 100 / korea}, {"name": "SPX", "initial": 100}]
        own[1] |= {"fx_vol": 0.1, "fx_correlation": 0}
        changed = {"underlyings": own, "correlations": [0.5], "knock_in": "none"}
        assert value(terms | changed, *both, engine=engine)["price"] == pytest.approx(amount)


@both_engines
def test_with_no_barriers_it_is_a_bond_or_the_underlying(engine):
    terms = {"coupon": 0.06, "rate": RATE, "knock_in": 0}
    called = value(terms | {"barriers": [0, 0]}, flat(), engine=engine)
    assert called["price"] == pytest.approx(103 * np.exp(-RATE * 184 / 365), abs=1e-6)
    assert called["redemption"] == pytest.approx({"2026-09-02": 1, "2027-03-02": 0})
    never = terms | {"barriers": [np.inf] * 2}
    assert value(never, flat(), engine=engine)["price"] == pytest.approx(106 * np.exp(-RATE))
    assert agrees(value(never | {"knocked_in": True}, flat(), engine=engine), 100)


@both_engines
@pytest.mark.parametrize(("share", "days"), [(0.8, 180), (0.755, 2)])
def test_with_no_knock_in_the_last_leg_is_a_digital_and_an_asset(engine, share, days):
    terms = seasoned(surface := flat(spot=100 * share), share, 6, days) | {"knock_in": "none"}
    terms["underlyings"][0]["historical_vol"] = 0.3
    found = value(terms, surface, engine=engine)
    down, exact, up = last_leg(100 * share + np.array([-0.01, 0, 0.01]), days, 118)
    assert agrees(found, exact)
    greeks = {"delta": (up - down) / 0.02, "gamma": (up + down - 2 * exact) / 1e-4}
    greeks["vega"] = 100 * (last_leg(100 * share, days, 118, vol=0.21) - exact)
    for name, own in greeks.items():
        ours = found["greeks"]["XYZ"]
        room = 3 * ours[f"{name}_standard_error"] + 0.005 * abs(own)
        assert ours[name] == pytest.approx(own, abs=room)
    historical = last_leg(100 * share, days, 118, vol=0.3)
    assert found["price_at_historical_vol"] == pytest.approx(historical, abs=0.02)


@both_engines
def test_an_infinite_knock_in_is_the_same_as_none(engine):
    terms = seasoned(surface := flat(spot=76), 0.76, 6, 20) | {"knock_in": np.inf}
    with pytest.warns(UserWarning, match="loses whenever"):
        assert agrees(value(terms, surface, engine=engine), last_leg(76, 20, 118))


@both_engines
def test_monthly_coupons_are_a_row_of_digitals(engine):
    terms = {"coupon": 0.12, "barriers": [np.inf], "knock_in": 0, "coupon_barrier": 0.95}
    days = np.array([31, 61, 92, 122, 153, 184])
    coupons = np.exp(-RATE * days / 365) @ norm.cdf(d2(0.95, days))
    assert agrees(value(terms, flat(), engine=engine), coupons + 100 * np.exp(-RATE * 184 / 365))
    called = terms | {"barriers": [0, 0], "months": 3}
    coupons = np.exp(-RATE * days[:3] / 365) @ norm.cdf(d2(0.95, days[:3]))
    assert agrees(value(called, flat(), engine=engine), coupons + 100 * np.exp(-RATE * 92 / 365))


@both_engines
def test_a_lizard_is_a_no_touch_digital(engine):
    """Bitcoin closes every day, so the chance of no touch is that of 184 equal normal steps."""
    surface, years, cell = flat("BTC", now=NOW - timedelta(hours=8)), 184 / 365, 2e-4
    step = norm((RATE - 0.02) / 365, 0.2 / 365**0.5)
    mass = cell * step.pdf(np.log(0.85) + cell * np.arange(0.5, 5000))
    weights = cell * step.pdf(cell * np.arange(-350, 351))
    for _ in range(183):
        mass = np.convolve(mass, weights, "same")
    safe = mass.sum()
    lizard = {"date": 1, "barrier": 0.85, "coupon": 0.2}
    terms = {"coupon": 0, "barriers": [np.inf] * 2, "knock_in": 0, "lizards": [lizard]}
    found, bond = value(terms, surface, engine=engine), 100 * np.exp(-RATE)
    exact = safe * 110 * np.exp(-RATE * years) + (1 - safe) * bond
    assert agrees(found, exact)
    assert found["lizard"] == pytest.approx({"2026-09-02": safe}, abs=0.005)
    touched = value(terms | {"lizards": [lizard | {"touched": True}]}, surface, engine=engine)
    assert touched["price"] == pytest.approx(bond)


@both_engines
def test_a_quanto_drifts_against_its_covariance_with_the_exchange_rate(engine):
    own = {"name": "XYZ", "fx_vol": 0.15, "fx_correlation": -0.6}
    terms = {"coupon": 0, "barriers": [np.inf], "knock_in": "none", "months": 12, "rate": 0.01}
    found = value(terms | {"underlyings": [own]}, flat(), engine=engine)
    assert agrees(found, 100 * np.exp(RATE + 0.6 * 0.15 * 0.2 - 0.01))


@both_engines
@pytest.mark.parametrize("correlation", [0.6, -0.5])
def test_a_coupon_on_two_underlyings_is_a_bivariate_digital(engine, correlation):
    terms = {"coupon": 0.12, "barriers": [0], "knock_in": 0, "coupon_barrier": 0.98, "months": 1}
    both = flat("A"), flat("B", 0.3)
    found = value(terms | {"correlations": [correlation]}, *both, engine=engine)
    law = multivariate_normal(cov=[[1, correlation], [correlation, 1]])

    def exact(a=100, b=100):
        return np.exp(-RATE * 31 / 365) * (100 + law.cdf([d2(98 / a, 31), d2(98 / b, 31, 0.3)]))

    assert found["price"] == pytest.approx(exact(), abs=3 * found["standard_error"] + 2e-4)
    twist = exact(100.5, 100.5) + exact(99.5, 99.5) - exact(100.5, 99.5) - exact(99.5, 100.5)
    crossed = found["cross_gammas"]["A/B"]
    assert crossed["gamma"] == pytest.approx(twist, abs=3 * crossed["gamma_standard_error"] + 3e-5)


def test_the_engines_agree_on_two_underlyings_with_every_clause():
    lizards = [
        {"date": 1, "barrier": 0.92, "coupon": 0.2},
        {"date": 2, "barrier": 0.9, "coupon": 0.1},
    ]
    own = [{"name": "A"}, {"name": "B", "fx_vol": 0.2, "fx_correlation": 0.5}]
    terms = {"coupon": 0.1, "barriers": [1, 0.98, 0.95], "months": 1, "knock_in": 0.85}
    terms |= {"coupon_barrier": 0.9, "lizards": lizards, "correlations": [0.4], "underlyings": own}
    simulated, gridded = (value(terms, flat("A"), flat("B", 0.3), engine=e) for e in ENGINES)
    assert misses(simulated, gridded).max() < 3
    assert agrees(
        simulated["cross_gammas"]["A/B"], gridded["cross_gammas"]["A/B"]["gamma"], "gamma"
    )
    for chance in ("redemption", "lizard", "knock_in", "loss"):
        assert simulated[chance] == pytest.approx(gridded[chance], abs=0.006)


def test_the_worst_of_several_falls_with_their_correlation():
    three = [flat(name) for name in ("XYZ", "B", "C")]
    terms = STEP_DOWN | {"knock_in": 0.75, "months": 1}
    alone = value(terms, three[0], engine=ENGINES[1])
    together, apart = (
        value(terms | {"correlations": [c] * 3}, *three, paths=10_000) for c in (0.999999, 0.3)
    )
    assert together["price"] == pytest.approx(alone["price"], abs=3 * together["standard_error"])
    assert apart["price"] < alone["price"] - 0.1


@pytest.mark.slow
def test_each_greeks_standard_error_is_its_true_scatter():
    terms = seasoned(surface := real_data.surface(real_data.SPX), 0.52, 5, 4)
    runs = [value(terms, surface, paths=10_000, seed=seed) for seed in range(80)]
    for name in ("delta", "gamma", "vega", "rho"):
        own = [run | run["greeks"]["SPX"] for run in runs]
        stated = np.sqrt(np.mean([run[f"{name}_standard_error"] ** 2 for run in own]))
        assert np.std([run[name] for run in own]) == pytest.approx(stated, rel=0.25)


LIZARD = {"date": 1, "barrier": 0.8, "coupon": 0.1}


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
        ({"knock_in": "no"}, 'knock_in: must be a fraction, or "none"'),
        ({"knock_in": "none", "knocked_in": True}, "knocked_in cannot be true"),
        ({"underlyings": [{"name": "A"}] * 3, "correlations": [0.9, 0.9, -0.9]}, "contradict"),
        ({"underlyings": [{"name": "XYZ", "fx_vol": 0.1}]}, "needs fx_correlation"),
        ({"underlyings": [{"name": "XYZ", "fx_vol": 0.1, "fx_correlation": 0}]}, "rate is needed"),
        ({"lizards": [LIZARD | {"date": 6}]}, "lizards.0.date must be a date before the last"),
        ({"lizards": [LIZARD] * 2}, "lizards.1.date"),
        ({"lizards": [LIZARD | {"barrier": 0.9}]}, "lizards.0.barrier must be below"),
        ({"lizards": [LIZARD | {"barrier": 0.4, "touched": True}]}, "set knocked_in too"),
    ],
)
def test_impossible_terms_are_refused(change, cause):
    with pytest.raises(volfeed.InputError, match=cause):
        value(STEP_DOWN | change, flat())


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"knock_in": 0.95}, "knock_in, 0.95, is above"),
        ({"dates": [date(2026, 3, 9)], "months": 3}, "months is ignored"),
        (
            {"dates": [date(2026, 1, 9), date(2026, 3, 9)], "barriers": [1, 1]},
            "issued is not given",
        ),
        (
            {"underlyings": [{"name": "SPX"}, {"name": "KOSPI200"}], "correlations": [0]},
            "no fx_vol",
        ),
    ],
)
def test_doubtful_terms_are_valued_with_a_warning(change, cause):
    terms = {"coupon": 0.06, "barriers": [0.9], "knock_in": 0.5, "underlyings": [{"name": "SPX"}]}
    terms |= {} if "dates" in change else {"months": 1}
    with pytest.warns(UserWarning, match=cause):
        volfeed.price_note(terms | change, [flat("SPX"), flat("KOSPI200")], paths=100)
