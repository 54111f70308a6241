"""Parametric models' out-of-the-money prices at moneyness x = K / F, in units of the forward."""

import math

import numpy as np

from volfeed.numerics.arrays import Floats
from volfeed.pricing import black
from volfeed.pricing.mixture import Mixture

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(48)


def leptokurtic(sigma: float, kurtosis: float, years: float) -> Mixture:
    """Ki, Lee and Choi's two normals with one mean, which the forward fixes."""
    share, excess = kurtosis / (kurtosis + 3), kurtosis / 3 - 1
    odds = share / (1 - share)
    weights = np.array([share, 1 - share])
    variances = sigma**2 * years * (1 + np.array([-1 / odds**0.5, odds**0.5]) * math.sqrt(excess))
    growth = np.exp((variances - variances.max()) / 2)
    return Mixture.of(weights, growth / (weights @ growth), np.sqrt(variances))


def regime_switching(
    sigma: float, other_sigma: float, leave: float, come_back: float, years: float
) -> Mixture:
    """Exact: given the time spent in the starting regime, whose law is known, it is lognormal."""
    from scipy.special import i0e, i1e  # slow to import, and most fits do without

    total = leave + come_back + 1e-300
    reach = 9 * math.sqrt(2 * leave * come_back * years / total) / total + 25 / total
    centre = years * come_back / total
    first, last = max(centre - reach, 0.0), min(centre + reach, years)
    spent = first + (last - first) * (_NODES + 1) / 2
    here, there = leave * spent, come_back * (years - spent)
    z = 2 * np.sqrt(here * there)
    bessels = leave * i0e(z) + np.sqrt(here * come_back / (years - spent)) * i1e(z)
    density = np.exp(z - here - there) * bessels
    weights = np.append(density * _WEIGHTS * (last - first) / 2, math.exp(-leave * years))
    spent = np.append(spent, years)
    widths = np.sqrt(sigma**2 * spent + other_sigma**2 * (years - spent))
    return Mixture.of(weights / weights.sum(), np.ones(len(spent)), widths)


def sabr_vols(params: Floats, years: float, x: Floats) -> Floats:
    """Hagan's expansion for a forward of 1. At long maturities it can come out negative."""
    alpha, beta, nu, rho = params
    k, scale = -np.log(x), x ** ((1 - beta) / 2)
    z = nu / alpha * scale * k
    small = abs(z) < 1e-6
    safe = np.where(small, 1.0, z)
    ratio = safe / np.log((np.sqrt(1 - 2 * rho * safe + safe**2) + safe - rho) / (1 - rho))
    bent = ((1 - beta) * k) ** 2
    growth = ((1 - beta) * alpha / scale) ** 2 / 24 + rho * beta * nu * alpha / (4 * scale)
    growth += (2 - 3 * rho**2) * nu**2 / 24
    level = alpha / (scale * (1 + bent / 24 + bent**2 / 1920))
    vols: Floats = level * np.where(small, 1 - rho * z / 2, ratio) * (1 + growth * years)
    return vols


def svi_variances(params: Floats, x: Floats) -> Floats:
    """Gatheral's raw form, in total variance."""
    a, b, rho, m, sigma = params
    k = np.log(x) - m
    variances: Floats = a + b * (rho * k + np.hypot(k, sigma))
    return variances


def priced(x: Floats, sds: Floats) -> Floats:
    """For an optimiser, which may stray to where a formula gives no volatility."""
    return black.time_value(x, np.maximum(sds, 1e-8))
