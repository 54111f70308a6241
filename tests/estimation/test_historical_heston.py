import numpy as np
import pytest

from tests.support.heston_history import DAYS, simulate
from volfeed.estimation.historical_heston import estimate_heston

TRUE = {"kappa": 4.0, "theta": 0.04, "xi": 0.5, "rho": -0.7}


def table(found, field):
    return {name: np.array([getattr(own, field)[name] for own in found]) for name in ("v0", *TRUE)}


@pytest.mark.parametrize(
    "true", [TRUE, {"kappa": 10.0, "theta": 0.5, "xi": 3.0, "rho": 0.4}], ids=["index", "coin"]
)
def test_twenty_years_give_the_four_constants(true):
    (returns,), _ = simulate(*true.values(), 5000, 1, seed=1, steps=4)
    found = estimate_heston(returns, DAYS)
    for name, value in true.items():
        assert found.params[name] == pytest.approx(value, abs=3 * found.standard_errors[name]), name
        assert found.standard_errors[name] < 0.2 * abs(value), name


def test_the_present_variance_is_that_of_the_last_close():
    returns, last = simulate(*TRUE.values(), 400, 50, seed=3, steps=2)
    for n in (last.argmin(), last.argmax()):
        assert estimate_heston(returns[n], DAYS).params["v0"] ** 0.5 == pytest.approx(
            last[n] ** 0.5, abs=0.1
        )
    assert np.ptp(np.sqrt(last)) > 0.3


def test_a_constant_volatility_has_the_normal_likelihood_and_says_nothing_of_the_rest():
    returns = np.random.default_rng(0).normal(0, 0.2 / DAYS**0.5, 750)
    found = estimate_heston(returns, DAYS)
    normal = -len(returns) / 2 * (np.log(2 * np.pi * returns.var()) + 1)
    assert normal - 0.01 < found.log_likelihood < normal + 4
    assert [found.params["v0"], found.params["theta"]] == pytest.approx([0.04] * 2, rel=0.15)
    assert found.params["xi"] < 2 * found.standard_errors["xi"]
    assert found.standard_errors["rho"] > 0.5


NOISE = np.random.default_rng(0).normal(0, 0.01, 200)
AWKWARD = {
    "an unadjusted split": np.r_[NOISE[:100], -0.7, NOISE[100:]],
    "a crash on the last day": np.r_[NOISE, -0.2],
    "a halt": np.r_[NOISE[:60], np.zeros(140)],
    "one move": np.r_[np.zeros(100), 0.01, np.zeros(20)],
}


@pytest.mark.parametrize("returns", AWKWARD.values(), ids=AWKWARD)
def test_an_awkward_history_gives_possible_parameters(returns):
    found = estimate_heston(returns, DAYS)
    *positive, rho = found.params.values()
    assert all(0 < own < np.inf for own in (*positive, *found.standard_errors.values()))
    assert abs(rho) < 1


@pytest.mark.slow
def test_three_years_give_xi_rho_and_the_present_variance_with_honest_errors():
    returns, last = simulate(*TRUE.values(), 750, 100, seed=2)
    found = [estimate_heston(own, DAYS) for own in returns]
    params, errors = table(found, "params"), table(found, "standard_errors")
    assert np.median(params["xi"]) == pytest.approx(TRUE["xi"], rel=0.07)
    assert np.median(params["rho"]) == pytest.approx(TRUE["rho"], abs=0.05)
    assert np.median(params["theta"]) == pytest.approx(TRUE["theta"], rel=0.15)
    assert TRUE["kappa"] < np.median(params["kappa"]) < 1.5 * TRUE["kappa"]  # as in any short AR(1)
    assert np.corrcoef(params["v0"], last)[0, 1] > 0.8
    for name, value in (TRUE | {"v0": last}).items():
        assert np.mean(abs(params[name] - value) < 2 * errors[name]) > 0.75, name
