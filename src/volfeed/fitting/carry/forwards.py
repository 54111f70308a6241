"""Each expiry's forward: what its pairs say, against its own past or else its neighbours."""

import math
from collections.abc import Mapping

import numpy as np

from volfeed.fitting.carry.implied_forward import Line, forward_bounds
from volfeed.fitting.carry.inputs import CarryInputs
from volfeed.fitting.carry.policies import Carry, carry_curve, policy_forwards
from volfeed.numerics.arrays import Records
from volfeed.pricing import black
from volfeed.pricing.implied_vol import implied_sd

_FIRM_ERROR, _FIRM_PAIRS = 2e-3, 1.5  # a line that needs no help from the neighbours
_JUMP = 4.0  # standard deviations
_NEIGHBOURS, _NEIGHBOURS_A_YEAR = 3e-3, 0.02  # the error of a forward that is taken from them
_OTHER_FUTURE = 0.1  # the same, where each expiry has its own
_RATE_ERROR = 3e-3
_FUTURE_ERROR = 1e-4


def resolve_carry(
    lines: Mapping[int, Line | None],
    chains: Mapping[int, Records],
    discounts: Mapping[int, float],
    tracked: Mapping[int, Carry],
    inputs: CarryInputs,
) -> dict[int, Carry]:
    """The carry of every expiry in `lines` that can be given one."""
    found: dict[int, Carry] = {}
    weak: dict[int, Carry | None] = {}
    for (expiry, line), chosen in zip(
        lines.items(), policy_forwards([*lines], inputs), strict=True
    ):
        discount, prior = discounts[expiry], tracked.get(expiry)
        own = line and _of_line(line, discount, inputs.years(expiry))
        if not (line and own):
            chosen = chosen or inputs.future_for(expiry)
            if given := Carry(chosen, discount, _FUTURE_ERROR) if chosen else prior:
                found[expiry] = _bounded(given, chains[expiry], discount)
            else:
                weak[expiry] = None
        elif chosen and abs(chosen - own.forward) * discount < 2 * line.half_spread:
            found[expiry] = Carry(chosen, discount, own.error + abs(chosen / own.forward - 1))
        elif prior:
            found[expiry] = _blended(prior, own, line.pairs > _FIRM_PAIRS)
        elif own.error < _FIRM_ERROR and line.pairs > _FIRM_PAIRS:
            found[expiry] = own
        else:
            weak[expiry] = own
    if weak:
        found |= _with_neighbours(weak, {**tracked, **found}, lines, chains, discounts, inputs)
    return found


def _of_line(line: Line, discount: float, years: float) -> Carry | None:
    if (forward := line.forward(discount)) <= 0:
        return None
    slope_error = min(_RATE_ERROR * years, line.discount_error) * line.value
    return Carry(forward, discount, math.hypot(line.value_error, slope_error) / forward)


def _blended(prior: Carry, own: Carry, witnessed: bool) -> Carry:
    """Pairs that agree overrule the prior at once. A lone one must go on saying so."""
    gap, variance, noise = math.log(own.forward / prior.forward), prior.error**2, own.error**2
    if gap**2 > _JUMP**2 * (variance + noise):
        if witnessed:
            return own
        variance, noise = 4 * variance, gap**2 / _JUMP
    gain = variance / (variance + noise)
    # The same quotes are seen again and again, so their error never averages out in full.
    error = max(math.sqrt(variance * (1 - gain)), min(prior.error, own.error / 2))
    return Carry(prior.forward * math.exp(gain * gap), own.discount, error)


def _bounded(carry: Carry, chain: Records, discount: float) -> Carry:
    if carry.error > _FUTURE_ERROR:
        low, high = forward_bounds(chain, discount)
        carry = carry._replace(forward=min(max(carry.forward, low), high))
    return carry._replace(discount=discount)


def _with_neighbours(
    weak: Mapping[int, Carry | None],
    firm: dict[int, Carry],
    lines: Mapping[int, Line | None],
    chains: Mapping[int, Records],
    discounts: Mapping[int, float],
    inputs: CarryInputs,
) -> dict[int, Carry]:
    """Forwards for new expiries with poor pairs or none, the best known first."""
    weak, found = dict(weak), {}
    for expiry in [at for at, own in weak.items() if not own]:
        if not (firm and min(firm) < expiry < max(firm)):
            weak[expiry] = _where_vols_meet(chains[expiry], discounts[expiry])
    for expiry in sorted(weak, key=lambda at: own.error if (own := weak[at]) else math.inf):
        own, discount, line = weak[expiry], discounts[expiry], lines[expiry]
        prior = _expected(expiry, discount, firm, inputs)
        if own and prior:
            witnessed = not firm or bool(line and line.pairs > _FIRM_PAIRS)
            found[expiry] = _bounded(_blended(prior, own, witnessed), chains[expiry], discount)
        elif either := own or prior:
            found[expiry] = _bounded(either, chains[expiry], discount)
        if own:
            firm[expiry] = found[expiry]
    return found


def _expected(
    expiry: int, discount: float, others: Mapping[int, Carry], inputs: CarryInputs
) -> Carry | None:
    years = inputs.years(expiry)
    if others or inputs.futures:
        curve = carry_curve(others, inputs)
        prepaid = curve.forward(years) * curve.discount(years)
        apart = min(abs(curve.years - years).min(), years if inputs.spot else math.inf)
    elif inputs.spot:
        prepaid, apart = inputs.spot, years
    else:
        return None
    error = _OTHER_FUTURE if inputs.spec.per_expiry else _NEIGHBOURS
    return Carry(prepaid / discount, discount, error + _NEIGHBOURS_A_YEAR * apart)


def _where_vols_meet(chain: Records, discount: float) -> Carry | None:
    """The forward at which the highest put and the lowest call above it have one volatility."""
    priced = chain["mid"] > 0
    calls, puts = (np.flatnonzero(priced & (chain["is_call"] == side)) for side in (True, False))
    if not (len(calls) and len(puts)) or puts[-1] > calls[0]:
        return None
    from scipy.optimize import brentq  # slow to import, and most fits do without

    both = chain[[puts[-1], calls[0]]]
    strikes = both["strike"]

    def sds(forward: float) -> list[float]:
        x, price = strikes / forward, both["mid"] / np.where(both["coin"], 1.0, discount * forward)
        value = np.maximum(price - black.intrinsic(x, both["is_call"]), 1e-30)
        return list(np.nan_to_num(implied_sd(x, value), nan=10.0))

    def skew(forward: float) -> float:
        put, call = sds(forward)
        return float(put - call)

    low, high = strikes[0] * 0.9, strikes[1] * 1.1
    if not skew(low) < 0 < skew(high):
        return None
    forward = float(brentq(skew, low, high))
    # The further apart they are, the more the smile's own slope and their spreads count.
    gap, spread = math.log(strikes[1] / strikes[0]), (both["spread"] / both["mid"]).max()
    error = 0.02 * gap * (1 + (gap / sds(forward)[0]) ** 2) + 0.1 * spread * sds(forward)[0]
    return Carry(forward, discount, error + 1e-4)
