"""Each expiry's forward and discount factor, by the desk's policy."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import datetime
from typing import NamedTuple

import numpy as np

from volfeed.calibration.carry.implied_forward import Line
from volfeed.config.calibration import CarrySettings
from volfeed.filtering.chains import Chain
from volfeed.market.arrays import Floats
from volfeed.market.contracts import ContractSpec
from volfeed.market.instants import DAY, YEAR
from volfeed.models import black
from volfeed.models.carry_curve import CarryCurve
from volfeed.models.implied_vol import implied_sd

_SAME_DAY = DAY // 2
_RATE_LEVEL, _RATE_WALK = 0.05, 0.01  # prior scatter of the zero rate, and of its term structure
_SETTLEMENT_NOISE = 1e-4  # of a discount factor: cash moves a day or so after the fixing


class Carry(NamedTuple):
    forward: float
    discount: float
    # Where the options' own quotes put the forward, if that is far from the policy's. The smile is
    # fitted there and moves with the forward, since no smile fits quotes at a forward they deny.
    quoted_forward: float
    error: float  # of the quoted forward, relative


@dataclass(frozen=True)
class CarryInputs:
    now: int
    spec: ContractSpec
    settings: CarrySettings
    spot: float | None
    futures: Mapping[int, float]

    def years(self, expiry: int) -> float:
        return (expiry - self.now) / YEAR

    def dividends(self) -> tuple[tuple[float, float], ...]:
        opens = self.spec.opens
        dated = (
            (self.years(self.spec.instant(datetime.combine(paid.ex_date, opens))), paid.amount)
            for paid in self.settings.dividends
        )
        return tuple(sorted(dividend for dividend in dated if dividend[0] > 0))

    def future_for(self, expiry: int) -> float | None:
        """The future that expires with these options, or that they deliver."""
        at = min((at for at in self.futures if at > expiry - _SAME_DAY), default=None)
        if at is None or (at > expiry + _SAME_DAY and self.spec.underlier != "future"):
            return None
        return self.futures[at]


def resolve_carry(
    lines: Mapping[int, Line | None], chains: Mapping[int, Chain], inputs: CarryInputs
) -> dict[int, Carry]:
    """The carry of every expiry in `lines` that has one, earliest first."""
    expiries = sorted(lines)
    discounts = dict(zip(expiries, _discounts(expiries, lines, inputs).tolist(), strict=True))
    scheduled = _scheduled_curve(inputs) if inputs.settings.policy == "schedule" else None
    found: dict[int, Carry] = {}
    for expiry, discount in discounts.items():
        line, forward = lines[expiry], None
        if scheduled:
            forward = scheduled.forward(inputs.years(expiry))
        elif line is None or inputs.settings.policy == "futures":
            forward = inputs.future_for(expiry)
        if line is not None and (quoted := line.forward(discount)) > 0:
            forward = forward or quoted
            agrees = abs(forward - quoted) * discount < 2 * line.half_spread
            error = line.value_error / quoted + (abs(forward / quoted - 1) if agrees else 0.0)
            found[expiry] = Carry(forward, discount, forward if agrees else quoted, error)
        elif forward:
            found[expiry] = Carry(forward, discount, forward, 1e-4)
    if len(found) < len(expiries):
        found |= _unpaired(found, discounts, chains, inputs)
    if inputs.spec.premium == "coin" and inputs.spot and not inputs.settings.zero_rates:
        # A coin earns no interest, so the whole basis is the strike currency's rate.
        found = {at: c._replace(discount=inputs.spot / c.forward) for at, c in found.items()}
    return dict(sorted(found.items()))


def carry_curve(carries: Mapping[int, Carry], inputs: CarryInputs) -> CarryCurve:
    """The curve through the expiries, and through those futures that add to them."""
    nodes = {expiry: (carry.forward, carry.discount) for expiry, carry in carries.items()}
    curve = _through(nodes, inputs) if nodes else None
    for at, price in inputs.futures.items():
        wanted = inputs.settings.policy == "futures" or at > max(carries, default=0)
        if wanted and all(abs(at - expiry) > _SAME_DAY for expiry in carries):
            years = inputs.years(at)
            nodes[at] = (price, curve.discount(years) if curve else 1.0)
    return curve if curve and len(nodes) == len(carries) else _through(nodes, inputs)


def _through(nodes: Mapping[int, tuple[float, float]], inputs: CarryInputs) -> CarryCurve:
    years, forwards, discounts = np.array(
        [(inputs.years(at), *nodes[at]) for at in sorted(nodes)]
    ).T
    return CarryCurve(years, forwards, discounts, inputs.spot, inputs.dividends())


def _scheduled_curve(inputs: CarryInputs) -> CarryCurve | None:
    """The spot, less the scheduled dividends, grown at the configured rates."""
    if inputs.spot is None:
        return None
    dividends = inputs.dividends()
    years = np.unique([*np.geomspace(1e-3, 100, 400), *(at for at, _ in dividends)])
    discounts = _configured_discounts(years, inputs.settings)
    paid = np.zeros(len(years))
    for at, amount in dividends:
        paid[years >= at] += amount * discounts[years == at]
    forwards = np.maximum(inputs.spot - paid, 1e-6 * inputs.spot) / discounts
    return CarryCurve(years, forwards, discounts, inputs.spot, dividends)


def _configured_discounts(years: Floats, settings: CarrySettings) -> Floats:
    tenors, rates = np.array(settings.zero_rates).T
    discounts: Floats = np.exp(-np.interp(years, tenors, rates) * years)
    return discounts


def _discounts(
    expiries: list[int], lines: Mapping[int, Line | None], inputs: CarryInputs
) -> Floats:
    """Pool the expiries' slopes: a short or thin one says little about its own rate."""
    years = (np.array(expiries, np.int64) - inputs.now) / YEAR
    if inputs.spec.premium == "futures-style":
        return np.ones(len(years))
    if inputs.settings.zero_rates:
        return _configured_discounts(years, inputs.settings)
    seen = [
        (at, line.discount, line.discount_error)
        for at, line in zip(years.tolist(), map(lines.get, expiries), strict=True)
        if line and line.discount > 0.01 and line.discount_error < math.inf
    ]
    if not seen:
        return np.ones(len(years))
    at, discount, error = np.array(seen).T
    rates = -np.log(discount) / at
    noise = (error**2 + _SETTLEMENT_NOISE**2) / (discount * at) ** 2
    # A Gaussian process in which the rate walks at random over the square root of time.
    between = _RATE_LEVEL**2 + _RATE_WALK**2 * np.sqrt(np.minimum.outer(years, at))
    own = between[np.searchsorted(years, at)]
    inverse = np.linalg.inv(own + np.diag(noise))
    weights, precision = inverse @ rates, np.diag(inverse)
    surprise = weights**2 / precision  # of each rate, given all the others
    if surprise.max() > 9 and len(seen) > 2:
        doubt = np.maximum(surprise - 9, 0.0) / precision
        weights = np.linalg.solve(own + np.diag(noise + doubt), rates)
    pooled: Floats = np.exp(-np.clip(between @ weights, -0.2, 0.6) * years)
    return pooled


