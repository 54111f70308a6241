from functools import partial

import numpy as np
import pytest
import QuantLib as ql

import volfeed
from tests.support import real_data
from tests.support.exact import flat, vanilla_misses
from tests.support.made_up import chain, with_rows
from volfeed.valuation.monte_carlo import REDUCTIONS

BASE = {"spot": 100, "strike": 105, "years": 0.5, "rate": 0.05}
SIGMA = {"sigma": 0.2}
HESTON = {"v0": 0.04, "kappa": 2, "theta": 0.04, "xi": 0.5, "rho": -0.7}
REGIMES = {"sigma1": 0.2, "sigma2": 0.4, "lambda1": 26.340129, "lambda2": 26.340129}

# Ki, Lee and Choi (2004), by kind and kurtosis, at strikes 75 to 120. They need a 5% yield.
# The put at kurtosis 4 and strike 90 reads 0.24, a slip for 1.24.
LEPTOKURTIC = {
    ("call", 3): [22.91, 18.04, 13.41, 9.27, 5.90, 3.42, 1.81, 0.88, 0.39, 0.16],
    ("call", 4): [22.94, 18.09, 13.44, 9.20, 5.73, 3.26, 1.75, 0.92, 0.48, 0.25],
    ("call", 5): [22.97, 18.14, 13.47, 9.15, 5.57, 3.11, 1.70, 0.96, 0.57, 0.34],
    ("call", 6): [23.00, 18.18, 13.49, 9.10, 5.43, 2.97, 1.65, 1.00, 0.64, 0.40],
    ("call", 7): [23.02, 18.21, 13.51, 9.06, 5.30, 2.84, 1.62, 1.03, 0.69, 0.46],
    ("put", 3): [0.02, 0.13, 0.47, 1.31, 2.91, 5.41, 8.78, 12.82, 17.30, 22.05],
    ("put", 4): [0.06, 0.18, 0.50, 1.24, 2.75, 5.25, 8.71, 12.86, 17.40, 22.15],
    ("put", 5): [0.09, 0.23, 0.53, 1.19, 2.59, 5.10, 8.66, 12.90, 17.48, 22.23],
    ("put", 6): [0.11, 0.27, 0.56, 1.14, 2.44, 4.96, 8.62, 12.94, 17.55, 22.29],
    ("put", 7): [0.13, 0.30, 0.58, 1.10, 2.32, 4.83, 8.58, 12.97, 17.61, 22.35],
}
# From the characteristic function, by years and starting regime, at strikes 80 to 120.
REGIME_CALLS = {
    (0.1, 1): [20.354233, 10.912037, 3.889228, 0.869312, 0.142253],
    (0.1, 2): [20.384796, 11.138548, 4.356381, 1.174526, 0.237029],
    (0.5, 1): [22.925264, 15.446667, 9.708982, 5.730570, 3.207846],
    (0.5, 2): [23.023357, 15.609372, 9.910086, 5.930225, 3.376138],
}


def priced(model, params, kind="call", **terms):
    return volfeed.price(model, kind, params=params, **BASE | terms)


def price(*arguments, **terms):
    return priced(*arguments, **terms)["price"]


def test_the_closed_forms_reference_values():
    assert price("black-scholes", SIGMA) == pytest.approx(4.581680, abs=1e-6)
    assert price("black-scholes", SIGMA, "put") == pytest.approx(6.989221, abs=1e-6)
    terms = {"spot": 5000, "strike": 5000, "years": 3 / 8760, "rate": 0}
    assert price("black76", SIGMA, **terms) == pytest.approx(7.382754, abs=1e-6)
    terms = {"spot": 1e5, "strike": 1.1e5, "years": 0.25, "rate": 0}
    assert price("black76", {"sigma": 0.5}, **terms) / 1e5 == pytest.approx(0.0619043, abs=1e-7)
    terms = {"spot": 5e4, "strike": 5e4, "years": 0.25, "rate": 0.03}
    call, put = (price("heston", HESTON, kind, **terms) for kind in ("call", "put"))
    assert 2500 - (call - put) == pytest.approx(2126.40, abs=0.005)
    assert price("heston", HESTON, strike=110, rate=0) == pytest.approx(1.22980452, abs=1e-8)


