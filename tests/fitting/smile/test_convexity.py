from itertools import combinations

import numpy as np
import pytest
from scipy.optimize import linprog

from tests.support.made_up import black
from volfeed.fitting.smile.convexity import nonconvex
from volfeed.fitting.smile.quote_bands import plain_bands


def holds(x, bid, ask):
    """Whether a falling convex curve from (0, 1) passes through all of these, by a programme."""
    points = np.eye(len(x) + 1)
    slopes = np.diff(points, axis=0) / np.diff([0, *x])[:, None]
    limits = np.vstack([-np.diff(slopes, axis=0), slopes[-1]])
    bounds = [(1, 1), *zip(bid, ask, strict=True)]
    return linprog(np.zeros(len(points)), limits, np.zeros(len(limits)), bounds=bounds).success


@pytest.mark.parametrize("seed", range(8))
def test_the_fewest_quotes_are_marked(seed):
    rng, x, half = np.random.default_rng(seed), np.linspace(0.8, 1.2, 9), 0.001
    calls = black(1.0, x, 1.0, 0.3, "call") + rng.normal(0, 0.002, len(x))
    values = calls - np.maximum(1 - x, 0)
    kept = ~nonconvex(plain_bands(x, values - half, values + half, np.full(len(x), half), True))
    bid, ask = calls - half, calls + 0.9 * half  # it keeps a little clear of each ask
    assert holds(x[kept], bid[kept], ask[kept] + 1e-9)
    larger = map(list, combinations(range(len(x)), kept.sum() + 1))
    assert not any(holds(x[rows], bid[rows], ask[rows]) for rows in larger)
