"""Heston's model: dv = kappa (theta - v) dt + xi sqrt(v) dW, with correlation rho.

Prices come from Lewis's integral, less the same integral for a Black model of equal variance.
That difference has no poles, so the trapezoid rule converges exponentially; and on its even nodes
each strike's phase is a rotation of the last, so no sine is taken inside the sum. The step
follows from the distribution's tails and the range from the integrand's decay.
"""

import cmath
import math

import numpy as np

from volfeed.numerics.arrays import Floats, Ints
from volfeed.numerics.jit import kernel
from volfeed.pricing.black import one_time_value

PARAMETERS = ("v0", "kappa", "theta", "xi", "rho")


def time_value(params: Floats, years: float, x: Floats, tolerance: float = 1e-12) -> Floats:
    """Out-of-the-money prices at one expiry, in units of the forward."""
    times, bounds = np.array([years], float), np.array([0, len(x)])
    values: Floats = time_values(params, times, bounds, np.log(x), tolerance, 200_000, False)[0]
    return values


@kernel
def atm_variance(params: Floats, years: float) -> float:
    """Return the expected total variance."""
    v0, kappa, theta = params[0], params[1], params[2]
    return float(theta * years - (v0 - theta) * math.expm1(-kappa * years) / kappa)


@kernel
def _exponent(
    params: Floats, years: float, power: complex, slopes: np.ndarray, gradient: bool
) -> complex:
    """ln E[(S / F) ** power] in Albrecher's branch-safe form; its derivatives go into `slopes`."""
    v0, kappa, theta, xi, rho = params[0], params[1], params[2], params[3], params[4]
    alpha = power * (1 - power)
    b = kappa - rho * xi * power
    d = cmath.sqrt(b * b + xi * xi * alpha)
    decay = cmath.exp(-d * years)
    minus = -xi * xi * alpha / (b + d)  # b - d, without the cancellation
    over_d = 1 / d
    excess = minus * (1 - decay) * over_d / 2
    if abs(excess.real) + abs(excess.imag) < 1e-4:
        logarithm = excess * (1 - excess * (0.5 - excess / 3))
    else:
        ratio = 1 + excess
        modulus = 0.5 * math.log(ratio.real**2 + ratio.imag**2)
        logarithm = complex(modulus, math.atan2(ratio.imag, ratio.real))
    over_denominator = over_d / (2 * (1 + excess))
    per_v0 = -alpha * (1 - decay) * over_denominator
    scale = kappa * theta / (xi * xi)
    bracket = minus * years - 2 * logarithm
    if gradient:
        denominator_d = (1 + decay + minus * years * decay) * over_denominator
        denominator_b = (1 - decay) * over_denominator
        by_d = scale * (2 * over_d - years - 2 * denominator_d) - v0 * (
            alpha * years * decay * over_denominator + per_v0 * denominator_d
        )
        by_b = scale * (years - 2 * denominator_b) - v0 * per_v0 * denominator_b + by_d * b * over_d
        slopes[0] = per_v0
        slopes[1] = by_b + bracket * (scale / kappa)
        slopes[2] = bracket * (scale / theta)
        slopes[3] = -rho * power * by_b + by_d * xi * alpha * over_d - bracket * (2 * scale / xi)
        slopes[4] = -xi * power * by_b
    return complex(scale * bracket + v0 * per_v0)


@kernel
def _has_moment(params: Floats, years: float, power: float) -> bool:
    """Whether E[(S / F) ** power] is finite (Andersen and Piterbarg's explosion time)."""
    kappa, xi, rho = params[1], params[3], params[4]
    b = kappa - rho * xi * power
    square = b * b - xi * xi * power * (power - 1)
    root = math.sqrt(abs(square)) + 1e-300
    if square < 0:
        return 2 * math.atan2(root, -b) / root > years
    return b > 0 or math.log((b - root) / (b + root)) / root > years


@kernel
def _period(params: Floats, years: float, digits: float, slopes: np.ndarray) -> float:
    """The log-moneyness beyond which, by Chernoff's bound, the integral's aliases vanish."""
    variance = atm_variance(params, years)
    period = math.sqrt(2 * digits * variance)
    for side in (-1.0, 1.0):
        beyond = period / variance
        for _ in range(60):
            if _has_moment(params, years, 0.5 + side * (0.5 + 1.15 * beyond)):
                break
            beyond *= 0.8
        power = complex(0.5 + side * (0.5 + beyond), 1e-9)
        moment = _exponent(params, years, power, slopes, False).real
        period = max(period, (digits + max(moment, 0.0)) / (0.5 + beyond))
    return period


@kernel
def time_values(
    params: Floats,
    years: Floats,
    bounds: Ints,
    log_x: Floats,
    tolerance: float,
    max_nodes: int,
    gradient: bool,
) -> Floats:
    """Out-of-the-money prices (row 0) and, if asked, their derivatives by parameter (rows 1-5).

    Expiry j has the strikes from `bounds[j]` to `bounds[j + 1]`. `tolerance` is in units of the
    expiry's at-the-money standard deviation.
    """
    count = 6 if gradient else 1
    out = np.zeros((count, len(log_x)))
    slopes = np.zeros(5, np.complex128)
    for j in range(len(years)):
        k = log_x[bounds[j] : bounds[j + 1]]
        n = len(k)
        variance = atm_variance(params, years[j])
        sd = math.sqrt(variance)
        widest = 0.0
        for i in range(n):
            widest = max(widest, abs(k[i]))
        step = 2 * math.pi / (widest + _period(params, years[j], -math.log(tolerance), slopes))

        # Midpoints: the phase exp(-i u k) starts at half a step.
        cos, sin, turn_cos, turn_sin = np.empty(n), np.empty(n), np.empty(n), np.empty(n)
        for i in range(n):
            cos[i], sin[i] = math.cos(step * k[i] / 2), math.sin(step * k[i] / 2)
            turn_cos[i], turn_sin[i] = 1 - 2 * sin[i] * sin[i], 2 * sin[i] * cos[i]
        sums = np.zeros((count, n))
        for node in range(max_nodes):
            u = (node + 0.5) * step
            alpha = u * u + 0.25
            function = cmath.exp(_exponent(params, years[j], complex(0.5, u), slopes, gradient))
            control = math.exp(-variance * alpha / 2)
            for row in range(count):
                # The control's own variance cancels, so it is held fixed in the derivatives.
                term = (function * slopes[row - 1] if row else function - control) * (step / alpha)
                real, imaginary, total = term.real, term.imag, sums[row]
                for i in range(n):
                    total[i] += real * cos[i] + imaginary * sin[i]
            for i in range(n):
                was = cos[i]
                cos[i] = was * turn_cos[i] - sin[i] * turn_sin[i]
                sin[i] = was * turn_sin[i] + sin[i] * turn_cos[i]
            if abs(function.real) + abs(function.imag) + control < 10 * tolerance * sd * u:
                break

        for i in range(n):
            root = math.exp(k[i] / 2)
            black = one_time_value(root * root, k[i], sd)
            out[0, bounds[j] + i] = max(black - root * sums[0, i] / math.pi, 0.0)
            for row in range(1, count):
                out[row, bounds[j] + i] = -root * sums[row, i] / math.pi
    return out
