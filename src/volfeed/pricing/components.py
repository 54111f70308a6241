"""A lognormal mixture as kernels hold it, one component a row, and its prices."""

import math

import numpy as np

from volfeed.numerics.arrays import Floats
from volfeed.numerics.jit import inlined, kernel, span
from volfeed.numerics.normal import ABSOLUTE, EXACT
from volfeed.pricing.black import black_legs, black_price, one_vega
from volfeed.pricing.implied_vol import one_implied_sd

LOG_MEAN, WEIGHT, MEAN, WIDTH, SHARPNESS = range(5)  # the last is 1 / WIDTH
COLUMNS = 5

REACH = 5.8  # widths beyond which a component's option is worth its intrinsic value, to 1e-9 widths
_FULL_REACH = 7.5  # the same to 1e-14, for the prices that are published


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
        z, width = (law[i, LOG_MEAN] - log_x) * law[i, SHARPNESS], law[i, WIDTH]
        if side * z > reach + width / 2:
            asset, cash = asset + law[i, WEIGHT] * law[i, MEAN], cash + law[i, WEIGHT]
        elif side * z > -reach - width / 2:
            legs = black_legs(z, width, side, ABSOLUTE)
            asset += law[i, WEIGHT] * law[i, MEAN] * legs[0]
            cash += law[i, WEIGHT] * legs[1]
    return side * (asset - x * cash), -side * cash


@kernel
def time_values(law: Floats, x: Floats) -> Floats:
    values = np.empty(len(x))
    for r in range(len(x)):
        values[r] = max(_summed(law, x[r], math.log(x[r]), _FULL_REACH)[0], 0.0)
    return values


@kernel
def exact_time_values(law: Floats, x: Floats) -> Floats:
    values = np.zeros(len(x))
    for r in range(len(x)):
        side, log_x = 1.0 if x[r] >= 1 else -1.0, math.log(x[r])
        for i in range(len(law)):
            z = (law[i, LOG_MEAN] - log_x) / law[i, WIDTH]
            price = black_price(law[i, MEAN], x[r], z, law[i, WIDTH], side, EXACT)
            values[r] += law[i, WEIGHT] * max(price, 0.0)
    return values


@kernel
def rising_time_values(law: Floats, x: Floats, log_x: Floats) -> Floats:
    """Price many rising x, of which each component visits only those within its reach."""
    values, at, log_at, count = np.empty(len(x)), np.empty(len(x)), np.empty(len(x)), 0
    for r in range(len(x)):
        at[count], log_at[count] = x[r], log_x[r]
        count += r + 1 == len(x) or x[r + 1] != x[r]
    log_at, own = log_at[:count], np.zeros(count)
    low = high = money = seek(log_at, 0, -1e-300)
    asset, cash = np.zeros(count + 1), np.zeros(count + 1)  # from here outwards, beyond reach
    for i in range(len(law)):
        log_mean, weight, mean = law[i, LOG_MEAN], law[i, WEIGHT], law[i, MEAN]
        width, sharpness = law[i, WIDTH], law[i, SHARPNESS]
        reach = (REACH + width / 2) * width
        low, high = seek(log_at, low, log_mean - reach), seek(log_at, high, log_mean + reach)
        for r in span(low, high):
            side = 1.0 if log_at[r] >= 0 else -1.0
            z = (log_mean - log_at[r]) * sharpness
            own[r] += black_price(mean, at[r], z, width, side, ABSOLUTE) * weight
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
    side = 1.0 if x >= 1 else -1.0
    flat_slope = -side * black_legs(-log_x / sd, sd, side, ABSOLUTE)[1]
    return value, slope, sd * one_vega(log_x, sd), x * (slope - flat_slope)


@kernel
def weighted_prices(law: Floats, x: Floats, log_x: Floats, scale: Floats) -> Floats:
    """Each component's part (rows) of the time value at each rising x (columns), times `scale`."""
    prices = np.zeros((len(law), len(x)))
    low = high = money = 0
    while money < len(x) and x[money] < 1:
        money += 1
    for i in range(len(law)):
        log_mean, weight, mean = law[i, LOG_MEAN], law[i, WEIGHT], law[i, MEAN]
        width, sharpness = law[i, WIDTH], law[i, SHARPNESS]
        reach = (REACH + width / 2) * width
        low, high = seek(log_x, low, log_mean - reach), seek(log_x, high, log_mean + reach)
        for r in span(money, low):
            prices[i, r] = (mean - x[r]) * weight * scale[r]
        for r in span(high, money):
            prices[i, r] = (x[r] - mean) * weight * scale[r]
        for r in span(low, high):
            side = 1.0 if x[r] >= 1 else -1.0
            z = (log_mean - log_x[r]) * sharpness
            price = black_price(mean, x[r], z, width, side, ABSOLUTE)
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
