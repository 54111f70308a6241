import numpy as np
import pytest

from volfeed.pricing import black, heston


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
