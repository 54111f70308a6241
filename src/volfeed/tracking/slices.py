"""A surface's slices, made only when someone asks for them."""

import math
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np

from volfeed.numerics.arrays import Codes, Ints, Records
from volfeed.numerics.jit import kernel
from volfeed.surface.surface import Quality, Slice
from volfeed.tracking.solver import Solution
from volfeed.tracking.state import COUNTED, INSIDE, USABLE
from volfeed.tracking.tracker import Picture


class Slices(Sequence[Slice]):
    def __init__(
        self, picture: Picture, solutions: Mapping[int, Solution], extension: Sequence[Slice] = ()
    ) -> None:
        self._picture, self._solutions, self._extension = picture, solutions, extension

    def __len__(self) -> int:
        return len(self._solutions) + len(self._extension)

    def __getitem__(self, which: Any) -> Any:
        return self._all[which]

    def __iter__(self) -> Iterator[Slice]:
        return iter(self._all)

    @cached_property
    def _all(self) -> list[Slice]:
        laws = self._picture.mixtures
        quoted = (
            Slice(expiry, laws[expiry], *own.support, partial(self._quality, expiry))
            for expiry, own in self._solutions.items()
        )
        return [*quoted, *self._extension]

    @cached_property
    def _tallies(self) -> dict[int, tuple[float, list[int]]]:
        own, tracks = self._picture, self._picture.tracks
        counts = _count(tracks, own.flags, own.verdicts, own.rows, own.standing).tolist()
        vols = (tracks["sd"] / np.sqrt(tracks["years"])).tolist()
        return dict(zip(tracks["expiry"].tolist(), zip(vols, counts, strict=True), strict=True))

    def _quality(self, expiry: int) -> Quality:
        """The counts are of the present book, and the errors are the last solution's."""
        (vol, (quotes, rejected, two_sided, inside)) = self._tallies[expiry]
        error, error_bar = self._solutions[expiry].precision
        return Quality(
            quotes=quotes + len(self._solutions[expiry].fit.structures),
            rejected=rejected,
            two_sided=two_sided,
            inside=inside / two_sided if two_sided else None,
            rms_vol_error=None if math.isnan(error) else error * vol,
            vol_error_bar=error_bar * vol,
        )


@kernel
def _count(tracks: Records, flags: Codes, verdicts: Codes, rows: Ints, standing: Codes) -> Ints:
    counts = np.zeros((len(tracks), 4), np.int64)
    for j in range(len(tracks)):
        for i in range(tracks[j]["start"], tracks[j]["stop"]):
            counts[j, 0] += (flags[i] & USABLE > 0) & (verdicts[i] == 0)
            counts[j, 1] += (verdicts[i] | standing[rows[i]]) > 0
            counts[j, 2] += flags[i] & COUNTED > 0
            counts[j, 3] += flags[i] & (COUNTED | INSIDE) == COUNTED | INSIDE
    return counts
