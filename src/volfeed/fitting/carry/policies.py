"""The forwards and discount factors that are published, by the desk's policy."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from volfeed.fitting.carry.inputs import SAME_DAY, CarryInputs
from volfeed.market.instants import YEAR
from volfeed.numerics.arrays import Floats, Ints
from volfeed.surface.carry_curve import CarryCurve


class Carry(NamedTuple):
    """One expiry's, as its quotes have it. The smile is fitted at this forward and published at
    the policy's, since no smile fits quotes at a forward that they deny."""

    forward: float
    discount: float
    error: float  # of the forward, relative


def policy_forwards(expiries: list[int], inputs: CarryInputs) -> list[float | None]:
    """None where the options are left to say."""
    if inputs.settings.policy == "futures":
        return [inputs.future_for(expiry) for expiry in expiries]
    scheduled = _scheduled_curve(inputs) if inputs.settings.policy == "schedule" else None
    return [scheduled.forward(inputs.years(at)) if scheduled else None for at in expiries]


def published_curve(
    expiries: Ints, forwards: Floats, discounts: Floats, inputs: CarryInputs
) -> CarryCurve:
    if inputs.settings.policy != "options":
        chosen = np.array(policy_forwards(expiries.tolist(), inputs), float)
        forwards = np.where(chosen > 0, chosen, forwards)
    if inputs.spec.premium == "coin" and inputs.spot and not inputs.settings.zero_rates:
        # A coin earns no interest, so the whole basis is the strike currency's rate.
        discounts = inputs.spot / forwards
    curve = _curve(expiries, forwards, discounts, inputs)
    if not (inputs.stock and len(expiries)):
        return curve
    return replace(curve, implied_spot=inputs.stock.lift * _spot_behind(curve, inputs))


def _spot_behind(curve: CarryCurve, inputs: CarryInputs) -> float:
    years, prepaid = float(curve.years[0]), float(curve.forwards[0] * curve.discounts[0])
    return prepaid * math.exp((inputs.borrow or 0.0) * years) + curve.dividends_to(years)


def _curve(expiries: Ints, forwards: Floats, discounts: Floats, inputs: CarryInputs) -> CarryCurve:
    """Through the expiries, and through those futures that add to them."""
    years, dividends = (expiries - inputs.now) / YEAR, inputs.dividends()
    curve = CarryCurve(
        years,
        forwards,
        discounts,
        inputs.spot,
        dividends,
        inputs.spec.per_expiry,
        inputs.borrow,
        bool(inputs.stock and not inputs.settings.dividends),
        inputs.spec.underlier != "spot",
    )
    more = [
        (inputs.years(at), price, curve.discount(inputs.years(at)) if len(years) else 1.0)
        for at, price in inputs.futures.items()
        if not len(years)
        or (
            (inputs.settings.policy == "futures" or at > expiries[-1])
            and abs(at - expiries).min() > SAME_DAY
        )
    ]
    if not more:
        return curve
    years, forwards, discounts = np.array(
        sorted([*zip(years, forwards, discounts, strict=True), *more])
    ).T
    return replace(curve, years=years, forwards=forwards, discounts=discounts)


def _scheduled_curve(inputs: CarryInputs) -> CarryCurve | None:
    """The spot, less the scheduled dividends, grown at the configured rates."""
    if inputs.spot is None:
        return None
    dividends = inputs._replace(stock=None).dividends()
    years = np.unique([*np.geomspace(1e-3, 100, 400), *(at for at, _ in dividends)])
    discounts = np.exp(-inputs.configured_rates(years) * years)
    paid = np.zeros(len(years))
    for at, amount in dividends:
        paid[years >= at] += amount * discounts[years == at]
    forwards = np.maximum(inputs.spot - paid, 1e-6 * inputs.spot) / discounts
    forwards *= np.exp(-(inputs.settings.borrow or 0.0) * years)
    return CarryCurve(years, forwards, discounts, inputs.spot, dividends)
