import numpy as np
import pandas as pd
import pytest

import volfeed
from tests.support import measures, real_data, stocks
from tests.support.made_up import at


def fitted(quotes, **carry):
    result = volfeed.fit(quotes, [], config={"carry": carry})
    return result, result.to_document()["carry"]


def assert_sound(result, least=0.98):
    assert measures.inside_in_the_money_too(result).mean() >= least
    assert (result.status, result.alerts) == ("live", [])


@pytest.mark.parametrize("spot", [True, False])
def test_a_payers_dividends_are_implied_with_their_dates(spot):
    quotes = stocks.american(dividend=0.75)
    result, carry = fitted(quotes if spot else quotes.query("kind != 'spot'"))
    assert_sound(result)
    years, amounts = np.transpose(carry["dividends"])
    assert amounts == pytest.approx([0.75] * 4, rel=0.05)
    assert 365 * years == pytest.approx(stocks.QUARTERLY, abs=10)
    assert measures.rate(result.surface, 1.0) == pytest.approx(0.045, abs=0.004)
    assert carry["dividends_implied"]
    assert abs(carry["borrow"]) < 0.005
    rebuilt = volfeed.from_document(result.to_document())
    assert rebuilt.forward(years[1] - 1e-3) - rebuilt.forward(years[1] + 1e-3) > 0.7


def test_a_configured_schedule_wins():
    paid = [{"ex_date": at(days=day).date(), "amount": 0.7} for day in stocks.QUARTERLY]
    result, carry = fitted(stocks.american(dividend=0.75), dividends=paid)
    assert ([amount for _, amount in carry["dividends"]], carry["dividends_implied"]) == (
        [0.7] * 4,
        False,
    )
    assert_sound(result, 0.9)


def test_a_borrow_cost_is_implied_and_alerts_only_if_configured_lower():
    result, carry = fitted(stocks.american(borrow=0.4))
    assert_sound(result)
    assert (carry["borrow"], carry["dividends"]) == (pytest.approx(0.4, abs=0.01), [])
    assert fitted(stocks.american(borrow=0.4), borrow=0.45)[0].alerts == []
    assert fitted(stocks.american(borrow=0.4), borrow=0.01)[0].alerts


def test_a_spot_that_is_wrong_is_not_taken_for_a_borrow_cost():
    quotes = stocks.american(dividend=0.75).copy()
    quotes.loc[quotes.kind == "spot", ["bid", "ask"]] += 4
    assert {alert["rule"] for alert in fitted(quotes)[0].alerts} == {"reversal"}


def test_one_expiry_with_no_spot_states_its_rate():
    result, _ = fitted(stocks.american(dividend=0.75).query("expiry == @at(days=109)"))
    assert_sound(result)
    assert 0.03 < measures.rate(result.surface, 109 / 365) < 0.055
    assert "4.0% by default" in result.to_document()["assumed"]["rate"]


def test_a_dividend_goes_when_its_day_passes():
    calibrator = volfeed.Calibrator("XYZ", [])
    assert (
        len(calibrator.update(stocks.american(dividend=0.75)).to_document()["carry"]["dividends"])
        == 4
    )
    left = (
        tuple(day - 50 for day in stocks.DAYS[1:]),
        tuple(day - 50 for day in stocks.QUARTERLY[1:]),
    )
    later = stocks.american(dividend=0.75, days=left[0], ex_days=left[1])
    gone = pd.Timedelta(days=50)
    result = calibrator.update(later.assign(time=later.time + gone, expiry=later.expiry + gone))
    assert [own for _, own in result.to_document()["carry"]["dividends"]] == pytest.approx(
        [0.75] * 3, rel=0.1
    )
    assert_sound(result)


@pytest.mark.parametrize(("name", "index"), real_data.STOCK_DAYS.items())
def test_real_stocks_are_repriced_at_the_indexs_rates(name, index):
    result = volfeed.fit(real_data.path(name), [])
    assert_sound(result, 0.99)
    assert measures.rate_gap(result.surface, real_data.surface(index)) < 0.01
    assert bool(result.to_document()["carry"]["dividends"]) == ("spy" in name)
