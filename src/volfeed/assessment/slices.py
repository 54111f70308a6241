"""A surface's slices, made only when someone asks for them."""

import math
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property, partial
from typing import Any

from volfeed.assessment.snapshot import Snapshot
from volfeed.fitting.solution import Solution
from volfeed.market.instants import YEAR
from volfeed.surface.surface import Quality, Slice


class Slices(Sequence[Slice]):
    def __init__(
        self, now: int, snapshot: Snapshot, solutions: Mapping[int, Solution],
        extension: Sequence[Slice] = (),
    ) -> None:  # fmt: skip
        self._now, self._snapshot = now, snapshot
        self._solutions, self._extension = solutions, extension

    def __len__(self) -> int:
        return len(self._solutions) + len(self._extension)

    def __getitem__(self, which: Any) -> Any:
        return self._all[which]

    def __iter__(self) -> Iterator[Slice]:
        return iter(self._all)

    @cached_property
    def _all(self) -> list[Slice]:
        laws = self._snapshot.mixtures
        quoted = (
            Slice(expiry, laws[expiry], *own.support, partial(self._quality, expiry))
            for expiry, own in self._solutions.items()
        )
        return [*quoted, *self._extension]

    def _quality(self, expiry: int) -> Quality:
        """The counts are of the present book, and the rest is the last solution's."""
        tally, solution = self._snapshot.tallies[expiry], self._solutions[expiry]
        vol = self._snapshot.mixtures[expiry].atm_sd * math.sqrt(YEAR / (expiry - self._now))
        error, error_bar = solution.precision
        return Quality(
            quotes=tally.quotes + len(solution.fit.structures),
            rejected=tally.rejected,
            two_sided=tally.two_sided,
            inside=tally.inside / tally.two_sided if tally.two_sided else None,
            rms_vol_error=None if math.isnan(error) else error * vol,
            vol_error_bar=error_bar * vol,
            reliable=not solution.reliability.cause,
        )
