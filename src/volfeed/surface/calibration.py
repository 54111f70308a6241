"""The result of one calibration, which the surface document stores."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from volfeed.surface.carry_curve import CarryCurve
from volfeed.surface.surface import Slice, Status, VolSurface
from volfeed.surface.vol_clock import VolClock


@dataclass(frozen=True)
class ModelFit:
    """A parametric model's fit. `error` is the root mean square, in the configured measure."""

    params: dict[str, float]
    error: float
    quotes: int
    at_bounds: tuple[str, ...] = ()
    inside: float | None = None  # the share of its quotes
    seconds: float | None = None
    # Of a model fitted by expiry. `params` are then those of the expiry nearest 30 days.
    expiries: tuple[dict[str, Any], ...] = ()
    standard_errors: dict[str, float] = field(default_factory=dict)  # of Heston's parameters


@dataclass(frozen=True, eq=False)
class Calibration:
    """A surface that has passed the gate, with what was fitted beside it."""

    underlying: str
    clock: VolClock
    status: Status
    curve: CarryCurve
    slices: Sequence[Slice]
    models: Mapping[str, ModelFit] = field(default_factory=dict)
    skipped: Mapping[str, str] = field(default_factory=dict)  # what was left out or failed, and why
    silent: frozenset[int] = frozenset()  # expiries whose quotes have stopped
    stickiness: float | None = None  # the smile's response to the level
    session: Mapping[str, str | None] | None = None  # the market's, when a daemon published it
    market: str | None = None
    assumed: Mapping[str, str] = field(default_factory=dict)  # by topic, with what changes it

    @property
    def now(self) -> int:
        return self.clock.now

    @property
    def surface(self) -> VolSurface:
        return VolSurface(
            self.underlying, self.clock, self.curve, self.slices, self.status, self.stickiness
        )
