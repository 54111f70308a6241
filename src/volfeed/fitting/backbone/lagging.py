"""Quotes that were made at another level of the underlying, brought to the present one."""

import math
from collections.abc import Mapping

from volfeed.fitting.backbone.model import CURVATURE, LOG_SD, SKEW, smile
from volfeed.fitting.backbone.posterior import Posterior
from volfeed.numerics.arrays import Floats, Records
from volfeed.numerics.jit import kernel
from volfeed.numerics.normal import ABSOLUTE
from volfeed.pricing.black import black_price

LEVEL_DOUBT = 0.15  # of a move in the level: what it may add to a price through the volatility


def brought_forward(chains: Mapping[int, Records], posterior: Posterior) -> dict[int, Records]:
    """Move each quote as the backbone would have moved since."""
    response, moved = posterior.inputs.spec.stickiness, dict(chains)
    for at, carry in posterior.carries.items():
        moved[at] = _moved(chains[at].copy(), *carry[:2], posterior.smiles[at].params, response)
    return moved


@kernel
def is_lagging(chain: Records) -> bool:
    found = False
    for quote in chain:
        found |= quote["lag"] != 0
    return found


@kernel
def _moved(
    chain: Records, forward: float, discount: float, own: Floats, response: float
) -> Records:
    """A quote is either still true or not yet refreshed, so its range takes in both."""
    sd, skew, curvature = math.exp(own[LOG_SD]), own[SKEW], math.exp(own[CURVATURE])
    for quote in chain:
        if not quote["lag"]:
            continue
        k, side = quote["log_strike"] - math.log(forward), 2.0 * quote["is_call"] - 1
        unit, move, value = 1.0 if quote["coin"] else discount * forward, 0.0, 0.0
        for lag, sign in ((quote["lag"], -1.0), (0.0, 1.0)):
            total = sd * math.sqrt(smile((k + (1 - response) * lag) / sd, skew, curvature)[0])
            value = black_price(1.0, math.exp(k + lag), -(k + lag) / total, total, side, ABSOLUTE)
            move += sign * value * (1.0 if quote["coin"] else unit * math.exp(-lag))
        value = max(value - max(-side * math.expm1(k), 0.0), 0.0)
        doubt = LEVEL_DOUBT * abs(quote["lag"]) * math.sqrt(min(value / (0.4 * sd), 1.0)) * unit
        quote["bid"] += min(move - doubt, 0.0)
        quote["ask"] += max(move + doubt, 0.0)
        quote["mid"], quote["doubt"] = quote["mid"] + move, doubt / 3
    return chain
