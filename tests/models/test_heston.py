"""The numerical kernels against values from elsewhere."""

import daqp
import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from volfeed.models import binomial, black, heston, qp_solver
from volfeed.models.implied_vol import implied_sd


# Calls on a forward of 100, from the characteristic function integrated at 30 digits.
@pytest.mark.parametrize(
    ("params", "years", "calls"),
    [
        ((0.04, 2, 0.04, 0.5, -0.7), 0.5, {90: 12.1180049, 100: 5.18076346, 110: 1.22980452}),
        ((0.01, 2, 0.02, 0.5, -0.7), 2 / 365, {100: 0.29457271, 103: 2.4525341e-8}),
        ((0.04, 0.5, 0.04, 1.0, -0.9), 10, {100: 13.0846701}),
    ],
)
def test_heston_prices(params, years, calls):
    x = np.array([*calls]) / 100
    prices = 100 * (heston.time_value(np.array(params, float), years, x) + black.intrinsic(x, True))
    assert prices == pytest.approx([*calls.values()], rel=2e-8, abs=1e-12)


def test_hestons_derivatives_match_finite_differences():
    params, x = np.array([0.03, 1.5, 0.05, 0.7, -0.6]), np.array([0.8, 1.0, 1.15])
    terms = np.array([0.7]), np.array([0, 3]), np.log(x), 1e-12, 100_000
    for n, slopes in enumerate(heston.time_values(params, *terms, True)[1:]):
        up, down = (heston.time_value(params + h * np.eye(5)[n], 0.7, x) for h in (1e-5, -1e-5))
        assert slopes == pytest.approx((up - down) / 2e-5, rel=1e-5, abs=1e-9)


@given(z=st.floats(-8, 8), sd=st.floats(0.002, 3))
def test_implied_volatility_is_exact(z, sd):
    x = float(np.exp(z * sd))
    with mpmath.workdps(50):
        low, high = mpmath.mpf(min(x, 1)), mpmath.mpf(max(x, 1))
        d1 = mpmath.log(low / high) / sd + mpmath.mpf(sd) / 2
        value = float(low * mpmath.ncdf(d1) - high * mpmath.ncdf(d1 - sd))
    assert implied_sd(np.array([x]), np.array([value]))[0] == pytest.approx(sd, rel=1e-12)


def test_the_american_put_matches_quantlib():
    strikes, forwards = np.array([100.0, 115.0]), 100 * np.exp(0.05 * np.linspace(0, 1, 401))
    x, discount = strikes / forwards[-1], np.exp(-0.05)
    european = (black.time_value(x, 0.2) + black.intrinsic(x, False)) * 100
    premium = binomial.early_exercise_premium(
        strikes, np.zeros(2, bool), np.full(2, 0.2), forwards, np.zeros(401), discount
    )
    assert european + premium == pytest.approx([6.090371, 15.778763], abs=0.004)


@given(seed=st.integers(0, 10_000))
def test_the_quadratic_programme_matches_daqp_with_slack_variables(seed):
    rng, n, m = np.random.default_rng(seed), 6, 15
    root, rows, gradient = rng.normal(size=(n, n)), rng.normal(size=(n, m)), rng.normal(size=n)
    hessian, lower = root @ root.T + np.eye(n), rng.normal(size=m)
    softness, cap = rng.uniform(0.01, 1, m), rng.uniform(0.5, 5, m)
    ours, _ = qp_solver.solve(
        hessian, gradient, rows, np.array([lower, lower + 1, softness, cap]), 0.0
    )

    # Huber's loss is the cheapest split of a miss into a squared part and two linear ones.
    whole = np.diag(np.r_[np.zeros(n), 1 / softness, np.full(2 * m, 1e-7)])
    whole[:n, :n] = hessian
    least = np.r_[np.zeros(n), np.full(m, -1e30), np.zeros(2 * m), lower]
    most = np.r_[np.full(n + 3 * m, 1e30), lower + 1]
    links = np.hstack([rows.T, np.eye(m), np.eye(m), -np.eye(m)])
    theirs = daqp.solve(whole, np.r_[-gradient, np.zeros(m), cap, cap], links, most, least)[0]
    assert ours == pytest.approx(theirs[:n], abs=1e-3)
