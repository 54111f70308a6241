"""The underlying's recent path, to know where it stood when a quote was made."""

import numpy as np

from volfeed.numerics.arrays import Floats, Ints

_CAPACITY = 4096


class LevelHistory:
    """A step function of time. When full it thins its older half, so it stays bounded."""

    def __init__(self) -> None:
        self.times: Ints = np.empty(0, np.int64)
        self.levels: Floats = np.empty(0)

    def extend(self, times: Ints, levels: Floats) -> None:
        known = np.isfinite(levels)
        times = np.concatenate([self.times, times[known]])
        levels = np.concatenate([self.levels, levels[known]])
        if len(times) > _CAPACITY or (times[1:] < times[:-1]).any():
            keep = np.argsort(times, kind="stable")
            while len(keep) > _CAPACITY:
                half = len(keep) // 2
                keep = np.concatenate([keep[:half:2], keep[half:]])
            times, levels = times[keep], levels[keep]
        self.times, self.levels = times, levels

    def swing(self, since: int) -> float:
        """The log of the highest level over the lowest, from that time on."""
        levels = self.levels[max(int(self.times.searchsorted(since, "right")) - 1, 0) :]
        return float(np.log(levels.max() / levels.min())) if len(levels) else 0.0

    def at(self, times: Ints) -> Floats:
        """The level at each time; NaN before the first."""
        padded = np.concatenate([[np.nan], self.levels])
        return padded[np.searchsorted(self.times, times, "right")]