@pytest.mark.parametrize(("kind", "kurtosis"), LEPTOKURTIC)
def test_the_leptokurtic_tables(kind, kurtosis):
    terms = {"spot": 98, "years": 0.1, "dividend_yield": 0.05}
    one = partial(price, "leptokurtic", {"sigma": 0.35, "kurtosis": kurtosis}, kind, **terms)
    found = [one(strike=strike) for strike in range(75, 121, 5)]
    assert found == pytest.approx(LEPTOKURTIC[kind, kurtosis], abs=0.0051)


@pytest.mark.parametrize(("years", "regime"), REGIME_CALLS)
def test_regime_switching_exactly_and_on_its_tree(years, regime):
    for extra, tolerance in (({}, 1e-6), ({"steps": 300}, 0.005)):
        params = REGIMES | {"regime": regime} | extra
        one = partial(price, "regime-switching", params, years=years, rate=0.04)
        found = [one(strike=strike) for strike in range(80, 121, 10)]
        assert found == pytest.approx(REGIME_CALLS[years, regime], abs=tolerance)


@pytest.mark.slow
def test_trees_against_the_textbook_and_quantlib():
    terms = {"strike": 100, "years": 1}
    assert price("binomial", SIGMA | {"steps": 2}, **terms) == pytest.approx(9.540501, abs=1e-6)
    twins = REGIMES | {"sigma2": 0.2}
    for strike, theirs in ((100, 6.090371), (115, 15.778763)):
        for model, params in (("binomial", SIGMA), ("regime-switching", twins)):
            ours = price(model, params, "put", strike=strike, years=1, american=True)
            assert ours == pytest.approx(theirs, abs=0.002)


@pytest.mark.parametrize(
    "terms", [{"dividend_yield": 0.02}, {"dividends": [(0.25, 2.0), (0.7, 9.0)]}]
)
@pytest.mark.parametrize("kind", ["call", "put"])
def test_every_route_to_black_scholes_gives_its_greeks(kind, terms):
    exact = priced("black-scholes", SIGMA, kind, **terms)
    bumped = priced("leptokurtic", SIGMA | {"kurtosis": 3}, kind, **terms)
    assert bumped == pytest.approx(exact, rel=1e-4)
    assert priced("binomial", SIGMA, kind, **terms) == pytest.approx(exact, rel=0.01)


def test_sabr_and_svi_against_quantlib():
    forward = 100 * np.exp(0.025)
    vol = ql.sabrVolatility(105, forward, 0.5, 2.0, 0.5, 0.8, -0.4)
    ours = price("sabr", {"alpha": 2.0, "beta": 0.5, "nu": 0.8, "rho": -0.4})
    assert ours == pytest.approx(price("black-scholes", {"sigma": vol}), rel=1e-10)
    vol = ql.SviSmileSection(0.5, forward, [0.01, 0.1, 0.15, -0.5, 0.02]).volatility(105)
    ours = price("svi", {"a": 0.01, "b": 0.1, "rho": -0.5, "m": 0.02, "sigma": 0.15})
    assert ours == pytest.approx(price("black-scholes", {"sigma": vol}), rel=1e-10)


@pytest.mark.parametrize(
    ("model", "params"),
    [("black-scholes", SIGMA), ("heston", HESTON), ("regime-switching", REGIMES)],
)
def test_monte_carlo_converges_and_each_reduction_lowers_its_error(model, params):
    exact, errors = price(model, params), {}
    for method in REDUCTIONS:
        found = priced("monte-carlo", params | {"paths": 20_000}, variance_reduction=method)
        errors[method] = found["standard_error"]
        assert found["price"] == pytest.approx(exact, abs=3.5 * errors[method])
    plain = errors.pop("none")
    assert max(errors.values()) < 0.92 * plain


