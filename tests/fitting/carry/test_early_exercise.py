import numpy as np
import pytest
import QuantLib as ql

import volfeed
from tests.support import measures
from tests.support.made_up import at, chain, with_rows
from tests.support.measures import atm


def american(kind, strike, days, on_future, dividend):
    today, counter = ql.Date(2, 3, 2026), ql.Actual365Fixed()
    with ql.SavedSettings():
        ql.Settings.instance().evaluationDate = today
        rate, carry = (
            ql.YieldTermStructureHandle(ql.FlatForward(today, r, counter))
            for r in (0.05, 0.05 * on_future)
        )
        vol = ql.BlackConstantVol(today, ql.NullCalendar(), 0.2, counter)
        process = ql.BlackScholesMertonProcess(
            ql.QuoteHandle(ql.SimpleQuote(100)), carry, rate, ql.BlackVolTermStructureHandle(vol)
        )
        payoff = ql.PlainVanillaPayoff(ql.Option.Call if kind == "call" else ql.Option.Put, strike)
        option = ql.VanillaOption(payoff, ql.AmericanExercise(today, today + days))
        engine = ql.FdBlackScholesVanillaEngine(
            process, ql.DividendVector([today + 60], [dividend]), 200, 300, 0,
            ql.FdmSchemeDesc.Douglas(), False, 0.0, ql.FdBlackScholesVanillaEngine.Escrowed,
        )  # fmt: skip
        option.setPricingEngine(engine)
        return option.NPV()


@pytest.mark.parametrize(("on_future", "dividend"), [(False, 0.0), (False, 1.5), (True, 0.0)])
def test_early_exercise_is_stripped_from_quantlibs_american_prices(on_future, dividend):
    quotes = chain(days=[91, 365], strikes=np.arange(80, 121, 5.0))
    prices = np.array(
        [
            american(row.kind, row.strike, (row.expiry - at()).days, on_future, dividend)
            for row in quotes.itertuples()
        ]
    )
    quotes = quotes.assign(bid=(prices - 0.03).clip(0), ask=prices + 0.03, exercise="american")
    level = {"kind": "spot", "bid": 99.99, "ask": 100.01}
    config = {}
    if on_future:
        quotes, level = quotes.assign(underlying="ES"), level | {"kind": "future"}
        level["expiry"] = at(days=365)
    if dividend:
        config = {"carry": {"dividends": [{"ex_date": at(days=60).date(), "amount": dividend}]}}
    result = volfeed.fit(with_rows(quotes, level), config=config)
    assert [atm(result, 91), atm(result, 365)] == pytest.approx([0.2, 0.2], abs=0.002)
    options = result.quotes.dropna(subset="strike")
    assert measures.inside(options, options.model_price).mean() > 0.95
    assert result.alerts == []
