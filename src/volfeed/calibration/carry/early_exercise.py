"""The early-exercise premium that turns an American quote into a European one."""

import math

import numpy as np

from volfeed.calibration.carry.policies import Carry
from volfeed.filtering.chains import Chain
from volfeed.market.arrays import Bools, Floats
from volfeed.models import black
from volfeed.models.binomial import early_exercise_premium
from volfeed.models.carry_curve import CarryCurve
from volfeed.models.implied_vol import implied_sd

_STEPS = 96
_FRESH_YEARS = 8 / 365


def implied_spot(curve: CarryCurve) -> float:
    """The options' own view of the spot, if one expires soon: a quoted spot may be from 16:00."""
    first = float(curve.years[0])
    if curve.spot is not None and first > _FRESH_YEARS:
        return curve.spot
    return float(curve.forwards[0] * curve.discounts[0]) + curve.dividends_to(first)


def exercise_premiums(
    strikes: Floats,
    is_call: Bools,
    sds: Floats,
    years: float,
    carry: Carry,
    curve: CarryCurve,
    on_future: bool,
) -> Floats:
    """Scheduled dividends fall on their dates; the rest of the carry is an even yield."""
    times = np.linspace(0.0, years, _STEPS + 1)
    escrow = np.zeros(len(times))
    start = forward = carry.quoted_forward
    if not on_future:
        for at, amount in curve.dividends:
            if at <= years:
                escrow += np.where(times < at, amount * carry.discount ** ((at - times) / years), 0)
        start = max(implied_spot(curve) - escrow[0], 1e-6 * forward)
    forwards = start * (forward / start) ** (times / years)
    return early_exercise_premium(strikes, is_call, sds, forwards, escrow, carry.discount)


def stripped_premiums(
    chain: Chain, earlier: Floats, years: float, carry: Carry, curve: CarryCurve, on_future: bool
) -> Floats:
    """Each quote's premium, at the volatility that the quotes have without the `earlier` ones."""
    x = chain.strike / carry.quoted_forward
    price = ((chain.bid + chain.ask) / 2 - earlier) / (carry.discount * carry.quoted_forward)
    sds = implied_sd(x, price - black.intrinsic(x, chain.is_call))
    known = (sds > 0) & (chain.is_call == (x >= 1))
    known = known if known.any() else sds > 0
    sds = np.interp(x, x[known], sds[known]) if known.any() else 0 * x + 0.3 * math.sqrt(years)
    premiums = exercise_premiums(chain.strike, chain.is_call, sds, years, carry, curve, on_future)
    return np.where(chain.american & ~chain.coin, premiums, 0.0)
