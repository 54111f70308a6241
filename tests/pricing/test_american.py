import math

import numpy as np
import pytest
import QuantLib as ql

import volfeed
from tests.support import real_data, stocks
from tests.support.fine_grid import fine_price
from tests.support.made_up import at, chain
from volfeed.pricing.american import Exercise, american_partials, american_values
from volfeed.pricing.partials import PARTIALS


def quarterly(first, amount, years):
    return tuple((date, amount) for date in np.arange(first, years, 0.25).tolist())


# The spot, the years, the rate, the yield, the dividends and the volatility.
CASES = {
    "a month": (556, 0.082, 0.04, 0.0, (), 0.22),
    "a dividend tomorrow": (200, 0.37, 0.043, 0.0015, quarterly(0.003, 0.5, 0.37), 0.14),
    "one just before expiry": (300, 0.12, 0.043, 0.0, quarterly(0.113, 1.7, 0.12), 0.14),
    "a high payout": (50, 1.0, 0.045, 0.0, quarterly(0.123, 0.75, 1.0), 0.25),
    "a negative borrow": (200, 1.0, 0.043, -0.003, quarterly(0.045, 0.45, 1.0), 0.16),
    "hard to borrow": (50, 1.0, 0.045, 0.4, (), 0.25),
    "a future": (300, 0.45, 0.02, 0.02, (), 0.14),
    "negative rates": (100, 1.0, -0.005, -0.01, (), 0.1),
    "very volatile": (20, 1.5, 0.045, 0.003, (), 1.2),
}


def options(name):
    spot, years, rate, payout, dividends, vol = CASES[name]
    risky = spot - sum(amount * math.exp(-rate * date) for date, amount in dividends)
    terms = Exercise(risky * math.exp((rate - payout) * years), years, rate, payout, dividends)
    strikes = np.tile(spot * np.exp(np.linspace(-2.4, 2.4, 9) * min(vol * years**0.5, 0.6)), 2)
    return terms, strikes, np.repeat([True, False], 9), np.full(18, vol * years**0.5)


@pytest.mark.parametrize("name", CASES)
def test_prices_are_within_half_a_cent_of_a_fine_grid(name):
    terms, strikes, is_call, sds = options(name)
    grid = [fine_price(*terms, *own) for own in zip(strikes, is_call, sds, strict=True)]
    assert american_values(terms, strikes, is_call, sds) == pytest.approx(grid, abs=0.005)


def test_deep_calls_are_as_near_where_a_dividend_equals_the_interest_on_the_strike():
    terms = Exercise(770.0, 1.88, 0.045, 0.0, quarterly(0.134, 1.85, 1.88))
    strikes = np.arange(130.0, 220.0, 20.0)
    grid = [fine_price(*terms, strike, True, 0.7, 1200) for strike in strikes]
    found = american_values(terms, strikes, np.full(5, True), np.full(5, 0.7))
    assert found == pytest.approx(grid, abs=0.005)


@pytest.mark.parametrize("name", CASES)
def test_a_price_gives_its_volatility_back_unless_it_is_exercised(name):
    terms, strikes, is_call, sds = options(name)
    prices, higher, floor = (
        american_values(terms, strikes, is_call, own * sds) for own in (1, 1.01, 1e-5)
    )
    quoted, held = np.array([prices, 0.99 * floor - 1e-3]), higher > prices + 1e-3
    found, none = american_partials(terms, strikes, is_call, 1.3 * sds, quoted)[PARTIALS:]
    assert found[held] == pytest.approx(sds[held], rel=1e-4)
    assert np.isnan(none).all()


def test_a_price_depends_on_no_other_option_even_where_solutions_are_dropped():
    terms, rng = options("a high payout")[0], np.random.default_rng(0)
    strikes, sds = np.exp(rng.uniform([2.5, -4], [5, 0.5], (400, 2))).T.copy()
    is_call = rng.random(400) < 0.5
    together = american_partials(terms, strikes, is_call, sds)
    for n in range(0, 400, 40):
        alone = american_partials(terms, *(own[n : n + 1] for own in (strikes, is_call, sds)))
        assert together[:, n] == pytest.approx(alone[:, 0], rel=1e-12)


