"""From level 1 to level 2: each expiry's quotes as bands about its backbone."""

import math
from collections.abc import Sequence

from volfeed.config.calibration import FilterSettings
from volfeed.fitting.backbone.model import LOG_SD
from volfeed.fitting.backbone.posterior import Smile
from volfeed.fitting.carry.policies import Carry
from volfeed.fitting.carry.premium_table import premium_at
from volfeed.fitting.smile.backbone_prior import allow_for_exercise, backbone_outliers
from volfeed.fitting.smile.convexity import nonconvex
from volfeed.fitting.smile.expiry_fit import Evidence
from volfeed.fitting.smile.outliers import mark_spikes
from volfeed.fitting.smile.quadratic_programme import NO_LAW
from volfeed.fitting.smile.quote_bands import NO_BANDS, quote_bands
from volfeed.fitting.smile.structure_bands import StructureBand
from volfeed.numerics.arrays import Bools, Floats, Records
from volfeed.numerics.jit import kernel

NEVER = 2**62
_LEAST_MISFIT = 0.03  # of the volatility: SSVI misses some smiles by this, even if most by less


def evidence_of(
    expiry: int,
    chain: Records,
    structures: Sequence[StructureBand],
    carry: Carry,
    smile: Smile,
    rules: FilterSettings,
    young: int = NEVER,
) -> tuple[Evidence, int]:
    """Return it with the time of the earliest spike since `young`, or 0."""
    error = math.hypot(max(smile.misfit, _LEAST_MISFIT), smile.error)
    bands, suspect, spiked_at, count = _weighed(
        chain, *carry, smile.params, error, smile.premiums,
        rules.outlier_spreads, rules.moneyness or (0.0, math.inf), young,
    )  # fmt: skip
    own = [quote for quote in structures if quote.structure.last_expiry == expiry]
    sd = math.exp(smile.params[LOG_SD])
    evidence = Evidence(expiry, bands, suspect, NO_BANDS, sd, smile, count, NO_LAW, own)
    return evidence, spiked_at


@kernel
def _weighed(
    chain: Records, forward: float, discount: float, forward_error: float, backbone: Floats,
    error: float, premiums: Floats, spreads: float, moneyness: tuple[float, float],
    young: int,
) -> tuple[Records, Bools, int, int]:  # fmt: skip
    log_forward = math.log(forward)
    for quote in chain[: len(chain) * (premiums[0, -1] > 0)]:
        if quote["american"] and not quote["coin"]:
            premium = premium_at(premiums[0], quote["log_strike"] - log_forward, quote["is_call"])
            quote["premium"] = premium * discount * forward
    bands = quote_bands(chain, forward, discount, forward_error, spreads)
    if premiums[0, -1]:
        allow_for_exercise(bands, chain, backbone, premiums)
    for band in bands:
        band["fitted"] &= moneyness[0] <= band["x"] <= moneyness[1]
    suspect, count = backbone_outliers(bands, backbone, error), 0
    broken = nonconvex(bands)
    spiked_at = mark_spikes(bands, chain, young)
    for i in range(len(bands)):
        bands[i]["arbitrage"] = broken[i]
        suspect[i] |= bands[i]["arbitrage"] or bands[i]["spiked"]
        count += bands[i]["fitted"] and bands[i]["pull"] > 0 and not suspect[i]
    return bands, suspect, spiked_at, count
