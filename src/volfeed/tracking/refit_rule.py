"""The one rule that decides which expiries are fitted again."""

import math
from collections.abc import Collection

import numpy as np

from volfeed.market.alert_rules import REFIT_REASONS
from volfeed.market.instants import SECOND, YEAR
from volfeed.numerics.arrays import Ints, Records
from volfeed.numerics.jit import kernel

_MOST_BIAS = 0.04  # squared half-spreads: mids that have drifted together by a tenth of a spread
_MOST_STRETCH, _MOST_SLIDE = 0.15, 0.75  # of log volatility, and standard deviations: see below
_LONGEST_REST = 299 * SECOND / YEAR  # after which a fit takes in what the quotes say of the shape


def expiries_to_refit(
    tracks: Records, now: int, legs: Collection[int], requoted: Collection[int]
) -> dict[int, str]:
    """Return the reason for each expiry that the filter cannot carry further.

    `requoted` are the legs of structures that have changed. All `legs` are refitted with any expiry.
    """
    codes = _reasons(tracks, now)
    places = codes.nonzero()[0]
    named = zip(tracks["expiry"][places].tolist(), codes[places].tolist(), strict=True)
    reasons = {expiry: REFIT_REASONS[code - 1] for expiry, code in named}
    return dict.fromkeys({*legs, *requoted} if reasons or requoted else (), "structure") | reasons


@kernel
def _reasons(tracks: Records, now: int) -> Ints:
    """Return each expiry's first reason, by its place in `REFIT_REASONS` from 1; or 0."""
    codes = np.zeros(len(tracks), np.int64)
    for j in range(len(tracks)):
        track = tracks[j]
        quoted, known = track["bias"] == track["bias"], track["known"]
        # A mixture that has moved far from its components no longer resolves the smile. With no
        # quote since its fit there is little to resolve, so it may go twice as far.
        stretch = abs(math.log(track["sd"] / track["fitted_sd"])) / _MOST_STRETCH
        slide = abs(track["slid"]) / track["sd"] / _MOST_SLIDE
        listing = track["relisted"]
        innovation = track["violated"] or track["bias"] > track["fitted_bias"] + _MOST_BIAS
        moved = known and not (max(stretch, slide) < 1 if quoted else stretch < 2)
        age = quoted and track["fitted_years"] - track["years"] > _LONGEST_REST
        age |= 0 < track["review_at"] <= now
        for code, holds in enumerate((listing, innovation, moved, track["faulty"], age)):
            codes[j] = codes[j] or (code + 1) * (holds and (known or not code))
    return codes
