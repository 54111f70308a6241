import math
from datetime import timedelta

import numpy as np
import pandas as pd
import pytest
import QuantLib as ql

import volfeed
from tests.support import made_up, real_data, servers, stocks

SDS = (-4, -3, -2, -1, 0, 1, 2, 2.5)


def finite_differences(process, _days):
    return ql.FdBlackScholesVanillaEngine(process, 200, 400, 0, ql.FdmSchemeDesc.Douglas(), True)


def whole_steps_a_day(process, days):
    steps = days * math.ceil(200 / days)
    return ql.FdBlackScholesVanillaEngine(process, steps, 400, 0, ql.FdmSchemeDesc.Douglas(), True)


def monte_carlo(process, days):
    return ql.MCEuropeanEngine(
        process, "ld", timeSteps=8 * days, requiredSamples=16_383, seed=1, brownianBridge=True
    )


def errors(surface, days, engine=finite_differences, sds=SDS):
    """QuantLib's implied volatility less the surface's, in points: a row for each day."""
    today, process, found = surface.as_of.date(), volfeed.to_quantlib(surface), []
    start = ql.Date(today.day, today.month, today.year)
    listed = {(at.date() - today).days: at for at in surface.expiries}
    with ql.SavedSettings():
        ql.Settings.instance().evaluationDate = start
        for day in days:
            following = min(own for own in listed if own >= day)
            at = listed[following] - timedelta(days=following - day)
            forward, root = surface.forward(at), math.sqrt((at - surface.as_of) / timedelta(365))
            sd = surface.implied_vol(forward, at) * root
            for z in sds:
                side, strike = (
                    ql.Option.Call if z > 0 else ql.Option.Put,
                    forward * math.exp(z * sd),
                )
                payoff = ql.PlainVanillaPayoff(side, strike)
                option = ql.VanillaOption(payoff, ql.EuropeanExercise(start + day))
                option.setPricingEngine(engine(process, day))
                implied = ql.blackFormulaImpliedStdDev(
                    side, strike, forward, option.NPV(), surface.discount(at), 0.0, sd, 1e-10
                )
                found.append(100 * (implied / root - surface.implied_vol(strike, at)))
    return np.reshape(found, (len(days), len(sds)))


def test_exports(tmp_path):
    surface = volfeed.fit(real_data.chain("SPX"), models=[]).surface
    with ql.SavedSettings():
        ql.Settings.instance().evaluationDate = ql.Date(5, 1, 2024)
        process = volfeed.to_quantlib(surface)
        assert isinstance(process, ql.BlackScholesMertonProcess)
        assert process.x0() == process.stateVariable().value() == surface.spot
        engine = ql.AnalyticEuropeanEngine(process)
        for day, expiry in {at.date(): at for at in surface.expiries}.items():
            for strike in (4000.0, 4700.0, 4900.0):
                exercise = ql.EuropeanExercise(ql.Date(day.day, day.month, day.year))
                option = ql.VanillaOption(ql.PlainVanillaPayoff(ql.Option.Put, strike), exercise)
                option.setPricingEngine(engine)
                assert option.NPV() == pytest.approx(
                    surface.price(strike, expiry, "put"), abs=0.003
                )
    made_up.chain(skew=0).to_csv(path := tmp_path / "chain.csv", index=False)
    assert servers.volfeed("export", path, tmp_path / "grid.xlsx").returncode == 0
    grid = pd.read_excel(tmp_path / "grid.xlsx").query("moneyness == 1")
    assert np.ravel(grid[["implied_vol", "local_vol"]]) == pytest.approx(0.2, abs=0.005)


def test_quantlibs_local_volatility_reprices_a_skew_on_and_between_expiries():
    surface = volfeed.fit(made_up.chain(skew=-0.3, vol=(0.3, 0.22, 0.2)), []).surface
    assert errors(surface, (7, 30, 75, 182)) == pytest.approx(0, abs=0.15)


@pytest.mark.slow
@pytest.mark.parametrize("hours", [0.25, 31])
def test_quantlibs_local_volatility_carries_an_event(hours):
    days = np.array([7, 14, 30, 60, 91])
    quotes = made_up.chain(vol=np.sqrt(0.3**2 + 0.08**2 * 365 / days), days=days.tolist())
    config = {"events": [{"time": made_up.at(seconds=3600 * hours).to_pydatetime()}]}
    surface = volfeed.fit(quotes, [], config=config).surface
    assert surface.events[0]["implied_move"] == pytest.approx(0.08, abs=0.005)
    assert errors(surface, (7, 45, 91), whole_steps_a_day) == pytest.approx(0, abs=0.2)


@pytest.mark.slow
def test_the_forward_drops_on_ex_dates():
    surface = volfeed.fit(stocks.american(dividend=0.5), []).surface
    process = volfeed.to_quantlib(surface)
    yields = np.array([process.dividendYield().discount(day / 365) for day in range(18, 61)])
    assert np.diff(50 * yields).min() == pytest.approx(-0.5, abs=0.05)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "most", "within_two"),
    [
        (real_data.SPX, 0.7, 0.4),
        (real_data.SPY, 0.5, 0.3),
        (real_data.RUT, 0.7, 0.5),
        (real_data.KOSPI200, 0.5, 0.3),
        (real_data.NIKKEI, 3.4, 1.6),
        (real_data.THIN_SPXW, 0.2, 0.12),
        (real_data.TWX, 0.5, 0.3),
        (real_data.AAPL, 1.1, 0.8),
        ("ETH", 2.2, 1.0),
    ],
)
def test_quantlibs_local_volatility_reprices_real_chains(name, most, within_two):
    if name == "ETH":
        surface = volfeed.fit(real_data.deribit_chains()[-1], []).surface
    else:
        surface = real_data.surface(name)
    listed = [(at.date() - surface.as_of.date()).days for at in surface.expiries]
    days = {day for day in (7, 9, 45, 100, 250, 500, *listed[::-4]) if 7 <= day < listed[-1]}
    found = np.abs(errors(surface, sorted({*days, listed[-1]})))
    print(f"{name}: median {np.median(found):.2f}, most by strike {found.max(0).round(2)}")
    assert np.median(found) < 0.2
    assert found.max() < most
    assert found[:, np.abs(SDS) <= 2].max() < within_two


@pytest.mark.slow
def test_quantlibs_monte_carlo_reprices_spx():
    found = errors(real_data.surface(real_data.SPX), (7, 14, 45), monte_carlo, (-3, -1, 0, 2))
    print(f"Monte Carlo: {found.round(2)}")
    assert found == pytest.approx(0, abs=0.4)
