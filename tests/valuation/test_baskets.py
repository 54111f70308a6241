import numpy as np
import pytest
import QuantLib as ql

import volfeed
from tests.support import real_data
from tests.support.exact import RATE, flat

VOLS = 0.2, 0.35


def quantlibs(payoff, kind, spots=(100, 100)):
    """Stulz's formulas for the best and the worst, and Choi's quadrature for the mean."""
    today, counter = ql.Settings.instance().evaluationDate, ql.Actual365Fixed()
    rate, none = (ql.YieldTermStructureHandle(ql.FlatForward(today, r, counter)) for r in (RATE, 0))
    vols = (ql.BlackConstantVol(today, ql.NullCalendar(), vol, counter) for vol in VOLS)
    both = [
        ql.BlackScholesMertonProcess(
            ql.makeQuoteHandle(spot), none, rate, ql.BlackVolTermStructureHandle(vol)
        )
        for spot, vol in zip(spots, vols, strict=True)
    ]
    plain = ql.PlainVanillaPayoff(getattr(ql.Option, kind.title()), 102)
    if payoff == "weighted":
        paid = ql.AverageBasketPayoff(plain, 2)
        engine = ql.ChoiBasketEngine(both, ql.Matrix([[1, 0.4], [0.4, 1]]), 20)
    else:
        paid = (ql.MaxBasketPayoff if payoff == "best-of" else ql.MinBasketPayoff)(plain)
        engine = ql.StulzEngine(*both, 0.4)
    option = ql.BasketOption(paid, ql.EuropeanExercise(today + 365))
    option.setPricingEngine(engine)
    return option.NPV()


def priced(payoff="weighted", kind="call", **terms):
    both = [flat(name, vol) for name, vol in zip("AB", VOLS, strict=True)]
    terms = {"strike": 102, "years": 1, "correlations": [0.4], "paths": 20_000} | terms
    return volfeed.price_basket(terms.pop("surfaces", both), kind, payoff=payoff, **terms)


@pytest.mark.parametrize("kind", ["call", "put"])
@pytest.mark.parametrize("payoff", ["best-of", "worst-of", "weighted"])
def test_against_closed_forms(payoff, kind):
    found = priced(payoff, kind)
    assert found["price"] == pytest.approx(quantlibs(payoff, kind), abs=3 * found["standard_error"])
    moved = np.array([[quantlibs(payoff, kind, (a, b)) for b in (99, 101)] for a in (99, 101)])
    for ours, name, theirs in (
        (found["greeks"]["A"], "delta", np.diff(moved, axis=0).mean() / 2),
        (found["cross_gammas"]["A/B"], "gamma", np.diff(np.diff(moved), axis=0).item() / 4),
    ):
        room = 3 * ours[f"{name}_standard_error"] + 0.005 * abs(theirs)
        assert ours[name] == pytest.approx(theirs, abs=room)


def test_a_basket_of_one_is_the_surfaces_own_option():
    surface = real_data.surface(real_data.SPX)
    found = priced("weighted", "put", surfaces=[surface], correlations=[], weights=[2], strike=8000)
    exact = 2 * surface.price(4000, 1, "put")
    assert found["price"] == pytest.approx(exact, abs=3 * found["standard_error"])


@pytest.mark.parametrize(
    ("terms", "cause"),
    [
        ({"correlations": []}, "2 underlyings need 1 correlations"),
        ({"correlations": [1.2]}, "correlations .* contradict"),
        ({"weights": [1]}, "weights must be 2 numbers"),
        ({"weights": [1, np.nan]}, "weights must be 2 numbers"),
        ({"payoff": "median"}, "payoff must be one of"),
        ({"surfaces": [flat()] * 2}, "different underlyings"),
    ],
)
def test_impossible_terms_are_refused(terms, cause):
    with pytest.raises(volfeed.InputError, match=cause):
        priced(**terms)