def _unpaired(
    known: Mapping[int, Carry],
    discounts: Mapping[int, float],
    chains: Mapping[int, Chain],
    inputs: CarryInputs,
) -> dict[int, Carry]:
    """Forwards for the expiries at which no strike has both a call and a put."""
    found = {}
    for expiry, discount in discounts.items():
        between = bool(known) and min(known) < expiry < max(known)
        if expiry in known or between or expiry not in chains:
            continue
        if forward := _where_vols_meet(chains[expiry], discount):
            found[expiry] = Carry(forward, discount, forward, 1e-3)
    anchors = {**known, **found}
    curve = carry_curve(anchors, inputs) if anchors or inputs.futures else None
    for expiry, discount in discounts.items():
        if expiry in anchors:
            continue
        if curve:
            years = inputs.years(expiry)
            forward = curve.forward(years) * curve.discount(years) / discount
        elif inputs.spot:
            forward = inputs.spot / discount
        else:
            continue
        found[expiry] = Carry(forward, discount, forward, 3e-3)
    return found


def _where_vols_meet(chain: Chain, discount: float) -> float | None:
    """The forward at which the highest put and the lowest call above it have one volatility."""
    mid = (chain.bid + chain.ask) / 2
    calls, puts = (np.flatnonzero((mid > 0) & side) for side in (chain.is_call, ~chain.is_call))
    if not (len(calls) and len(puts)) or chain.strike[puts[-1]] >= chain.strike[calls[0]]:
        return None
    from scipy.optimize import brentq  # slow to import, and most fits do without

    both = [puts[-1], calls[0]]
    strikes = chain.strike[both]

    def skew(forward: float) -> float:
        x = strikes / forward
        price = mid[both] / np.where(chain.coin[both], 1.0, discount * forward)
        value = np.maximum(price - black.intrinsic(x, chain.is_call[both]), 1e-30)
        put, call = np.nan_to_num(implied_sd(x, value), nan=10.0)
        return float(put - call)

    low, high = strikes[0] * 0.9, strikes[1] * 1.1
    return float(brentq(skew, low, high)) if skew(low) < 0 < skew(high) else None
