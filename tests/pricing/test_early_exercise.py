import math

import numpy as np
import pytest
import QuantLib as ql

from tests.support.made_up import black
from volfeed.numerics.bumped import BUMPED, base, bumped, change, unbumped
from volfeed.numerics.jit import kernel
from volfeed.pricing.early_exercise import Stock, premiums

STRIKES = np.array([70.0, 85.0, 100.0, 115.0, 130.0])


@kernel
def with_rate_slopes(rate, payout, years, vol, is_call, fineness):
    """Return the premiums in money on a spot of 100, and their derivatives by the rate."""
    own = bumped(rate, 1e-7, 0.0, 0.0)
    forward, found = 100 * math.exp((own - payout) * years), np.empty((2, len(STRIKES)))
    log_x, sds = np.empty(len(STRIKES), BUMPED), np.empty(len(STRIKES), BUMPED)
    for n in range(len(STRIKES)):
        log_x[n], sds[n] = math.log(STRIKES[n] / forward), vol * math.sqrt(years)
    stock = Stock(unbumped(100.0), forward, years, own, np.empty((0, 2), BUMPED))
    values = premiums(stock, is_call, log_x, sds, fineness)
    for n in range(len(STRIKES)):
        value = values[n] * 100 * math.exp(-payout * years)
        found[0, n], found[1, n] = base(value), change(value, 0) / 1e-7
    return found


def quantlibs(rate, payout, days, vol, kind):
    today, counter, years = ql.Date(2, 3, 2026), ql.Actual365Fixed(), days / 365
    with ql.SavedSettings():
        ql.Settings.instance().evaluationDate = today
        curves = (
            ql.YieldTermStructureHandle(ql.FlatForward(today, r, counter)) for r in (payout, rate)
        )
        flat = ql.BlackConstantVol(today, ql.NullCalendar(), vol, counter)
        quote, vols = ql.QuoteHandle(ql.SimpleQuote(100.0)), ql.BlackVolTermStructureHandle(flat)
        process = ql.BlackScholesMertonProcess(quote, *curves, vols)
        engine = ql.QdFpAmericanEngine(process, ql.QdFpAmericanEngine.highPrecisionScheme())
        prices = []
        for strike in STRIKES:
            payoff = ql.PlainVanillaPayoff(getattr(ql.Option, kind.title()), strike)
            option = ql.VanillaOption(payoff, ql.AmericanExercise(today, today + days))
            option.setPricingEngine(engine)
            prices.append(option.NPV())
    forward = 100 * math.exp((rate - payout) * years)
    return prices - math.exp(-rate * years) * black(forward, STRIKES, years, vol, kind)


@pytest.mark.parametrize(
    ("rate", "payout", "days", "vol", "kind"),
    [
        (0.05, 0.0, 365, 0.2, "put"),
        (0.04, 0.01, 45, 0.6, "put"),
        (0.04, 0.15, 180, 0.4, "call"),
        (0.045, 0.0, 730, 0.9, "put"),
    ],
)
def test_the_fits_premiums_and_their_slopes_agree_with_quantlib(rate, payout, days, vol, kind):
    expected, up, down = (
        quantlibs(rate + own, payout, days, vol, kind) for own in (0, 1e-4, -1e-4)
    )
    coarse, fine = (
        with_rate_slopes(rate, payout, days / 365, vol, kind == "call", own) for own in (1.0, 3.0)
    )
    assert coarse[0] == pytest.approx(expected, rel=0.1, abs=0.004)
    assert fine[0] == pytest.approx(expected, abs=0.004)
    assert fine[1] == pytest.approx((up - down) / 2e-4, rel=0.02, abs=0.01)
