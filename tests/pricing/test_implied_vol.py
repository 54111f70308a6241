"""Against Black's formula at 60 digits."""

import mpmath
import numpy as np
import pytest

from volfeed.pricing.implied_vol import implied_sd


def exact(x, sd):
    """The out-of-the-money price, and its change for a relative change in sd."""
    low, high = mpmath.mpf(min(x, 1)), mpmath.mpf(max(x, 1))
    d1 = mpmath.log(low / high) / sd + mpmath.mpf(sd) / 2
    return low * mpmath.ncdf(d1) - high * mpmath.ncdf(d1 - sd), low * mpmath.npdf(d1) * sd


def test_it_is_exact_over_the_whole_domain():
    """The error is that from the root for the price as rounded, which may have lost digits."""
    rng = np.random.default_rng(0)
    sds = 10 ** rng.uniform(-8, 1.15, 1500)
    zs = rng.choice([0, 1e-6, 0.1, 3, 37], len(sds)) * rng.uniform(-1, 1, len(sds))
    xs = np.exp(zs * sds)
    with mpmath.workdps(60):
        values = np.array([float(exact(x, sd)[0]) for x, sd in zip(xs, sds, strict=True)])
        usable = (values > 1e-300) & (values < np.minimum(xs, 1))
        errors = []
        for x, value, sd in np.c_[xs, values, implied_sd(xs, values)][usable]:
            price, slope = exact(x, sd)
            errors.append(float(abs(price - value) / slope))
    assert len(errors) > 1400
    assert np.max(errors) < 1e-12


@pytest.mark.parametrize(
    ("x", "value"),
    [(1, -0.1), (1, 1), (0.5, 0.5), (0, 0), (np.inf, 0.1), (np.nan, 0.1), (1, np.nan)],
)
def test_a_price_that_no_volatility_gives_is_nan(x, value):
    assert np.isnan(implied_sd(np.array([x]), np.array([value]))).all()
