"""The tracker's surface at one moment, for the monitors and the publisher."""

import math
from functools import cached_property

import numpy as np

from volfeed.assessment.snapshot import Findings, Tally
from volfeed.fitting.term.term_fit import Levels
from volfeed.numerics.arrays import Bools, Codes, Floats, Ints, Records
from volfeed.numerics.jit import kernel
from volfeed.pricing.mixture import Mixture
from volfeed.tracking.kalman import STICKINESS, vol_at
from volfeed.tracking.state import State, mixtures_of
from volfeed.tracking.tables import COUNTED, INSIDE, TRACK, USABLE, Laws, discount_of

_UNKNOWN_VOL = 0.25
_OPAQUE = np.dtype((np.void, TRACK.itemsize))


class TrackedSnapshot:
    """It has copies of the state, so later updates do not change it."""

    def __init__(self, state: State, findings: Findings) -> None:
        laws, quotes, self.findings = state.laws, state.table.quotes, findings
        self._tracks = laws.tracks.view(_OPAQUE).copy().view(TRACK)
        self._components, self._made = laws.components.copy(), state.made
        self._flags, self._rejections = quotes.flags.copy(), quotes.rejections.copy()
        self._rows, self.standing = state.table.rows, state.table.standing
        self.vol, self.stickiness = month_vol(laws.tracks), float(laws.common[STICKINESS])
        expiries, columns, self._own = _columns(laws)
        self.nodes, self._levels = (expiries, columns[0], columns[1]), columns[2:]

    @property
    def levels(self) -> Levels:
        """An expiry that was filled in from the others tells nothing, unless it is all there is."""
        own = self._own if 0 < np.count_nonzero(self._own) < len(self._own) else slice(None)
        return Levels(self.nodes[0][own], self._levels[0][own], self._levels[1][own])

    @cached_property
    def restless(self) -> set[int]:
        return set(self._tracks["expiry"][self._tracks["restless"]].tolist())

    @cached_property
    def reasons(self) -> Codes:
        reasons, judged = self.standing.copy(), self._rejections.nonzero()[0]
        reasons[self._rows[judged]] = self._rejections[judged]
        return reasons

    @cached_property
    def tallies(self) -> dict[int, Tally]:
        counts = _count(self._tracks, self._flags, self._rejections, self._rows, self.standing)
        expiries = self._tracks["expiry"].tolist()
        return dict(zip(expiries, map(Tally._make, counts.tolist()), strict=True))

    @cached_property
    def mixtures(self) -> dict[int, Mixture]:
        return mixtures_of(self._tracks, self._components, self._made)

    def mixture(self, expiry: int) -> Mixture:
        j = self._tracks["expiry"].searchsorted(expiry)
        return mixtures_of(self._tracks[j : j + 1], self._components, self._made)[expiry]


@kernel
def month_vol(tracks: Records) -> float:
    """Return the volatility at the money of the expiry nearest a month."""
    vol, nearest = _UNKNOWN_VOL, math.inf
    for track in tracks:
        if track["known"] and abs(track["years"] - 30 / 365) < nearest:
            vol, nearest = track["sd"] / math.sqrt(track["years"]), abs(track["years"] - 30 / 365)
    return vol


@kernel
def _columns(laws: Laws) -> tuple[Ints, Floats, Bools]:
    """Return the surface's expiries; their forwards, discount factors, total volatilities and the
    errors of those; and whether each rests on its own quotes."""
    places = np.array([j for j in range(len(laws.tracks)) if laws.tracks[j]["known"]])
    expiries, columns, own = places.copy(), np.empty((4, len(places))), places < 0
    for n, j in enumerate(places):
        track = laws.tracks[j]
        expiries[n], own[n] = track["expiry"], not track["interpolated"]
        columns[0, n], columns[1, n] = track["forward"], discount_of(track)
        columns[2, n], columns[3, n] = track["sd"], laws.covariance[vol_at(j), vol_at(j)] ** 0.5
    return expiries, columns, own


@kernel
def _count(tracks: Records, flags: Codes, rejections: Codes, rows: Ints, standing: Codes) -> Ints:
    counts = np.zeros((len(tracks), 4), np.int64)
    for j in range(len(tracks)):
        for i in range(tracks[j]["start"], tracks[j]["stop"]):
            counts[j, 0] += (flags[i] & USABLE > 0) & (rejections[i] == 0)
            counts[j, 1] += (rejections[i] | standing[rows[i]]) > 0
            counts[j, 2] += flags[i] & COUNTED > 0
            counts[j, 3] += flags[i] & (COUNTED | INSIDE) == COUNTED | INSIDE
    return counts