def test_the_price_and_greeks_of_a_put_against_quantlib():
    today, counter = ql.Date(2, 3, 2026), ql.Actual365Fixed()
    with ql.SavedSettings():
        ql.Settings.instance().evaluationDate = today

        def theirs(strike, spot=100.0, vol=0.2, rate=0.05, days=365):
            curves = (
                ql.YieldTermStructureHandle(ql.FlatForward(today, r, counter)) for r in (0, rate)
            )
            flat = ql.BlackConstantVol(today, ql.NullCalendar(), vol, counter)
            quote, vols = ql.QuoteHandle(ql.SimpleQuote(spot)), ql.BlackVolTermStructureHandle(flat)
            process = ql.BlackScholesMertonProcess(quote, *curves, vols)
            payoff = ql.PlainVanillaPayoff(ql.Option.Put, strike)
            option = ql.VanillaOption(payoff, ql.AmericanExercise(today, today + days))
            scheme = ql.QdFpAmericanEngine.highPrecisionScheme()
            option.setPricingEngine(ql.QdFpAmericanEngine(process, scheme))
            return option.NPV()

        quotes = chain(skew=0, rate=0.05, days=[365], half=1e-4, strikes=np.arange(50, 180, 2.5))
        spot = {"kind": "spot", "last": 100.0, "underlying": "XYZ", "time": at()}
        surface = volfeed.fit([*quotes.to_dict("records"), spot], []).surface
        for k in (85.0, 100.0, 115.0):
            assert surface.price(k, 1.0, "put", "american") == pytest.approx(theirs(k), abs=1e-3)
            expected = {
                "delta": (theirs(k, 100.1) - theirs(k, 99.9)) / 0.2,
                "gamma": (theirs(k, 100.2) + theirs(k, 99.8) - 2 * theirs(k)) / 0.04,
                "vega": (theirs(k, vol=0.201) - theirs(k, vol=0.199)) / 0.002,
                "theta": (theirs(k, days=364) - theirs(k, days=366)) * 365 / 2,
                "rho": (theirs(k, rate=0.051) - theirs(k, rate=0.049)) / 0.002,
            }
            greeks = surface.greeks(k, 1.0, "put", "american")
            assert {name: greeks[name] for name in expected} == pytest.approx(expected, rel=0.01)


def test_a_document_alone_prices_a_stock_with_its_dividends():
    quotes = stocks.american(dividend=0.75)
    surface = volfeed.from_document(volfeed.fit(quotes, []).to_document())
    inside = []
    for (expiry, kind), own in quotes.groupby(["expiry", "kind"]):
        prices = surface.price(own.strike.to_numpy(), expiry, kind, exercise="american")
        inside += [*(own.bid <= prices) & (prices <= own.ask)]
    assert np.mean(inside) > 0.99


def test_spys_puts_in_the_money_from_the_document_alone():
    quotes = real_data.chain("SPY")
    surface = volfeed.from_document(volfeed.fit(quotes, []).to_document())
    puts = quotes[
        (quotes.kind == "put") & (quotes.strike > 557) & quotes.expiry.isin(surface.expiries)
    ]
    inside = []
    for expiry, own in puts.groupby("expiry"):
        prices = surface.price(own.strike.to_numpy(), expiry, "put", "american")
        inside += [*(own.bid <= prices) & (prices <= own.ask)]
    assert len(inside) > 500
    assert np.mean(inside) > 0.99
    assert 92.53 < surface.price(650, expiry, "put", "american") < 94.67
    exercised = surface.greeks(650, expiry, "put", "american")
    assert exercised == pytest.approx(
        dict.fromkeys(exercised, 0) | {"delta": -1, "smile_delta": -1}
    )


def test_spys_long_puts_are_inside_on_a_day_with_dividends():
    table = volfeed.fit(real_data.path(real_data.SPY_2026), []).chain
    puts = table[(table.kind == "put") & (table.strike > 771) & (table.bid > 0)].dropna(
        subset="theo"
    )
    assert len(puts) > 2000
    assert (puts.edge == 0).mean() > 0.99


def test_options_on_a_future_are_exercised_into_it_whatever_the_spot():
    quotes = stocks.on_futures(vols=(0.3, 0.3), forwards=(3.0, 3.0)).assign(underlying="ES")
    document = volfeed.fit(quotes, [], config={"carry": {"rate": 0.05}}).to_document()
    surface = volfeed.from_document(document | {"spot": 57.0})
    forward = surface.forward(0.1)
    assert surface.price(20, 0.1, "call", "american") == pytest.approx(forward - 20)
    assert surface.price(200, 0.1, "put", "american") == pytest.approx(200 - forward)


def test_an_unknown_style_is_refused():
    with pytest.raises(volfeed.InputError, match='"european" or "american", not \'bermudan\''):
        volfeed.fit(chain(), []).surface.price(100, 0.1, "put", "bermudan")
