import json

import numpy as np
import pytest
from scipy.stats import norm

import volfeed
from tests.support import real_data, servers
from tests.support.exact import flat, seasoned

CALL = {"kind": "call", "strike": 100, "years": 0.25, "spot": 100, "params": {"sigma": 0.2}}
VEGA = 100 * 0.5 * norm.pdf(0.05)


def black(vol):
    return 100 * (2 * norm.cdf(vol / 4) - 1)


def is_fair(column):
    return abs(column["mean"] + column["mean_cost"]) < 3 * column["standard_error"]


@pytest.mark.parametrize("hedges", [16, 64, 256])
def test_black_scholes_in_its_own_world(hedges):
    """The spread is Kamal and Derman's: vega x sigma x the root of pi / 4n."""
    study = volfeed.hedge(**CALL, hedges=hedges)
    assert study.price == pytest.approx(black(0.2), rel=3e-4)
    assert is_fair(study.table["constant"])
    spread = VEGA * 0.2 * np.sqrt(np.pi / 4 / hedges)
    assert study.table["constant"]["sd"] == pytest.approx(spread, rel=0.06)


def test_carry_and_dividends_leave_it_fair():
    study = volfeed.hedge(**CALL | {"kind": "put", "rate": 0.08, "dividend_yield": 0.03})
    assert is_fair(study.table["constant"])


def test_a_wrong_volatility_earns_the_gap_in_price():
    found = volfeed.hedge(**CALL, hedge_vol=0.3).table["constant"]
    assert found["mean"] == pytest.approx(black(0.3) - black(0.2), abs=3 * found["standard_error"])


def test_costs_are_lelands():
    """His extra variance, and the first purchase and the last sale of about half a share."""
    found = volfeed.hedge(**CALL, hedges=252, cost=0.001).table["constant"]
    extra = VEGA * 0.001 * np.sqrt(2 / np.pi / (0.25 / 252))
    assert found["mean_cost"] == pytest.approx(extra + 0.001 * 104, rel=0.05)
    assert is_fair(found)


@pytest.mark.parametrize(
    ("model", "params"),
    [
        ("heston", {"v0": 0.04, "kappa": 2, "theta": 0.04, "xi": 0.5, "rho": -0.7}),
        ("regime-switching", {"sigma1": 0.1, "sigma2": 0.4, "lambda1": 3, "lambda2": 9}),
    ],
)
def test_in_another_market_the_mean_is_the_mispricing_and_risk_is_left(model, params):
    found = volfeed.hedge(**CALL | {"params": params}, hedge_vol=0.2).table["constant"]
    worth = volfeed.price(model, "call", strike=100, years=0.25, spot=100, params=params)["price"]
    assert found["mean"] == pytest.approx(black(0.2) - worth, abs=3 * found["standard_error"])
    assert found["sd"] > 1.5 * VEGA * 0.2 * np.sqrt(np.pi / 4 / 63)


def test_under_local_volatility_the_surfaces_deltas_do_best():
    surface = real_data.surface(real_data.SPX)
    study = volfeed.hedge("put", strike=4600, years=0.5, surfaces=[surface], hedge_vol=0.14)
    assert study.price == pytest.approx(surface.price(4600, 0.5, "put"), rel=1e-3)
    assert is_fair(study.table["surface"])
    sds = study.table.loc["sd"]
    assert 2 * sds["surface"] < sds["constant"] < sds["unhedged"] / 2


@pytest.mark.parametrize("names", ["A", "AB"])
@pytest.mark.parametrize("hedges", [None, 7])
def test_a_note_with_every_clause(names, hedges):
    terms = {"coupon": 0.1, "barriers": [1, 0.98, 0.95], "months": 1, "knock_in": 0.9}
    terms |= {"coupon_barrier": 0.95, "lizards": [{"date": 2, "barrier": 0.93, "coupon": 0.1}]}
    terms |= {
        "underlyings": [{"name": own} for own in names],
        "correlations": [0.5] * len(names[1:]),
    }
    surfaces = [flat(name) for name in names]
    study = volfeed.hedge(note=terms, surfaces=surfaces, hedges=hedges, cost=1e-4, paths=5000)
    assert is_fair(study.table["surface"])
    assert is_fair(study.table["unhedged"])
    assert (
        study.table.loc["sd", "surface"]
        < (0.7 if hedges else 0.35) * study.profits["unhedged"].std()
    )


def test_the_command_prints_the_table_and_draws_it(tmp_path):
    words = "hedge --spot 100 --strike 100 --years 0.25 --param sigma=0.2 --json --html"
    done = servers.volfeed(*words.split(), picture := tmp_path / "profit.html")
    assert json.loads(done.stdout)["constant"] == volfeed.hedge(**CALL).table["constant"].to_dict()
    assert "deltas from a constant volatility" in picture.read_text("utf-8")


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"params": {}}, "needs a surface, or the params"),
        ({"params": {"v0": 0.04}}, "kappa is needed"),
        (
            {"params": {"sigma1": 0.1, "sigma2": 0.2, "lambda1": 1, "lambda2": 1}},
            "hedge_vol is needed",
        ),
        ({"hedges": 0}, "hedges must be a whole number"),
        ({"cost": 5}, "cost must be a fraction"),
        ({"paths": 10**7}, "paths may be at most"),
        ({"surfaces": [flat()]}, "a surface gives the spot"),
        ({"note": seasoned(flat(), 1, 1, 5)}, "not both"),
    ],
)
def test_impossible_studies_are_refused(change, cause):
    with pytest.raises(volfeed.InputError, match=cause):
        volfeed.hedge(**CALL | change)
