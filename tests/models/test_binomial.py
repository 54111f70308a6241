import numpy as np
import pytest

from volfeed.models import binomial, black


def test_the_american_put_matches_quantlib():
    strikes, forwards = np.array([100.0, 115.0]), 100 * np.exp(0.05 * np.linspace(0, 1, 401))
    x, discount = strikes / forwards[-1], np.exp(-0.05)
    european = (black.time_value(x, 0.2) + black.intrinsic(x, False)) * 100
    premium = binomial.early_exercise_premium(
        strikes, np.zeros(2, bool), np.full(2, 0.2), forwards, np.zeros(401), discount
    )
    assert european + premium == pytest.approx([6.090371, 15.778763], abs=0.004)
