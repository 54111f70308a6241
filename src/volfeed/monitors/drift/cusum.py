"""Page's CUSUM change detector, on a baseline of the median and its absolute deviation."""

from dataclasses import dataclass, field
from statistics import median

_SLACK = 3.0  # scales from the baseline, within which nothing accumulates
_CLIP = 8.0  # so that no single sample of many can raise the alarm
_ALARM = 12.0
_LEAST_SAMPLES, _WINDOW = 6, 360


@dataclass
class Cusum:
    """A `trailing` baseline follows the signal while all is well; another stays as it warmed up."""

    trailing: bool
    samples: list[float] = field(default_factory=list)
    warm: bool = False
    rising: float = 0.0
    falling: float = 0.0
    alarmed: bool = False
    latest: float = 0.0

    @property
    def baseline(self) -> float:
        return median(self.samples) if self.samples else self.latest

    @property
    def score(self) -> float:
        """The alarm is raised at 1, and ends at 0."""
        return max(self.rising, self.falling) / _ALARM

    def add(self, value: float, least_change: float, weight: float, warmed_up: bool) -> None:
        """A trailing detector looks only for rises. `weight` is more for sparse samples."""
        self.latest = value
        self.warm = self.warm or (warmed_up and len(self.samples) >= _LEAST_SAMPLES)
        if self.warm:
            centre = self.baseline
            scatter = 1.4826 * median(abs(sample - centre) for sample in self.samples)
            z = min(max((value - centre) / max(scatter, least_change / _SLACK), -_CLIP), _CLIP)
            self.rising = min(max(self.rising + weight * (z - _SLACK), 0.0), _ALARM)
            if not self.trailing:
                self.falling = min(max(self.falling - weight * (z + _SLACK), 0.0), _ALARM)
            self.alarmed = self.score >= 1 or (self.alarmed and self.score > 0)
        if not self.warm or (self.trailing and not self.alarmed):
            self.samples = [*self.samples[1 - _WINDOW :], value]

    def add_alone(self, value: float, least_change: float) -> None:
        """A sample that no other will soon follow. Twice the least change raises the alarm."""
        self.warm = self.warm or bool(self.samples)
        self.add(value, least_change, _ALARM / _SLACK, False)

    def accept(self) -> None:
        """Take the latest level as the new baseline."""
        shift = self.latest - self.baseline
        self.samples = [sample + shift for sample in self.samples]
        self.rising, self.falling, self.alarmed = 0.0, 0.0, False
