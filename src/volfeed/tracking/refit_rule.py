"""The one rule that decides which expiries are fitted again, and when the past is forgotten."""

import math
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from volfeed.market.alert_rules import REFIT_REASONS
from volfeed.market.chain import WILDEST_LAG
from volfeed.market.instants import SECOND, YEAR
from volfeed.numerics.arrays import Ints, Records
from volfeed.numerics.jit import kernel
from volfeed.tracking.kalman import NOISE
from volfeed.tracking.quote_table import Arrivals
from volfeed.tracking.state import State

_MOST_BIAS = 0.04  # squared half-spreads: mids that have drifted together by a tenth of a spread
_MOST_STRETCH, _MOST_SLIDE = 0.15, 0.75  # of log volatility, and standard deviations: see below
_LONGEST_REST = 299 * SECOND / YEAR  # after which a fit takes in what the quotes say of the shape
_MOVING = 0.02  # of the book: when so much of it has changed, it no longer stands still
# Half a spread's change in one quote, or a tick as large as ten minutes bring, may begin a move.
# After either, the book counts as still for no more than three half-lives.
_STIR = 0.5, 600.0
_AGED = 1e-3  # of an expiry's variance: its passing counts as one changed quote
_OUTDATED = 0.01  # the same, after which prices that have not changed mean another volatility
_FORGOTTEN = 0.01  # the past's weight, at which the pure fit takes over
_OUTGROWN = 1.2  # times as many options as the pure fit had, or as few: the book is another


def expiries_to_refit(
    tracks: Records, now: int, legs: Collection[int], requoted: Collection[int]
) -> dict[int, str]:
    """Return the reason for each expiry that the filter cannot carry further.

    `requoted` are the legs of structures that have changed. Any refit takes all the `legs`.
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
        quoted, known = track["quoted"], track["known"]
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


@dataclass
class Memory:
    """What the past adds to the book, since its last pure fit."""

    options: int = 0  # that the book then had
    news: float = 0.0  # the quotes that have changed since
    spent: float = 0.0  # the share of the first expiry's variance that has passed
    still: float = 0.0  # the seconds for which it has stood still
    quoted: bool = False  # whether any option has come, changed or not

    @property
    def weight(self) -> float:
        return float(max(0.5 ** (self.still / NOISE.half_life), _FORGOTTEN))

    def age(self, seconds: float, arrivals: Arrivals, tick: float, spent: float) -> None:
        """Count an update. The `tick` is given as the seconds that such a move usually takes, and
        `spent` is the share of the first expiry's variance that has passed."""
        news, share = arrivals.news, arrivals.news / (_MOVING * max(self.options, 1))
        self.news, self.spent = self.news + news, self.spent + spent
        self.quoted |= len(arrivals.arrived) > 0
        self.still = (self.still + seconds) * max(1 - share, 0.0)
        if news > _STIR[0] or tick > _STIR[1]:
            self.still = min(self.still, 3 * NOISE.half_life)

    def why_restart(self, state: State, due: dict[int, str], move: float, keeping_up: bool) -> str:
        """Return why the pure fit of the book should replace the state; or else nothing.

        `move` is the level's since the last option quote. The pure fit cannot follow a wild one.
        """
        needless = self.weight == _FORGOTTEN or (not self.news and self.spent > _OUTDATED)
        if needless and self.quoted and abs(move) < WILDEST_LAG:
            return "forgotten"
        if state.made and "listing" not in due.values():
            return ""
        states, flags, _, _ = state.table.quotes
        growth = np.count_nonzero(states["seen"] | flags) / max(self.options, 1)
        another = keeping_up and not 1 / _OUTGROWN < growth < _OUTGROWN
        unchanged = self.news + self.spent / _AGED < 1 and not move
        return "listing" * bool(another or not state.made or unchanged)
