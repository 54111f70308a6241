import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize_scalar

import volfeed
from tests.support import real_data, servers
from tests.support.made_up import at, chain, records
from volfeed.adapters.files.daily_closes import read_closes
from volfeed.parametric.family_fit import Smile, solve
from volfeed.parametric.history_penalty import Tie
from volfeed.pricing import black
from volfeed.pricing.families import FAMILIES

REGIMES = {"sigma1": 0.2, "sigma2": 0.4, "lambda1": 26.340129, "lambda2": 26.340129, "regime": 1}
TRUE = {
    "black-scholes": {"sigma": 0.25},
    "leptokurtic": {"sigma": 0.25, "kurtosis": 4.5},
    "regime-switching": REGIMES | {"lambda1": 3.0, "lambda2": 6.0},
    "sabr": {"alpha": 0.2, "beta": 1, "nu": 1.2, "rho": -0.5},
    "svi": {"a": 0.004, "b": 0.06, "rho": -0.5, "m": 0.03, "sigma": 0.12},
}


def chain_of(name, seconds=0):
    quotes = chain(seconds, rate=0.0, days=[91] if name == "svi" else [30, 91, 182])
    for (expiry, kind), part in quotes.groupby(["expiry", "kind"]):
        x, years = part.strike.to_numpy() / 100, (expiry - at()).days / 365
        value = FAMILIES[name].price(np.array([*TRUE[name].values()], float), years, x)
        price = 100 * (value + black.intrinsic(x, kind == "call"))
        quotes.loc[part.index, ["bid", "ask"]] = np.c_[price - 0.003, price + 0.003].clip(0)
    return quotes


@pytest.fixture
def closes(tmp_path):
    """A history whose volatility is 20%."""
    returns = np.random.default_rng(0).normal(0, 1, 700)
    levels = 100 * np.exp(np.cumsum(0.2 / 250**0.5 * (returns - returns.mean()) / returns.std()))
    table = pd.DataFrame({"Date": pd.bdate_range("2023-01-02", periods=700), "Close": levels})
    table.to_csv(path := tmp_path / "closes.csv", index=False)
    return path


@pytest.mark.parametrize("name", TRUE)
def test_each_model_recovers_its_own_market_cold_warm_and_annealed(name):
    calibrator = volfeed.Calibrator("XYZ", [name])
    for result in (
        *map(calibrator.update, (chain_of(name), chain_of(name, 1))),
        calibrator.anneal(),
    ):
        assert result.models[name].params == pytest.approx(TRUE[name], rel=0.02)
        assert result.models[name].inside == 1


def test_a_slice_with_arbitrage_says_where_and_a_failing_model_harms_nothing():
    fit = volfeed.fit(real_data.chain("SPX"), ["sabr"]).models["sabr"]
    flawed = [own["arbitrage"] for own in fit.expiries if own["arbitrage"]]
    assert 0 < len(flawed) < len(fit.expiries) / 2
    assert all(0 < low <= high for own in flawed for low, high in own.values())
    result = volfeed.fit(chain(days=[91], strikes=[95, 100, 105]), ["svi", "black-scholes"])
    assert (list(result.models), result.status) == (["black-scholes"], "live")
    assert "at 5 strikes" in result.skipped["svi"]


def experiment(name, true, start, rate, tie=None):
    """Han's: five strikes at five maturities, with errors in price over spot."""
    family, smiles = FAMILIES[name], []
    for years in np.arange(1, 6) / 10:
        x = np.arange(8, 13) / 10 * np.exp(-rate * years)
        mids = family.price(np.array(true, float), years, x)
        smiles.append(Smile("", years, 0.2, x, mids, np.ones(5), mids, mids))
    found, _ = solve(family, smiles, dict(zip(family.parameters, start, strict=True)), tie)
    return [*found.values()]


def test_the_consistency_experiment():
    true, start = [*REGIMES.values()], [0.175, 0.375, *(-250 * np.log1p([-0.075, -0.07])), 1]
    tie = Tie(0.05, 0.04, 0.04 - 0.1 / 2, 0.1)
    assert experiment("regime-switching", true, start, 0.04, tie) == pytest.approx(true, rel=1e-3)
    assert experiment("black-scholes", [0.1], [0.01], 0.02) == pytest.approx([0.1], rel=1e-6)
    true, start = [0.01, 10, 0.015, 0.03, -0.5], [0.005, 9, 0.14 / 9, 0.02, -0.4]
    assert experiment("heston", true, start, 0.0) == pytest.approx(true, rel=1e-3)


def test_closes_read_in_any_order_and_spelling(closes, tmp_path):
    table = pd.read_csv(closes, parse_dates=["Date"])[::-1]
    table.to_csv(
        other := tmp_path / "b.csv", sep=";", decimal=",", date_format="%d.%m.%Y", index=False
    )
    other.write_text(f"Index\n\n{other.read_text()}soon;1\n", "utf-16")
    assert read_closes(other) == pytest.approx(read_closes(closes))


