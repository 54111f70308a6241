"""A lognormal mixture as kernels hold it, one component a row, and its prices."""

import math

import numpy as np

from volfeed.numerics.arrays import Floats
from volfeed.numerics.jit import inlined, kernel, span
from volfeed.pricing.implied_vol import one_implied_sd

LOG_MEAN, WEIGHT, MEAN, WIDTH, SHARPNESS = range(5)  # the last is 1 / WIDTH
COLUMNS = 5

REACH = 5.8  # widths beyond which a component's option is worth its intrinsic value, to 1e-9 widths
_FULL_REACH = 7.5  # the same to 1e-14, for the prices that are published
_STEPS = 32  # table entries a unit
_ROOT_TWO_PI = math.sqrt(2 * math.pi)


def _taylor_table() -> Floats:
    """Six Taylor coefficients of the normal distribution function at each table entry."""
    z = np.arange(-8 * _STEPS, 8 * _STEPS + 1) / _STEPS
    phi = np.exp(-z * z / 2) / _ROOT_TWO_PI
    hermite = (np.ones_like(z), -z, z**2 - 1, 3 * z - z**3, z**4 - 6 * z**2 + 3)
    terms: list[Floats] = [
        np.array([math.erfc(-own / math.sqrt(2)) / 2 for own in z]),
        *(phi * h / math.factorial(n + 1) for n, h in enumerate(hermite)),
    ]
    return np.ascontiguousarray(np.array(terms).T)


_TABLE = _taylor_table()


@inlined
def normal(z: float) -> float:
    """The normal distribution function, to 1e-14."""
    z = min(z, 8.0) + 8.0 if z > -8.0 else 0.0  # NaN must not become an index
    entry = np.uint32(np.int32(z * _STEPS + 0.5))
    h, c = z - np.int32(entry) * (1 / _STEPS), _TABLE
    tail = c[entry, 2] + h * c[entry, 3] + h * h * (c[entry, 4] + h * c[entry, 5])
    return float(c[entry, 0] + h * c[entry, 1] + h * h * tail)


@inlined
def tail(z: float) -> float:
    """The same, to 1e-9 of itself however small it is."""
    return normal(z) if z > -6 else math.erfc(-z * math.sqrt(0.5)) / 2


@inlined
def rough_normal(z: float) -> float:
    """As `normal`, to 3e-7, and to 4e-4 of a tail, for z within 8."""
    z += 8.0
    entry = np.uint32(np.int32(z * _STEPS + 0.5)) if 0 < z < 16 else np.uint32(0)
    h = z - np.int32(entry) * (1 / _STEPS)
    return float(_TABLE[entry, 0] + h * (_TABLE[entry, 1] + h * _TABLE[entry, 2]))


@kernel
def components_of(weights: Floats, means: Floats, widths: Floats) -> Floats:
    law = np.empty((len(weights), COLUMNS))
    for i in range(len(weights)):
        law[i, LOG_MEAN], law[i, WEIGHT], law[i, MEAN] = math.log(means[i]), weights[i], means[i]
        law[i, WIDTH], law[i, SHARPNESS] = widths[i], 1 / widths[i]
    return law


@kernel
def diffused(law: Floats, variance: float) -> Floats:
    """The law after further lognormal noise of this variance."""
    wider = law.copy()
    for i in range(len(law)):
        wider[i, WIDTH] = math.sqrt(law[i, WIDTH] ** 2 + variance)
        wider[i, SHARPNESS] = 1 / wider[i, WIDTH]
    return wider


@kernel
def value_and_slope(law: Floats, x: float, log_x: float) -> tuple[float, float]:
    """The price of the put below x = 1, or of the call above, and its slope in x."""
    return _summed(law, x, log_x, REACH)


@inlined
def _summed(law: Floats, x: float, log_x: float, reach: float) -> tuple[float, float]:
    side = 1.0 if x >= 1 else -1.0
    asset = cash = 0.0
    for i in span(0, len(law)):
        z, half = side * (law[i, LOG_MEAN] - log_x) * law[i, SHARPNESS], law[i, WIDTH] / 2
        if z > reach + half:
            asset, cash = asset + law[i, WEIGHT] * law[i, MEAN], cash + law[i, WEIGHT]
        elif z > -reach - half:
            asset += law[i, WEIGHT] * law[i, MEAN] * normal(z + side * half)
            cash += law[i, WEIGHT] * normal(z - side * half)
    return side * (asset - x * cash), -side * cash


