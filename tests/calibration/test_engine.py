"""Each kind of evidence, and the hard inputs, on made-up markets."""

import numpy as np
import pandas as pd
import pytest
import QuantLib as ql
from hypothesis import given
from hypothesis import strategies as st

import volfeed
from tests.support import measures, scenarios
from tests.support.made_up import STRIKES, at, black, chain, shifted, with_rows


def atm(result, days=91):
    return result.surface.implied_vol(result.surface.forward(at(days=days)), at(days=days))


def rejected(result):
    quotes = result.quotes.dropna(subset="rejected")
    return dict(zip(quotes.strike, quotes.rejected, strict=True))


@given(
    spot=st.sampled_from([0.5, 100.0, 90_000.0]),
    vol=st.floats(0.05, 1.5),
    skew=st.floats(-0.6, 0.3),
    rate=st.floats(-0.01, 0.1),
    day=st.integers(1, 400),
)
def test_any_sound_market_is_fitted_inside_and_free_of_arbitrage(spot, vol, skew, rate, day):
    sd = vol * (day / 365) ** 0.5
    strikes = spot * np.exp(sd * np.linspace(-3, 2.5, 25))
    quotes = chain(
        spot=spot, vol=vol, skew=skew * vol * min(1, 0.3 / sd), rate=rate, days=(day, 2 * day),
        strikes=strikes, half=0.003 * spot * sd,
    )  # fmt: skip
    result = volfeed.fit(quotes)
    assert measures.inside_of(result).all()
    assert measures.worst_arbitrage(result.surface) < 1e-9
    assert result.surface.forward(day / 365) == pytest.approx(
        spot * np.exp(rate * day / 365), rel=0.002 * sd
    )
    assert result.alerts == []


@given(seed=st.integers(0, 10_000))
def test_nonsense_gives_a_reason_or_a_surface_free_of_arbitrage(seed):
    rng = np.random.default_rng(seed)
    quotes = chain().sample(rng.integers(1, 150), random_state=seed)
    noise = np.exp(rng.normal(0, rng.choice([0.01, 0.3, 3]), len(quotes)))
    try:
        result = volfeed.fit(quotes.assign(bid=quotes.bid * noise, ask=quotes.ask * noise))
    except volfeed.FitError as error:
        reason = str(error)
    else:
        reason = "XYZ cannot be fitted: " * bool(measures.worst_arbitrage(result.surface) < 1e-9)
    assert reason.startswith("XYZ cannot be fitted: ")


def test_falling_variance_is_an_alert_and_not_in_the_surface():
    result = volfeed.fit(chain(vol=[0.4, 0.25], days=[91, 182]))
    assert [(alert["type"], alert["rule"]) for alert in result.alerts] == [
        ("arbitrage", "calendar")
    ]
    assert measures.worst_arbitrage(result.surface) < 1e-9


def test_one_bad_expiry_does_not_move_the_others():
    result = volfeed.fit(chain(vol=[0.2, 0.5, 0.2, 0.2, 0.2], days=[30, 60, 91, 120, 182]))
    assert [atm(result, days) for days in (30, 91, 120, 182)] == pytest.approx([0.2] * 4, abs=1e-3)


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


def test_structures_reach_three_years():
    market = scenarios.simulated()
    ((listed, _),) = scenarios.steps(market, 1)
    structures = scenarios.broker_structures(market)
    without, with_them = volfeed.fit(listed), volfeed.fit(pd.concat([listed, structures]))
    priced = with_them.quotes.query("kind == 'structure'")
    assert len(priced) == 56
    assert measures.inside(priced, priced.model_price).all()
    assert measures.inside_of(with_them).mean() > 0.99
    assert measures.worst_arbitrage(with_them.surface) < 1e-9
    errors = [scenarios.error_at(result.surface, market, 2) for result in (without, with_them)]
    assert errors[1] < errors[0] / 2
    assert with_them.models["heston"].quotes == without.models["heston"].quotes + 56


def test_a_structure_is_tied_to_its_reference_and_lapses():
    price = np.exp(-0.06) * black(95 * np.exp(0.06), 100, 2, 0.25, "call")
    call = {"kind": "structure", "code": "CALL", "strike": 100, "expiry": at(days=730)}
    call |= {"bid": price - 0.02, "ask": price + 0.02, "reference": 95, "reference_kind": "spot"}
    calibrator = volfeed.Calibrator("XYZ", models=[])
    spot = {"kind": "spot", "last": 100.0}
    result = calibrator.update(with_rows(chain(skew=0), spot, call | {"ttl_seconds": 60}))
    assert result.surface.implied_vol(100 / 0.95, 2.0) == pytest.approx(0.25, abs=0.001)
    result = calibrator.update(chain(61, skew=0))
    assert len(result.surface.expiries) == 3
    assert result.quotes.rejected.iloc[-1] == "stale"


