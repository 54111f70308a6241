import daqp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from volfeed.numerics import qp_solver


@given(seed=st.integers(0, 10_000))
def test_the_quadratic_programme_matches_daqp_with_slack_variables(seed):
    rng, n, m = np.random.default_rng(seed), 6, 15
    root, rows, gradient = rng.normal(size=(n, n)), rng.normal(size=(n, m)), rng.normal(size=n)
    hessian, lower = root @ root.T + np.eye(n), rng.normal(size=m)
    softness, cap = rng.uniform(0.01, 1, m), rng.uniform(0.5, 5, m)
    search, limits = qp_solver.begin(hessian, gradient), np.array([lower, lower + 1, softness, cap])
    for count in (rng.integers(m), m):  # the second goes on from the first
        ours, search = qp_solver.solve(
            search, rows[:, :count].copy(), limits[:, :count].copy(), 0.0
        )

    # Huber's loss is the cheapest split of a miss into a squared part and two linear ones.
    whole = np.diag(np.r_[np.zeros(n), 1 / softness, np.full(2 * m, 1e-7)])
    whole[:n, :n] = hessian
    least = np.r_[np.zeros(n), np.full(m, -1e30), np.zeros(2 * m), lower]
    most = np.r_[np.full(n + 3 * m, 1e30), lower + 1]
    links = np.hstack([rows.T, np.eye(m), np.eye(m), -np.eye(m)])
    theirs = daqp.solve(whole, np.r_[-gradient, np.zeros(m), cap, cap], links, most, least)[0]
    assert ours == pytest.approx(theirs[:n], abs=1e-3)
