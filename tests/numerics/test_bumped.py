import math

import numpy as np
import pytest

from volfeed.numerics.bumped import BUMPED, base, bumped, change
from volfeed.numerics.jit import kernel

BUMP = 1e-8


def formula(x, y, z, terms):
    for n in range(len(terms)):
        terms[n] = math.exp(-x * n) / math.sqrt(y + n) - min(math.log(z), 0.1 * n)
    return max(terms[0] * terms[3], math.erfc(z - y)) + terms[int(x) + 1]


compiled = kernel(formula)


@kernel
def with_slopes(x, y, z):
    given = bumped(x, BUMP, 0.0, 0.0), bumped(y, 0.0, BUMP, 0.0), bumped(z, 0.0, 0.0, BUMP)
    value = compiled(given[0], given[1], given[2], np.empty(4, BUMPED))
    return base(value), change(value, 0) / BUMP, change(value, 1) / BUMP, change(value, 2) / BUMP


def test_the_copies_give_the_derivatives_of_the_plain_formula():
    for point in np.random.default_rng(0).uniform(0.1, 2.5, (50, 3)):
        up, down = (
            np.array([formula(*(point + step), np.empty(4)) for step in own * np.eye(3)])
            for own in (1e-6, -1e-6)
        )
        expected = formula(*point, np.empty(4)), *(up - down) / 2e-6
        assert with_slopes(*point) == pytest.approx(expected, abs=1e-6)


def test_a_bump_across_a_jump_stays_on_the_side_of_the_unbumped_value():
    below = with_slopes(1 - BUMP / 2, 0.5, 2.0)
    assert below == pytest.approx(with_slopes(1 - 1e-6, 0.5, 2.0), abs=1e-4)
    assert abs(below[0] - with_slopes(1.0, 0.5, 2.0)[0]) > 0.1
