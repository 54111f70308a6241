import numpy as np
import pytest

from volfeed.pricing import binomial, black


def test_the_american_put_matches_quantlib():
    strikes, discount = np.array([100.0, 115.0]), np.exp(-0.05)
    x, stock = (
        strikes * discount / 100,
        binomial.Stock(100.0, 100 / discount, discount, 1.0, np.zeros((0, 2))),
    )
    european = (black.time_value(x, 0.2) + black.intrinsic(x, False)) * 100
    premium = binomial.early_exercise_premium(
        strikes, np.zeros(2, bool), np.full(2, 0.2), stock, 400
    )
    assert european + premium == pytest.approx([6.090371, 15.778763], abs=0.004)
