"""Black's formula inverted, for arrays and from inside other kernels.

With k = |ln x|, h = k / sd and t = sd / 2, the out-of-the-money price over its upper bound is
c = n(t - h) (R(h - t) - R(h + t)), and 1 - c = n(t - h) (R(t - h) + R(t + h)), where n is the
normal density and R is Mills' ratio. Householder's method is run on the logarithm of the smaller of
the two, which neither underflows nor loses its digits.
"""

import math

import numpy as np

from volfeed.numerics.arrays import Floats
from volfeed.numerics.jit import inlined, kernel, span
from volfeed.numerics.normal import ROOT_TWO_PI, exact_cdf, normal_densities

_QUARTILE = 0.6745  # of the normal distribution
_LAST_STEP = 5e-5  # relative: the error after a step is about its fourth power
_MILLS_STEPS, _MILLS_END = 32, 12


def _mills_table() -> Floats:
    """Eight Taylor coefficients at each entry."""
    z = np.arange(-_MILLS_STEPS, _MILLS_END * _MILLS_STEPS + 1) / _MILLS_STEPS
    terms = [np.array([*map(exact_cdf, -z)]) / normal_densities(z)]
    terms.append(z * terms[0] - 1)
    for n in range(2, 8):
        terms.append((z * terms[-1] + terms[-2]) / n)
    return np.ascontiguousarray(np.array(terms).T)


_MILLS = _mills_table()


def implied_sd(x: Floats, value: Floats) -> Floats:
    """The total volatility of each out-of-the-money price; NaN where none gives that price."""
    return _implied_sds(np.array(x, float), np.array(value, float))


@kernel
def _implied_sds(x: Floats, value: Floats) -> Floats:
    sds = np.empty(len(x))
    for i in range(len(x)):
        sds[i] = one_implied_sd(x[i], value[i])
    return sds


@kernel
def quick_implied_sds(x: Floats, k: Floats, value: Floats) -> Floats:
    """The same to 1e-9 of itself, for positive values, in a third of the time.

    Each stage is a loop of its own, so that the processor overlaps the options.
    """
    sds, ratios, steps = np.empty(len(x)), np.empty(len(x)), np.empty(len(x))
    for i in span(0, len(x)):
        steps[i] = math.log(
            1 + (k[i] + 1e-7 * value[i]) * math.sqrt(x[i]) / (ROOT_TWO_PI * value[i])
        )
    for i in span(0, len(x)):
        y = steps[i]
        sds[i] = (k[i] + 1e-7 * value[i]) * math.sqrt(1 + y / 2 + 3.2 * y / (y + 3)) / y
    for _ in range(2):
        for i in span(0, len(x)):
            h, t = k[i] / sds[i], sds[i] / 2
            ratios[i] = _mills(h - t) - _mills(h + t)
        for i in span(0, len(x)):
            steps[i] = math.log(ratios[i] * min(x[i], 1.0) / (ROOT_TWO_PI * value[i]))
        for i in span(0, len(x)):
            h, t = k[i] / sds[i], sds[i] / 2
            steps[i] = _householder(steps[i] - (t - h) ** 2 / 2, sds[i] / ratios[i], h, t)
            sds[i] += sds[i] * steps[i]
    for i in span(0, len(x)):
        if not (abs(steps[i]) < 1e-3 and 1e-5 < sds[i] < 1.5):
            sds[i] = one_implied_sd(x[i], value[i])
    return sds


@kernel
def one_implied_sd(x: float, value: float) -> float:
    bound = min(x, 1.0)
    if not (0 < x < math.inf and 0 <= value < bound):
        return math.nan
    if value == 0:
        return 0.0
    k, cheap = abs(math.log(x)), value <= bound / 2
    target = math.log((value if cheap else bound - value) / bound * ROOT_TWO_PI)
    # The two halves meet where t - h is between 0 and the quartile.
    if cheap:
        low, high = 0.0, _QUARTILE + math.sqrt(_QUARTILE**2 + 2 * k)
        sd = _bachelier_guess(k, target - k / 2)
    else:
        low, high = max(math.sqrt(2 * k), 1.3), math.inf
        d1 = math.sqrt(max(-1.5 * target, 0.0))
        sd = d1 + math.sqrt(d1 * d1 + 2 * k)
    for _ in range(40):
        sd = min(max(sd, low), high)
        h, t = k / sd, sd / 2
        ratio = _mills_difference(h, t) if cheap else _mills(t - h) + _mills(t + h)
        miss = math.log(ratio) - (t - h) ** 2 / 2 - target
        step = _householder(miss, (sd if cheap else -sd) / ratio, h, t)
        sd += sd * min(max(step, -0.5), 1.0)
        if abs(step) < _LAST_STEP:
            break
    return sd


@kernel
def _bachelier_guess(k: float, log_price: float) -> float:
    """Bachelier's volatility, to about 1%, from the logarithm of sqrt(2 pi) value / sqrt(x)."""
    odds = math.log(k) - log_price if k else -math.inf
    if odds < -10:
        return math.exp(log_price)
    y = odds if odds > 30 else math.log1p(math.exp(odds))
    return k * math.sqrt(1 + y / 2 + 3.2 * y / (y + 3)) / y


@inlined
def _householder(miss: float, slope: float, h: float, t: float) -> float:
    """The step of fourth order, or Newton's if that is far off. All is in units of sd."""
    newton, bend = -miss / slope, h * h - t * t
    second = bend - slope
    third = bend * bend - 3 * h * h - t * t - 3 * bend * slope + 2 * slope * slope
    factor = (1 + second * newton / 2) / (1 + newton * (second + third * newton / 6))
    return newton * factor if 0.25 < factor < 4 else newton


@inlined
def _mills(z: float) -> float:
    """N(-z) / n(z) for z from -1 on: by a table, and then by its asymptotic series."""
    if z < _MILLS_END:
        entry = np.uint32(np.int32((z + 1 if z > -1 else 0.0) * _MILLS_STEPS + 0.5))
        h, c = z + 1 - np.int32(entry) * (1 / _MILLS_STEPS), _MILLS
        low = c[entry, 0] + h * c[entry, 1] + h * h * (c[entry, 2] + h * c[entry, 3])
        high = c[entry, 4] + h * c[entry, 5] + h * h * (c[entry, 6] + h * c[entry, 7])
        return float(low + h * h * h * h * high)
    total, inverse = 1.0, 1 / (z * z)
    for odd in range(31, 0, -2):
        total = 1 - odd * inverse * total
    return total / z


@kernel
def _mills_difference(h: float, t: float) -> float:
    """R(h - t) - R(h + t). For a small t, Taylor's series avoids the cancellation."""
    if t > 0.05:
        return _mills(h - t) - _mills(h + t)
    even = _mills(h)
    odd, power = h * even - 1, t  # R'(h); the derivatives obey R[n+1] = h R[n] + n R[n-1]
    total = odd * power
    for n in range(1, 11, 2):
        even = h * odd + n * even
        odd = h * even + (n + 1) * odd
        power *= t * t * (1 / ((n + 1) * (n + 2)))
        total += odd * power
    return -2 * total