@pytest.mark.parametrize("method", REDUCTIONS)
def test_the_standard_error_is_the_true_scatter(method):
    terms = {"variance_reduction": method, "payoff": "asian"}
    params = SIGMA | {"paths": 1000, "steps": 4}
    runs = [priced("monte-carlo", params | {"seed": seed}, **terms) for seed in range(150)]
    for name in ("price", "delta", "gamma", "vega", "theta", "rho"):
        error = f"{name}_standard_error".removeprefix("price_")
        stated = np.sqrt(np.mean([run[error] ** 2 for run in runs]))
        assert np.std([run[name] for run in runs]) == pytest.approx(stated, rel=0.2)


@pytest.mark.parametrize(
    ("model", "params"), [("black-scholes", SIGMA), ("regime-switching", REGIMES)]
)
@pytest.mark.parametrize("strike", [105, 210])
def test_simulated_greeks_are_within_their_errors_however_far_the_strike(model, params, strike):
    exact, found = (priced(own, params, strike=strike) for own in (model, "monte-carlo"))
    for name, own in exact.items():
        error = found[f"{name}_standard_error".removeprefix("price_")]
        assert found[name] == pytest.approx(own, abs=3.5 * error + 0.003 * abs(own))


@pytest.mark.parametrize("paid_at", [0.0001, 0.0005, 0.004])
def test_theta_with_a_dividend_within_hours(paid_at):
    terms = {"strike": 100, "dividends": [(paid_at, 1.5)]}
    exact = priced("black-scholes", SIGMA, **terms)["theta"]
    assert exact == pytest.approx(-8, abs=0.05)
    few = {"steps": 400}
    for model, params in (("binomial", few), ("leptokurtic", {"kurtosis": 3}), ("monte-carlo", {})):
        assert priced(model, SIGMA | params, **terms)["theta"] == pytest.approx(exact, rel=0.02)
    american = priced("binomial", SIGMA | few, american=True, **terms)
    assert american["theta"] == pytest.approx(exact, rel=0.02)


def quantlibs(payoff):
    """Closed forms for continuous watching, with Broadie, Glasserman and Kou's shift."""
    today, counter = ql.Settings.instance().evaluationDate, ql.Actual365Fixed()
    rate, none = (ql.YieldTermStructureHandle(ql.FlatForward(today, r, counter)) for r in (0.05, 0))
    vol = ql.BlackVolTermStructureHandle(
        ql.BlackConstantVol(today, ql.NullCalendar(), 0.2, counter)
    )
    process = ql.BlackScholesMertonProcess(ql.QuoteHandle(ql.SimpleQuote(100)), none, rate, vol)
    expiry, shift = ql.EuropeanExercise(today + 365), np.exp(0.5826 * 0.2 / 73**0.5)
    call = ql.PlainVanillaPayoff(ql.Option.Call, 105 * (shift if payoff == "lookback" else 1))
    if payoff == "asian":
        days = [today + 5 * n for n in range(1, 74)]
        option = ql.DiscreteAveragingAsianOption(ql.Average.Arithmetic, 0.0, 0, days, call, expiry)
        engine = ql.MCDiscreteArithmeticAPEngine(
            process, "pseudorandom", controlVariate=True, requiredSamples=5000, seed=1
        )
    elif payoff == "lookback":
        option = ql.ContinuousFixedLookbackOption(100, call, expiry)
        engine = ql.AnalyticContinuousFixedLookbackEngine(process)
    else:
        barrier = 130 * shift if payoff.startswith("up") else 90 / shift
        kind = getattr(ql.Barrier, payoff.title().replace("-And-", ""))
        option = ql.BarrierOption(kind, barrier, 0, call, expiry)
        engine = ql.AnalyticBarrierEngine(process)
    option.setPricingEngine(engine)
    return option.NPV() / (shift if payoff == "lookback" else 1)


@pytest.mark.parametrize(
    "payoff", ["asian", "lookback", "up-and-out", "up-and-in", "down-and-out", "down-and-in"]
)
def test_path_payoffs_against_quantlib(payoff):
    params = SIGMA | {"steps": 73, "paths": 40_000}
    params |= {"barrier": 130 if payoff.startswith("up") else 90} if "and" in payoff else {}
    found = priced("monte-carlo", params, years=1, payoff=payoff)
    assert found["price"] == pytest.approx(quantlibs(payoff), abs=3.5 * found["standard_error"])


