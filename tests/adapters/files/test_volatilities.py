import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import volfeed

NAMED = {"underlying": "XYZ", "as_of": "2026-03-16T16:00Z"}
EXPIRIES = {"1M": "2026-04-16", "3M": "2026-06-16"}
STRIKES = (80, 90, 100, 110, 120)


def vol(strike):
    return 0.25 - 0.2 * np.log(strike / 100) + 0.3 * np.log(strike / 100) ** 2


def percents(strikes=STRIKES, mark=""):
    return ",".join(f"{100 * vol(own):.4f}{mark}" for own in strikes)


def surface_of(tmp_path, lines, **given):
    (path := tmp_path / "vols.csv").write_text("\n".join(lines))
    result = volfeed.fit(path, [], **NAMED, **given)
    assert (result.status, result.alerts) == ("live", [])
    assert "volatilities" in result.assumed["prices"]
    return result.surface


ROWS = [(tenor, day, strike) for tenor, day in EXPIRIES.items() for strike in STRIKES]
BY_STRIKE = {
    "long": ["expiry,strike,iv,forward", *(f"{d},{k},{vol(k)},100" for _, d, k in ROWS)],
    "bid and ask": [
        "Tenor,Strike,Bid Vol,Ask Vol,Spot",
        *(f"{t},{k},{100 * vol(k) - 0.1},{100 * vol(k) + 0.1},100" for t, _, k in ROWS),
    ],
    "with a rate": [
        "expiry,strike,vol,fwd,rate",
        *(f"{d},{k},{vol(k):.4%},100,4.5" for _, d, k in ROWS),
    ],
    "strikes across": [
        "Expiry,Forward,80,90,100,110,120",
        *(f"{day},100,{percents()}" for day in EXPIRIES.values()),
    ],
    "moneyness across": [
        ",80%,90%,100%,110%,120%",
        *(f"{t},{percents(mark='%')}" for t in EXPIRIES),
    ],
    "expiries across": ["Spot: 100", "Strike,1M,3M", *(f"{k},{percents([k, k])}" for k in STRIKES)],
}


@pytest.mark.parametrize("layout", BY_STRIKE)
@pytest.mark.parametrize("config", [None, {"carry": {"rate": 0.0}}], ids=["as given", "own rate"])
def test_volatilities_by_strike_come_back(tmp_path, layout, config):
    surface = surface_of(tmp_path, BY_STRIKE[layout], config=config)
    assert surface.expiries == [pd.Timestamp(f"{day}T16:00Z") for day in EXPIRIES.values()]
    for expiry in surface.expiries:
        assert surface.forward(expiry) == pytest.approx(100, rel=1e-4)
        assert surface.implied_vol(STRIKES, expiry) == pytest.approx(
            vol(np.array(STRIKES)), abs=1e-3
        )


VOLS = {0.9: 0.30, 0.75: 0.27, 0.5: 0.25, 0.25: 0.24, 0.1: 0.245}  # by the call's delta


@pytest.mark.parametrize(
    "lines",
    [
        ["tenor,forward,10P,25P,ATM,25C,10C", "3M,1.1,30,27,25,24,24.5"],
        ["Tenor,Fwd,ATM,25D RR,25D BF,10D RR,10D BF", "3M,1.1,25,-3,0.5,-5.5,2.25"],
        [
            "days,cp_flag,delta,impl_volatility,forward",
            *("92,P,-10,0.3,1.1", "92,P,-25,0.27,1.1", "92,C,25,0.24,1.1", "92,C,10,0.245,1.1"),
        ],
    ],
    ids=["pillars", "risk reversals", "long"],
)
def test_volatilities_by_delta_come_back(tmp_path, lines):
    surface, years = surface_of(tmp_path, lines), 92 / 365
    for delta in (0.9, 0.75, 0.25, 0.1):
        sd = VOLS[delta] * years**0.5
        strike = 1.1 * np.exp(sd * sd / 2 - sd * norm.ppf(delta))
        assert surface.implied_vol(strike, years) == pytest.approx(VOLS[delta], abs=1e-3)


def test_a_delta_with_a_bid_and_an_ask_is_placed_at_their_middle(tmp_path):
    (path := tmp_path / "vols.csv").write_text(
        "days,delta,bid_vol,ask_vol,forward\n365,25,20,30,100"
    )
    strike = 100 * np.exp(0.25**2 / 2 - 0.25 * norm.ppf(0.25))
    assert volfeed.read_quotes(path, **NAMED).strike.tolist() == pytest.approx([strike] * 2)