@kernel
def time_values(law: Floats, x: Floats) -> Floats:
    values = np.empty(len(x))
    for r in range(len(x)):
        values[r] = max(_summed(law, x[r], math.log(x[r]), _FULL_REACH)[0], 0.0)
    return values


@kernel
def rising_time_values(law: Floats, x: Floats, log_x: Floats) -> Floats:
    """The same for many rising x, of which each component visits only those within its reach."""
    values, at, log_at, count = np.empty(len(x)), np.empty(len(x)), np.empty(len(x)), 0
    for r in range(len(x)):
        at[count], log_at[count] = x[r], log_x[r]
        count += r + 1 == len(x) or x[r + 1] != x[r]
    log_at, own = log_at[:count], np.zeros(count)
    low = high = money = seek(log_at, 0, -1e-300)
    asset, cash = np.zeros(count + 1), np.zeros(count + 1)  # from here outwards, beyond reach
    for i in range(len(law)):
        log_mean, weight, mean = law[i, LOG_MEAN], law[i, WEIGHT], law[i, MEAN]
        half, sharpness = law[i, WIDTH] / 2, law[i, SHARPNESS]
        reach = (REACH + half) * 2 * half
        low, high = seek(log_at, low, log_mean - reach), seek(log_at, high, log_mean + reach)
        for r in span(low, high):
            side = 1.0 if log_at[r] >= 0 else -1.0
            z = (log_mean - log_at[r]) * sharpness
            price = mean * normal(side * (z + half)) - at[r] * normal(side * (z - half))
            own[r] += side * price * weight
        if high < money or low > money:
            edge = high if high < money else low
            asset[edge], cash[edge] = asset[edge] + weight * mean, cash[edge] + weight
    assets = cashes = 0.0
    for r in range(money):
        assets, cashes = assets + asset[r], cashes + cash[r]
        own[r] += at[r] * cashes - assets
    assets = cashes = 0.0
    for r in range(count - 1, money - 1, -1):
        assets, cashes = assets + asset[r + 1], cashes + cash[r + 1]
        own[r] += assets - at[r] * cashes
    count = 0
    for r in range(len(x)):
        count += r > 0 and x[r] != x[r - 1]
        values[r] = max(own[count], 0.0)
    return values


@kernel
def atm_sd(law: Floats) -> float:
    value = value_and_slope(law, 1.0, 0.0)[0]
    return math.inf if value >= 1 else one_implied_sd(1.0, value)


@kernel
def sensitivities(law: Floats, x: float, log_x: float) -> tuple[float, float, float, float]:
    """The time value at x, and its derivatives: by x, by the logarithm of all volatilities, and
    by a slide of the smile, in which each log-moneyness takes the volatility of a higher one."""
    value, slope = value_and_slope(law, x, log_x)
    sd = one_implied_sd(x, value)
    if not sd > 0:
        return value, slope, 0.0, 0.0
    side, d1 = 1.0 if x >= 1 else -1.0, sd / 2 - log_x / sd
    flat_slope = -side * normal(side * (d1 - sd))
    return value, slope, sd * math.exp(-d1 * d1 / 2) / _ROOT_TWO_PI, x * (slope - flat_slope)


@kernel
def weighted_prices(law: Floats, x: Floats, log_x: Floats, scale: Floats) -> Floats:
    """Each component's part (rows) of the time value at each rising x (columns), times `scale`."""
    prices = np.zeros((len(law), len(x)))
    low = high = money = 0
    while money < len(x) and x[money] < 1:
        money += 1
    for i in range(len(law)):
        log_mean, weight, mean = law[i, LOG_MEAN], law[i, WEIGHT], law[i, MEAN]
        half, sharpness = law[i, WIDTH] / 2, law[i, SHARPNESS]
        reach = (REACH + half) * 2 * half
        low, high = seek(log_x, low, log_mean - reach), seek(log_x, high, log_mean + reach)
        for r in span(money, low):
            prices[i, r] = (mean - x[r]) * weight * scale[r]
        for r in span(high, money):
            prices[i, r] = (x[r] - mean) * weight * scale[r]
        for r in span(low, high):
            side = 1.0 if x[r] >= 1 else -1.0
            z = (log_mean - log_x[r]) * sharpness
            price = side * (mean * normal(side * (z + half)) - x[r] * normal(side * (z - half)))
            prices[i, r] = max(price, 0.0) * weight * scale[r]
    return prices


@inlined
def seek(rising: Floats, near: int, value: float) -> int:
    """The first place that holds more than `value`, looked for from one `near` it."""
    while near and rising[near - 1] > value:
        near -= 1
    while near < len(rising) and rising[near] <= value:
        near += 1
    return near
