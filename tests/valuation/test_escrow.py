"""The figures in docs/valuation.md for the error of holding cash dividends in escrow."""

import pytest
import QuantLib as ql

import volfeed

SPOT, VOL, RATE = 100.0, 0.25, 0.05
STYLES = (("call", False), ("call", True), ("put", True))  # and whether it is American


def with_drops(kind, american, days, ex_days, amount):
    """At the money, by finite differences: the whole spot is lognormal, and drops by the cash."""
    today, counter = ql.Date(2, 3, 2026), ql.Actual365Fixed()
    with ql.SavedSettings():
        ql.Settings.instance().evaluationDate = today
        process = ql.BlackScholesProcess(
            ql.QuoteHandle(ql.SimpleQuote(SPOT)),
            ql.YieldTermStructureHandle(ql.FlatForward(today, RATE, counter)),
            ql.BlackVolTermStructureHandle(
                ql.BlackConstantVol(today, ql.NullCalendar(), VOL, counter)
            ),
        )
        paid = ql.DividendVector([today + day for day in ex_days], [amount] * len(ex_days))
        end = today + days
        option = ql.VanillaOption(
            ql.PlainVanillaPayoff(getattr(ql.Option, kind.title()), SPOT),
            ql.AmericanExercise(today, end) if american else ql.EuropeanExercise(end),
        )
        # The engine's default for cash dividends is its Spot model.
        option.setPricingEngine(ql.FdBlackScholesVanillaEngine(process, paid, 400, 800))
        return option.NPV()


@pytest.mark.parametrize(
    ("days", "ex_days", "amount", "errors", "vol_points"),
    [
        pytest.param(91, [45], 0.5, (-0.01, -0.01, -0.01), -0.06, marks=pytest.mark.slow),
        pytest.param(365, [30], 2.0, (-0.02, -0.02, -0.02), -0.04, marks=pytest.mark.slow),
        (365, [335], 2.0, (-0.17, -0.18, -0.17), -0.46),
        pytest.param(365, [335], 5.0, (-0.44, -0.44, -0.44), -1.16, marks=pytest.mark.slow),
        pytest.param(
            1095, range(45, 1095, 91), 0.75, (-0.69, -0.69, -0.73), -1.16, marks=pytest.mark.slow
        ),
    ],
)
def test_escrow_prices_too_low_by_the_documented_amounts(days, ex_days, amount, errors, vol_points):
    dividends = [(day / 365, amount) for day in ex_days]
    terms = {"spot": SPOT, "strike": SPOT, "years": days / 365, "rate": RATE}
    terms |= {"dividends": dividends, "params": {"sigma": VOL}}
    for (kind, american), documented in zip(STYLES, errors, strict=True):
        found = volfeed.price("black-scholes", kind, american=american, **terms)
        error = found["price"] - with_drops(kind, american, days, ex_days, amount)
        assert error == pytest.approx(documented, abs=0.007), (kind, american)
        if not american:
            assert 100 * error / found["vega"] == pytest.approx(vol_points, abs=0.007)
    rule_of_thumb = -100 * VOL * sum(amount / SPOT * day / days for day in ex_days)
    assert rule_of_thumb == pytest.approx(vol_points, rel=0.05)
