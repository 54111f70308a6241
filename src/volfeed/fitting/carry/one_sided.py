"""The forward of an expiry that has no pairs, from its options deep in the money."""

import math

import numpy as np

from volfeed.fitting.carry.implied_forward import Line
from volfeed.numerics.arrays import Floats, Records
from volfeed.pricing import black
from volfeed.pricing.implied_vol import implied_sd

_LEAST_QUOTES, _LEAST_DEEP, _DEEP = 7, 3, 0.7  # the last in standard deviations
_PREPAID_ERROR, _NO_SPOT = (0.003, 0.04), 0.3  # of D F against the spot: at once, and a year
_RATE_ERROR, _NOISE = 0.03, 0.3  # the second is a mid's error, in half-spreads
_SMILE_ERRORS = np.array([0.15, 0.04, 0.01])  # of its slope, curvature and third term
_MOST_ERROR = 0.01


def line_of_one_side(chain: Records, years: float, spot: float | None, rate: float) -> Line | None:
    """Such an option is worth about D |F - K|. The rest is its time value, by a smooth smile that
    is fitted with the two. None if they are not deep enough to tell. `rate` is a first guess."""
    quotes = chain[(chain["mid"] > 0) & ~chain["coin"] & ~chain["american"]]
    strike, mid, is_call = quotes["strike"], quotes["mid"], quotes["is_call"]
    if len(quotes) < _LEAST_QUOTES:
        return None
    deepest = 0 if is_call[0] else -1
    guess = spot or strike[deepest] + mid[deepest] * (1 if is_call[0] else -1)
    near = int(abs(strike - guess).argmin())
    x = strike[near : near + 1] / guess
    sd = float(implied_sd(x, mid[near] / guess - black.intrinsic(x, is_call[near]))[0])
    places = np.log(strike / guess) / sd if guess > 0 and sd > 0 else strike * 0
    if np.count_nonzero(places * (-1 if is_call[0] else 1) > _DEEP) < _LEAST_DEEP:
        return None
    from scipy.optimize import least_squares  # slow to import, and most fits do without

    half = quotes["spread"] / 2 + quotes["doubt"] + 1e-5 * guess
    prepaid_error = _PREPAID_ERROR[0] + _PREPAID_ERROR[1] * years if spot else _NO_SPOT
    powers = np.vander(3 * np.tanh(places / 3), 4, increasing=True)

    def errors(own: Floats) -> Floats:
        """Of the logarithms of the forward, the discount factor and the smile."""
        forward, sds = guess * math.exp(own[0]), sd * np.exp(np.clip(powers @ own[2:], -5, 3))
        value = black.time_value(strike / forward, sds) + black.intrinsic(strike / forward, is_call)
        priors = (own[0] + own[1]) / prepaid_error, (own[1] / years + rate) / _RATE_ERROR
        misses = (math.exp(own[1]) * forward * value - mid) / (_NOISE * half)
        return np.concatenate([misses, priors, own[3:] / _SMILE_ERRORS])

    found = least_squares(errors, np.zeros(6), bounds=(-1, 1), loss="soft_l1", x_scale="jac")
    design, scatter = np.asarray(found.jac), max(math.sqrt(2 * found.cost / len(quotes)), 1.0)
    covariance = np.linalg.pinv(design.T @ design)[:2, :2] * scatter**2
    if not covariance[0, 0] < _MOST_ERROR**2:
        return None
    forward, discount = guess * math.exp(found.x[0]), math.exp(found.x[1])
    # The strike at which the line's level and its slope are independent.
    lean = covariance[0, 1] / covariance[1, 1]
    centre = forward * (1 + lean)
    error = math.sqrt(max(covariance[0, 0] - lean * covariance[0, 1], 1e-12))
    errors_of = discount * forward * error, discount * math.sqrt(covariance[1, 1])
    return Line(centre, discount * (forward - centre), discount, *errors_of, float(half.min()), 2.0)