def test_carry_policies():
    future = {"kind": "future", "expiry": at(days=91), "bid": 100.9, "ask": 101.0}
    quotes = with_rows(chain(), future, {"kind": "spot", "last": 100.0})

    def surface(**carry):
        return volfeed.fit(quotes, config={"carry": carry}).surface

    assert surface().forward(at(days=91)) == pytest.approx(100 * np.exp(0.03 * 91 / 365), abs=2e-3)
    assert surface().discount(at(days=182)) == pytest.approx(np.exp(-0.03 * 182 / 365), abs=1e-4)
    assert surface(policy="futures").forward(at(days=91)) == pytest.approx(100.95, rel=1e-14)
    document = volfeed.fit(quotes, config={"carry": {"policy": "futures"}}).to_document()
    assert document["expiries"][1]["implied_dividends"] == pytest.approx(-0.198, abs=0.01)

    paid = [{"ex_date": at(days=60).date(), "amount": 2.0}]
    scheduled = surface(policy="schedule", rate=0.05, dividends=paid)
    assert scheduled.forward(at(days=59)) == pytest.approx(100 * np.exp(0.05 * 59 / 365), abs=1e-3)
    assert scheduled.forward(at(days=59)) - scheduled.forward(at(days=60)) == pytest.approx(
        2, abs=0.02
    )


def test_futures_style_premiums_are_not_discounted():
    result = volfeed.fit(chain(rate=0.0, underlying="HSCEI"))
    assert result.surface.discount(0.3) == 1
    assert measures.inside_of(result).all()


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


def test_a_broken_butterfly_and_a_typing_error_are_named():
    calibrator = volfeed.Calibrator("XYZ")
    before = atm(calibrator.update(chain()))
    quotes = shifted(chain(1), 0.5, strike=102.5)
    slipped = (quotes.strike == 90) & (quotes.kind == "put") & (quotes.expiry == at(days=182))
    quotes.loc[slipped, ["bid", "ask"]] *= 10
    result = calibrator.update(quotes)
    assert rejected(result) == {102.5: "arbitrage", 90: "typo"}
    assert atm(result) == pytest.approx(before, abs=1e-4)
    assert rejected(calibrator.update(chain(2))) == {}


def test_a_lone_spike_is_held_until_it_has_stood():
    calibrator, terms = (
        volfeed.Calibrator("XYZ"),
        {"days": [91], "strikes": STRIKES[::2], "half": 0.005},
    )
    calibrator.update(chain(**terms))
    raised = shifted(chain(5, **terms).query("strike == 110 and kind == 'call'"), 0.2, 110)
    assert rejected(calibrator.update(raised)) == {110: "spike"}
    assert rejected(calibrator.update(chain(8, days=[91], strikes=[90], half=0.005))) != {
        110: "spike"
    }


@pytest.mark.parametrize(
    ("rules", "change", "reason"),
    [
        ({}, {"bid": 5.0, "ask": 4.0}, "crossed"),
        ({"max_spread": 1}, {"bid": 3.0, "ask": 6.0}, "too_wide"),
        ({"min_volume": 1}, {"volume": 0.0}, "illiquid"),
        ({"min_open_interest": 10}, {"open_interest": 5.0}, "illiquid"),
        ({"preset": "desk"}, {"strike": 160.0, "bid": np.nan, "ask": 0.02}, "out_of_range"),
        ({"preset": "academic"}, {"expiry": at(days=3)}, "out_of_range"),
        ({}, {"expiry": at(days=-0.5)}, "expired"),
    ],
)
def test_the_desks_rules(rules, change, reason):
    row = chain(strikes=[101.0], days=[91]).iloc[0].to_dict() | change
    result = volfeed.fit(with_rows(chain(), row), config={"filter": rules})
    assert rejected(result) == {row["strike"]: reason}


@pytest.mark.parametrize("bid", [-1.0, 0.0])
def test_an_emptied_side_is_gone_and_a_late_quote_is_passed_over(bid):
    calibrator = volfeed.Calibrator("XYZ", models=[])
    calibrator.update(chain())
    calibrator.update(chain(2, strikes=[100]).assign(bid=bid, bid_size=0.0))
    quotes = calibrator.update(chain(1, strikes=[100])).quotes
    assert quotes.bid[quotes.strike == 100].isna().all()