def test_the_penalty_draws_a_model_to_history_and_a_wide_gap_is_an_alert(closes):
    def fitted(vol, penalty):
        config = {"history": {"path": closes, "penalty": penalty}}
        calibrator = volfeed.Calibrator("XYZ", ["black-scholes"], config=config)
        result = [calibrator.update(chain(5 * n, vol=vol, skew=0)) for n in range(3)][-1]
        return result.models["black-scholes"].params["sigma"], [a["rule"] for a in result.alerts]

    assert fitted(0.25, 0) == (pytest.approx(0.25, abs=1e-4), [])
    assert 0.2 < fitted(0.25, 20)[0] < 0.23
    assert fitted(0.35, 0)[1] == ["history_gap"]


def hans_penalty(weight, variance, history, carry):
    """As his paper has it, with both gaps."""
    gaps = carry - variance / 2 - history.mean, variance - history.volatility**2
    return weight * np.square(gaps).sum()


@pytest.mark.parametrize("optimiser", ["levenberg-marquardt", "trust-region"])
def test_heston_with_the_penalty_is_at_the_minimum_of_hans_objective(closes, optimiser):
    """With no volatility of variance to speak of, Heston is Black's model at the mean variance."""
    weight, days, history = 0.5, np.array([91, 365]), volfeed.estimate_history(closes)
    frozen = {"v0": 0.09, "kappa": 2.0, "xi": 0.01, "rho": 0.0}
    config = {
        "history": {"path": closes, "penalty": weight},
        "heston": {"frozen": frozen, "error": "vol", "optimiser": optimiser},
    }
    market = {"vol": 0.3, "skew": 0, "days": days, "half": 0.001, "strikes": np.arange(85, 120.0)}
    calibrator = volfeed.Calibrator("XYZ", config=config)
    results = *(calibrator.update(chain(at, **market)) for at in (0, 10)), calibrator.anneal()

    def squared_error(theta):
        share = -np.expm1(-2 * days / 365) / (2 * days / 365)
        return np.mean((np.sqrt(theta + (0.09 - theta) * share) - 0.3) ** 2)

    best = minimize_scalar(
        lambda theta: squared_error(theta) + hans_penalty(weight, theta, history, 0.03),
        bounds=(0.01, 0.2),
    ).x
    assert 0.06 < best < 0.08
    for fit in (result.models["heston"] for result in results):
        assert fit.params["theta"] == pytest.approx(best, rel=0.01)
        assert fit.error == pytest.approx(squared_error(fit.params["theta"]) ** 0.5, rel=0.01)


def test_with_no_penalty_a_history_changes_no_fit(closes):
    names = ["heston", "black-scholes"]
    plain, told = (
        volfeed.fit(chain(), names, config=own).models
        for own in ({}, {"history": {"path": closes}})
    )
    assert [(told[n].params, told[n].error) for n in names] == [
        (plain[n].params, plain[n].error) for n in names
    ]


def test_hestons_shape_is_gauged_against_history_and_raises_no_alert(closes):
    calibrator = volfeed.Calibrator("XYZ", config={"history": {"path": closes}})
    result = [calibrator.update(chain(5 * n, skew=-0.3)) for n in range(3)][-1]
    implied, past = result.models["heston"].params, volfeed.estimate_history(closes).heston.params
    gaps = calibrator._monitored.drift.gaps
    assert gaps["heston.v0"] == pytest.approx(implied["v0"] ** 0.5 - 0.2, abs=0.02)
    for name in ("xi", "rho"):
        assert gaps[f"heston.{name}"] == pytest.approx(implied[name] - past[name])
    assert max(map(abs, gaps.values())) > 0.2
    assert result.alerts == []


@pytest.mark.slow
def test_the_daemon_publishes_each_model(start, closes, short_searches):
    config = 'models = ["heston", "sabr", "black-scholes"]\nhistory.path = "closes.csv"'
    daemon = start("run", config=config).ready()
    modeller = daemon.worker("modeller")
    modeller.suspend()
    try:
        daemon.post(records(chain_of("sabr")))
        assert list(daemon.surface("XYZ")["models"]) == ["heston"]
    finally:
        modeller.resume()
    models = daemon.surface("XYZ", lambda document: len(document["models"]) == 3)["models"]
    assert models["sabr"]["expiries"][2]["params"] == pytest.approx(TRUE["sabr"], rel=0.02)
    assert daemon.metric("model_parameter", model="sabr", parameter="nu") == pytest.approx(
        1.2, abs=0.03
    )
    assert abs(daemon.metric("history_gap", parameter="volatility")) < 0.01


@pytest.mark.slow
def test_a_replay_ends_with_every_model_fitted_to_its_last_quotes(tmp_path):
    (config := tmp_path / "all.toml").write_text(f"models = {['heston', *TRUE]}")
    pd.concat([chain_of("black-scholes"), chain_of("sabr", 9)]).to_csv(day := tmp_path / "day.csv")
    account = servers.replayed(day, "--config", config)
    assert len(account["latest"]["XYZ"]["models"]) == 6
    assert account["latest"]["XYZ"]["models"]["sabr"]["params"] == pytest.approx(
        TRUE["sabr"], rel=0.02
    )
    assert account["read"] == account["accepted"] + sum(account["rejected"].values())