@pytest.mark.parametrize(("years", "deviations"), [(7 / 365, -5), (0.05, -8.5), (1, 3), (3, -5)])
def test_local_volatility_reprices_far_vanillas(years, deviations):
    errors, share = vanilla_misses(real_data.surface(real_data.SPX), years, deviations, 30_000)
    assert errors < 3
    assert share < 0.03


def test_a_tail_that_hardly_moves_between_two_expiries_keeps_its_weight():
    surface = volfeed.fit(real_data.deribit_chains()[0]).surface
    assert vanilla_misses(surface, 0.25, -5, 30_000)[0] < 3


def test_on_a_flat_surface_local_volatility_is_black_scholes():
    assert vanilla_misses(flat(), 0.25, -5, 20_000)[1] < 0.02
    terms = {"strike": 105, "years": 0.5, "params": {"paths": 20_000}}
    found = volfeed.price("monte-carlo", "call", surface=flat(), **terms)
    exact = priced("black-scholes", SIGMA, rate=0.03)
    for name in ("delta", "gamma"):
        assert found[name] == pytest.approx(exact[name], abs=3 * found[f"{name}_standard_error"])
    terms |= {"payoff": "down-and-out", "params": {"paths": 20_000, "steps": 20, "barrier": 95}}
    ours = volfeed.price("monte-carlo", "call", surface=flat(), **terms)
    terms["params"] |= SIGMA
    theirs = volfeed.price("monte-carlo", "call", spot=100, rate=0.03, **terms)
    assert ours["price"] == pytest.approx(theirs["price"], abs=ours["standard_error"] / 3)


def test_on_a_surface():
    surface = volfeed.fit(with_rows(chain(skew=-0.3), {"kind": "spot", "last": 100.0})).surface
    for strike, kind in ((85, "put"), (110, "call")):
        found = volfeed.price("monte-carlo", kind, strike=strike, years=0.4, surface=surface)
        exact = surface.price(strike, 0.4, kind)
        assert found["price"] == pytest.approx(exact, abs=3.5 * found["standard_error"])
    ratio = volfeed.price_structure(surface, "put_ratio", [90, 100], [0.4])
    assert ratio["price"] == pytest.approx(surface.price([90, 100], 0.4, "put") @ [-2, 1])


@pytest.mark.parametrize(
    ("model", "params", "terms", "cause"),
    [
        ("black-scholes", {"sigma": -0.2}, {}, "sigma must be .* above 0.* not -0.2"),
        ("black-scholes", {}, {}, "sigma is needed"),
        ("black-scholes", SIGMA | {"rho": 0}, {}, "rho is not a parameter"),
        ("black-scholes", SIGMA, {"rate": 5.25}, "rate must be a fraction"),
        ("black-scholes", SIGMA, {"dividends": [(0.1, 200)]}, "less than the spot"),
        ("black-scholes", SIGMA, {"payoff": "asian"}, "needs the model monte-carlo"),
        ("leptokurtic", SIGMA | {"kurtosis": 2}, {}, "kurtosis must be from 3"),
        ("heston", HESTON, {"american": True}, "needs a tree"),
        ("binomial", {"sigma": 0.01, "steps": 1}, {}, "use more steps"),
        ("binomial", SIGMA | {"steps": 2.5}, {}, "whole number"),
        ("monte-carlo", SIGMA, {"payoff": "up-and-in"}, "barrier is needed"),
        (
            "sabr",
            {"alpha": 0.3, "beta": 1, "nu": 2.5, "rho": -0.95},
            {"strike": 100, "years": 5, "rate": 0},
            "Hagan's formula",
        ),
    ],
)
def test_impossible_terms_are_refused_with_the_rule(model, params, terms, cause):
    with pytest.raises(volfeed.InputError, match=cause):
        priced(model, params, **terms)
