"""The compiled filter against the textbook's equations, as docs/method.md states them."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from volfeed.tracking import kalman
from volfeed.tracking.kalman import NOISE

LEVEL, BASIS, VOL, SHORT, SKEW, SLIDE, RATIO = range(7)


def reference_predict(covariance, years, ageing, seconds, move, level_variance):
    size = len(covariance)
    forwards, vols, unit = np.arange(7, size, 2), np.arange(8, size, 2), np.eye(size)
    short = np.minimum(np.sqrt(30 / 365 / years), 4)
    vol = NOISE.vol**2 * seconds + (NOISE.vol_per_move * move) ** 2
    factors = [
        (unit[LEVEL] - unit[BASIS] + unit[forwards].sum(axis=0), level_variance * seconds),
        (unit[VOL] + unit[vols].sum(axis=0), vol),
        (unit[SHORT] + short @ unit[vols], vol),
        (unit[SKEW], NOISE.skew**2 * vol),
        (unit[SLIDE], (NOISE.response * move) ** 2),
        (unit[RATIO], NOISE.stickiness**2 * seconds),
    ]
    noise = sum(variance * np.outer(loading, loading) for loading, variance in factors)
    noise[forwards, forwards] += (NOISE.own_forward * (1 + years)) ** 2 * seconds
    noise[vols, vols] += NOISE.own_vol**2 * vol * (1 + short**2) + (NOISE.ageing * ageing) ** 2
    transition = unit + move * np.outer(unit[SLIDE], unit[RATIO])
    return transition @ covariance @ transition.T + noise


def reference_update(covariance, owners, design, innovations, weights):
    observation = np.zeros((len(owners), len(covariance)))
    for row, j, slopes in zip(observation, owners, design.T, strict=True):
        row[[7 + 2 * j, 8 + 2 * j, SKEW, SLIDE]] = slopes
    variance = observation @ covariance @ observation.T + np.diag(1 / weights)
    gain = np.linalg.solve(variance, observation @ covariance).T
    return gain @ innovations, covariance - gain @ observation @ covariance


@given(seed=st.integers(0, 10_000), expiries=st.integers(1, 8))
def test_a_run_of_steps_agrees_with_the_reference(seed, expiries):
    rng, size = np.random.default_rng(seed), 7 + 2 * expiries
    years, root = np.sort(rng.uniform(1e-3, 3, expiries)), rng.normal(0, 1e-3, (size, size))
    ours, theirs = root @ root.T, root @ root.T
    for _ in range(6):
        step = (
            years,
            -rng.uniform(0, 1e-3, expiries),
            rng.choice([0.0, 0.1, 60]),
            rng.normal(0, 0.01),
            1e-8,
        )
        kalman.predict(ours, NOISE, *step)
        theirs = reference_predict(theirs, *step)
        count = rng.choice([1, 3, 40])
        quotes = (
            np.sort(rng.integers(expiries, size=count)),
            rng.normal(0, 1, (4, count)) * np.array([[3000], [100], [100], [300]]),
            rng.normal(0, 3, count),
            rng.uniform(1e-3, 1, count),
        )
        change = kalman.update(ours, *quotes)
        expected, theirs = reference_update(theirs, *quotes)
        errors = np.sqrt(theirs.diagonal())
        np.testing.assert_allclose(change / errors, expected / errors, atol=1e-3)
        scale = np.outer(errors, errors)
        np.testing.assert_allclose(ours / scale, theirs / scale, atol=1e-3)
    assert np.linalg.eigvalsh(ours / scale).min() > -1e-9


def test_the_ratio_is_never_less_sure_than_at_first():
    covariance, years = np.diag(np.full(9, 0.01)), np.array([0.1])
    kalman.predict(covariance, NOISE, years, 0 * years, 1e7, 0.0, 0.0)
    assert covariance[RATIO, RATIO] == NOISE.first_stickiness**2
