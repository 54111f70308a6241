import json

import numpy as np
import pandas as pd
import pytest

import volfeed
from tests.support import hiding, measures, real_data
from tests.support.made_up import chain
from tests.support.vol_time import closes, ny, priced, trading_days, variance_of

FRIDAY, DAY = ny("2026-03-27 16:00"), 1e-4  # a business day's variance


def market(expiries, closed_day, now=FRIDAY, underlying="SPX"):
    variances = {at: DAY * trading_days(now, at, closed_day) for at in expiries}
    return priced(now, variances, underlying, skew=-0.2)


@pytest.fixture(scope="module")
def weekly():
    return volfeed.fit(market(closes("2026-04-10", "2026-05-08", "W-FRI"), 0.12))


@pytest.mark.parametrize("day", ["03-30", "04-02", "04-06", "04-13", "04-22"])
def test_variance_is_shared_out_by_sessions_and_a_holiday_is_a_closed_day(weekly, day):
    expiry = ny(f"2026-{day} 16:00")
    true = DAY * trading_days(FRIDAY, expiry, 0.12)
    assert variance_of(weekly.surface, expiry) == pytest.approx(true, rel=0.025)


def test_a_session_weighs_more_than_its_night(weekly):
    times = map(ny, ["2026-03-30 16:15", "2026-03-31 09:30", "2026-03-31 16:15"])
    night, session = np.diff([variance_of(weekly.surface, at) for at in times])
    assert session / (night + session) == pytest.approx(0.6, abs=0.03)


@pytest.mark.parametrize(
    ("underlying", "closed_day"), [("SPX", 0.4), ("SPX", 1.0), ("XYZ", 0.1), ("BTC", 1.0)]
)
def test_daily_expiries_overrule_the_default_weights(underlying, closed_day):
    now = ny("2026-04-07 16:00")
    quotes = market(closes("2026-04-08", "2026-04-29"), closed_day, now, underlying)
    surface = volfeed.fit(
        quotes[quotes.expiry != ny("2026-04-20 16:00")].assign(premium="cash"), []
    )
    friday, monday = (variance_of(surface.surface, ny(f"2026-04-{n} 16:00")) for n in (17, 20))
    assert (monday - friday) / DAY == pytest.approx(1 + 2 * closed_day, rel=0.03)


def test_a_weight_that_is_set_is_kept():
    quotes = market(closes("2026-03-30", "2026-04-17"), 0.12)
    config = {"underlyings": {"SPX": {"contract": {"closed_day_weight": 1, "night_weight": 1}}}}
    surface = volfeed.fit(quotes, [], config=config).surface
    shares = [variance_of(surface, FRIDAY + pd.Timedelta(days=n)) for n in (0.5, 1, 3)]
    assert shares == pytest.approx(np.array([0.5, 1, 3]) / 3 * 1.24 * DAY, rel=0.15)


def test_an_unknown_market_keeps_the_calendar():
    result = volfeed.fit(chain(skew=0))
    assert result.to_document()["clock"]["knots"] == []
    assert result.surface.local_vol(100, 5.5 / 365) == pytest.approx(0.2, abs=0.003)


def test_theta_is_what_the_next_day_takes(weekly):
    expiry, thetas = ny("2026-04-17 16:00"), []
    tuesday = ny("2026-03-31 16:00")
    for now, result in ((FRIDAY, weekly), (tuesday, volfeed.fit(market([expiry], 0.12, tuesday)))):
        left, then = (trading_days(at, expiry, 0.12) for at in (now, now + pd.Timedelta(days=1)))
        price = result.surface.price(100, expiry, "call")
        thetas.append(result.surface.greeks(100, expiry, "call")["theta"] / 365)
        assert thetas[-1] == pytest.approx(
            price * ((then / left) ** 0.5 - 1), rel=0.25 if now == FRIDAY else 0.04
        )
    assert thetas[1] < 5 * thetas[0] < 0


def test_local_volatility_is_the_days_at_any_hour(weekly):
    hours = [ny(f"2026-03-{day}") for day in ("28 12:00", "30 17:00", "31 03:00", "31 12:00")]
    saturday, *tuesday = (weekly.surface.local_vol(100, at) for at in hours)
    assert tuesday == pytest.approx([(365 * DAY) ** 0.5] * 3, rel=0.05)
    assert saturday < 0.45 * tuesday[0]
    assert measures.local_vol_error(weekly.surface, weekly.surface.expiries[:1], 3) < 0.0005


def test_a_simulation_on_the_surface_reprices_a_monday():
    surface = volfeed.fit(market([ny("2026-04-10 16:00")], 0.12), []).surface
    terms = {"strike": 100, "years": 3 / 365, "surface": surface, "params": {"paths": 20_000}}
    value = volfeed.price("monte-carlo", "call", **terms)
    assert value["price"] == pytest.approx(surface.price(100, 3 / 365, "call"), rel=0.03)


def test_a_slice_ages_by_the_clock():
    calibrator, expiry = volfeed.Calibrator("SPX", []), ny("2026-04-02 16:00")
    start = ny("2026-03-31 10:00")
    before = variance_of(calibrator.update(priced(start, {expiry: 3 * DAY})).surface, expiry)
    for seconds in range(50, 601, 50):
        time = start + pd.Timedelta(seconds=seconds)
        result = calibrator.update(
            [{"underlying": "SPX", "kind": "spot", "last": 100, "time": time}]
        )
    spent = 0.6 / 6.75 / 6 / 2.53  # ten minutes of a session, of the days that were left
    assert 1 - variance_of(result.surface, expiry) / before == pytest.approx(spent, rel=0.25)


def test_the_document_needs_no_calendar_to_rebuild_exactly(weekly):
    document = json.loads(json.dumps(weekly.to_document()))
    rebuilt, strikes = volfeed.from_document(document), [80, 99, 103]
    for years in (1e-6, 0.004, 0.05, 0.3, 5.0):
        for name in ("implied_vol", "local_vol", "vol_error_bar"):
            ours, theirs = (getattr(s, name)(strikes, years) for s in (weekly.surface, rebuilt))
            assert ours.tolist() == theirs.tolist()
    assert measures.worst_arbitrage(rebuilt) < 1e-9
    document["clock"]["readings"].reverse()
    with pytest.raises(volfeed.InputError, match="must rise"):
        volfeed.from_document(document)


@pytest.mark.parametrize("days", [slice(2, 3), pytest.param(slice(4), marks=pytest.mark.slow)])
def test_hidden_expiries_of_spx(days):
    rows = [row for own in hiding.spx_closes()[days] for row in own.inner_expiries(45)]
    assert hiding.figures([row for row in rows if row[0] < 10])[0] < 0.35
    assert hiding.figures([row for row in rows if row[0] >= 10])[0] < 0.08
    _, _, within, width = hiding.figures(rows)
    assert (within >= 0.9, width < 3) == (True, True)


def test_a_monday_from_the_fridays():
    assert hiding.figures(hiding.spx_closes()[2].all_but_fridays())[1] < 0.5


def test_the_clock_does_no_harm_on_btc_or_kospi200():
    coins = [own for own in real_data.deribit_chains() if own.underlying[0] == "BTC"]
    for chains in (coins, [real_data.chain("KOSPI200")]):
        chains = [hiding.Chain(quotes) for quotes in chains]
        ours = hiding.figures([row for own in chains for row in own.inner_expiries(400)])[0]
        linear = np.sqrt(np.mean(np.hstack([own.by_the_calendar() for own in chains]) ** 2))
        assert ours < linear
