import numpy as np
import pytest

import volfeed
from tests.support.made_up import at, chain
from volfeed.pricing import black, heston
from volfeed.pricing.implied_vol import implied_sd

TRUE = {"v0": 0.03, "kappa": 1.5, "theta": 0.06, "xi": 0.6, "rho": -0.65}


def heston_chain(days=(30, 91, 182, 365, 730)):
    quotes = chain(rate=0.0, days=days)
    for (expiry, kind), part in quotes.groupby(["expiry", "kind"]):
        x, years = part.strike.to_numpy() / 100, (expiry - at()).days / 365
        value = heston.time_value(np.array([*TRUE.values()]), years, x)
        price = 100 * (value + black.intrinsic(x, kind == "call"))
        quotes.loc[part.index, ["bid", "ask"]] = np.c_[price - 0.005, price + 0.005].clip(0)
    return quotes


def fitted(quotes, **policy):
    return volfeed.fit(quotes, config={"heston": policy}).models["heston"]


@pytest.mark.parametrize("optimiser", ["levenberg-marquardt", "trust-region"])
@pytest.mark.parametrize("error", ["vega", "price", "relative", "vol"])
def test_the_true_parameters_are_recovered(optimiser, error):
    fit = fitted(heston_chain(), optimiser=optimiser, error=error)
    assert fit.params == pytest.approx(TRUE, rel=0.01)


def test_frozen_parameters_and_bounds_hold():
    fit = fitted(heston_chain(), frozen={"rho": -0.5}, bounds={"xi": [0.1, 0.4]})
    assert (fit.params["rho"], fit.params["xi"]) == pytest.approx((-0.5, 0.4))
    assert fit.at_bounds == ("xi",)


def test_the_extension_follows_heston_and_is_marked():
    surface = volfeed.fit(heston_chain((30, 91, 182, 365))).surface
    x = np.linspace(0.5, 1.5, 11)
    true = implied_sd(x, heston.time_value(np.array([*TRUE.values()]), 3.0, x)) / 3**0.5
    assert surface.implied_vol(100 * x, 3.0) == pytest.approx(true, abs=0.002)
    assert surface.is_extrapolated(100, 3.0)
    assert surface.is_extrapolated([40, 100], 0.5).tolist() == [True, False]


def test_one_expiry_with_a_worthless_wing_gives_bounded_parameters():
    quotes = chain(days=[30])
    quotes.loc[(quotes.strike == 110) & (quotes.kind == "call"), ["bid", "ask"]] = 1e-9
    params = fitted(quotes).params
    assert -1 < params.pop("rho") < 1
    assert all(0 < value <= 50 for value in params.values())


def test_noise_moves_no_parameter_and_raises_no_alert():
    rng, calibrator, seen = np.random.default_rng(1), volfeed.Calibrator("XYZ"), []
    clean = heston_chain()
    years = (clean.expiry - at()).dt.days / 365
    vega = 100 * black.vega(clean.strike.to_numpy() / 100, 0.2 * years**0.5) * years**0.5
    for step in range(100):
        quotes = clean.assign(time=at(5 * step), bid=clean.bid - 0.04, ask=clean.ask + 0.04)
        noise = vega * rng.normal(0, 0.0005, len(quotes))
        result = calibrator.update(quotes.assign(bid=quotes.bid + noise, ask=quotes.ask + noise))
        seen.append([result.models["heston"].params[name] for name in ("kappa", "xi")])
        assert [alert for alert in result.alerts if alert["type"] == "drift"] == []
    assert (np.ptp(seen, axis=0) / np.mean(seen, axis=0)).max() < 0.05


def test_the_standard_errors_cover_the_truth_under_noise():
    rng, clean, scores = np.random.default_rng(0), heston_chain(), []
    for _ in range(8):
        noise = rng.uniform(-0.04, 0.04, len(clean))
        fit = fitted(
            clean.assign(bid=(clean.bid + noise - 0.04).clip(0), ask=clean.ask + noise + 0.04)
        )
        scores += [
            (fit.params[name] - true) / fit.standard_errors[name] for name, true in TRUE.items()
        ]
    assert 0.1 < np.std(scores) < 1.5


def test_what_one_wide_expiry_does_not_determine_stays_near_its_prior():
    fit = fitted(chain(days=[30], half=0.1), frozen={"rho": -0.5})
    errors = fit.standard_errors
    assert fit.params["kappa"] == pytest.approx(2, rel=0.2)
    assert errors["kappa"] / fit.params["kappa"] == pytest.approx(0.7, abs=0.1)
    assert (errors["rho"], errors["v0"] < 0.2 * fit.params["v0"]) == (0, True)
