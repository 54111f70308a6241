import numpy as np
import pytest

from volfeed.numerics.bordered_band import BAND, factorise, inverse, solve


@pytest.mark.parametrize(("run", "shared"), [(1, 4), (5, 4), (23, 4), (40, 1)])
def test_the_solution_and_the_inverse_are_numpys(run, shared):
    rng, size = np.random.default_rng(run), run + shared
    rows = np.zeros((4 * size, size))
    for row in rows:
        first = rng.integers(run)
        tied = [*range(first, min(first + BAND, run)), *range(run, size)]
        row[tied] = rng.normal(size=len(tied))
    dense, vector = rows.T @ rows + 0.1 * np.eye(size), rng.normal(size=size)
    i, k = np.array([(i, k) for i, k in np.ndindex(size, size) if i <= k and dense[i, k]]).T
    column = np.where(k < run, k - i, BAND + k - run)
    packed, found = np.zeros((size, BAND + shared)), vector.copy()
    packed[i, column] = dense[i, k]
    factorise(packed, run)
    solve(packed, found, run)
    assert found == pytest.approx(np.linalg.solve(dense, vector))
    assert inverse(packed, run)[i, column] == pytest.approx(np.linalg.inv(dense)[i, k])
