import numpy as np
import pytest

from volfeed.pricing.mixture import Mixture
from volfeed.surface.lifting import lifted


def law(sd, tail):
    """Lognormal at the money, with this weight on a crash of 12 standard deviations."""
    places = np.arange(-12.0, 4.1, 0.5)
    weights = np.exp(-(places**2) / 2) + 1e-12
    weights[0] += tail * weights.sum()
    weights, means = weights / weights.sum(), np.exp(sd * places)
    return Mixture.of(weights, means / (weights @ means), np.full(len(places), sd / 2))


@pytest.mark.parametrize("tail", [1e-7, 1e-6, 1e-5, 1e-4])
def test_a_shortfall_in_a_far_wing_is_mended_there_and_not_at_the_money(tail):
    before, later = law(0.02, tail), law(0.021, 0.0)
    x = np.exp(np.linspace(-0.4, 0.2, 2001))
    assert (before.time_value(x) - later.time_value(x)).max() > 1e-9
    mended = lifted(later, before)
    assert (before.time_value(x) - mended.time_value(x)).max() < 1e-9
    assert mended.atm_sd == pytest.approx(later.atm_sd, rel=0.005)
