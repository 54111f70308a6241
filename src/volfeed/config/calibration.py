"""What a desk chooses about filters, carry and models. Each can differ by underlying."""

from collections.abc import Sequence
from datetime import date, datetime
from pathlib import Path
from typing import Annotated, Any, Literal, Self, get_args

from pydantic import (
    AfterValidator,
    AwareDatetime,
    Field,
    NonNegativeFloat,
    PositiveFloat,
    PositiveInt,
    model_validator,
)

from volfeed.config.alerts import DriftSettings, ParitySettings
from volfeed.config.section import Section
from volfeed.errors import InputError
from volfeed.market.quotes import DELAYED


def _fraction(rate: float) -> float:
    if not -0.2 <= rate <= 0.5:
        raise ValueError(
            f"{rate:g} would be {rate:.0%} a year: rates are fractions from -0.2 to 0.5, "
            f"so for {rate:g}% write {rate / 100:g}"
        )
    return rate


def _rising(pair: tuple[float, float]) -> tuple[float, float]:
    if pair[0] >= pair[1]:
        raise ValueError(f"the lower end, {pair[0]:g}, must be below the upper, {pair[1]:g}")
    return pair


Rate = Annotated[float, AfterValidator(_fraction)]
Interval = Annotated[tuple[float, float], AfterValidator(_rising)]

# Ahn, Park and Hong's rules for end-of-day surfaces: "*" holds for every underlying.
_DESK_RULES: dict[str, dict[str, Any]] = {
    "*": {"moneyness": (0.5, 1.5)},
    "SX5E": {"min_price": 0.1, "same_day": True},
    "SPX": {"two_sided": True},
    "KOSPI200": {"min_volume": 1.0},
    "HSCEI": {"min_volume": 1.0},
}


class FilterSettings(Section):
    preset: Literal["desk", "academic"] | None = None
    min_volume: NonNegativeFloat = 0.0
    min_open_interest: NonNegativeFloat = 0.0
    min_price: NonNegativeFloat = 0.0
    two_sided: bool = False
    same_day: bool = False
    max_spread: PositiveFloat | None = None
    max_relative_spread: PositiveFloat | None = None
    moneyness: Interval | None = None
    min_days: NonNegativeFloat = 0.0
    max_days: PositiveFloat | None = None
    outlier_spreads: PositiveFloat = 1.5
    spike_seconds: NonNegativeFloat = 2.0
    polled_sources: tuple[str, ...] = ()
    polled_max_age_seconds: PositiveFloat = 1200.0
    delay_seconds: dict[str, NonNegativeFloat] = Field(default_factory=dict)  # by source
    source_silence_seconds: PositiveFloat = 60.0
    source_gap_seconds: PositiveFloat = 7200.0
    structure_ttl_seconds: PositiveFloat = 3600.0
    max_clock_ahead_seconds: PositiveFloat = 60.0

    def is_polled(self, source: str) -> bool:
        return source in self.polled_sources or source.endswith(DELAYED)

    def delay_of(self, source: str) -> float:
        """The seconds by which a source's quotes are declared to be late."""
        return self.delay_seconds.get(source, self.polled_max_age_seconds * self.is_polled(source))

    def with_preset(self, underlying: str) -> Self:
        """Fill in the preset's rules wherever nothing else was set."""
        if self.preset is None:
            return self
        rules = _DESK_RULES["*"] | _DESK_RULES.get(underlying, {})
        if self.preset == "academic":
            rules["min_days"] = 6.0
        unset = {name: rule for name, rule in rules.items() if name not in self.model_fields_set}
        return self.model_copy(update=unset)


class Dividend(Section):
    ex_date: date
    amount: PositiveFloat


class CarrySettings(Section):
    policy: Literal["options", "futures", "schedule"] = "options"
    rate: Rate | None = None
    rate_curve: tuple[tuple[PositiveFloat, Rate], ...] = ()  # (years, continuous zero rate)
    dividends: tuple[Dividend, ...] = ()
    borrow: Annotated[float, Field(ge=0, le=5)] | None = None  # what it costs a year to be short

    @property
    def zero_rates(self) -> list[tuple[float, float]]:
        """The curve by rising tenor, a flat rate as one point, or nothing."""
        return sorted(self.rate_curve) or ([] if self.rate is None else [(1.0, self.rate)])


HestonParameter = Literal["v0", "kappa", "theta", "xi", "rho"]

_HESTON_BOUNDS: dict[HestonParameter, tuple[float, float]] = {
    "v0": (1e-4, 9.0),
    "kappa": (0.01, 50.0),
    "theta": (1e-4, 9.0),
    "xi": (0.01, 15.0),
    "rho": (-0.99, 0.99),
}


class HestonSettings(Section):
    min_days: NonNegativeFloat = 7.0
    standard_deviations: Interval = (-4.0, 2.5)
    error: Literal["vega", "price", "relative", "vol"] = "vega"
    optimiser: Literal["levenberg-marquardt", "trust-region"] = "levenberg-marquardt"
    max_iterations: PositiveInt = 8
    pull: NonNegativeFloat = 1e-3
    start: dict[HestonParameter, float] = Field(default_factory=dict)
    frozen: dict[HestonParameter, float] = Field(default_factory=dict)
    bounds: dict[HestonParameter, Interval] = Field(default_factory=dict)
    prior: dict[Literal["kappa", "theta", "xi", "rho"], float] = Field(default_factory=dict)

    @property
    def limits(self) -> dict[HestonParameter, tuple[float, float]]:
        return _HESTON_BOUNDS | self.bounds

    @model_validator(mode="after")
    def _possible(self) -> Self:
        for name, (low, high) in self.bounds.items():
            if (low <= -1 or high >= 1) if name == "rho" else low <= 0:
                rule = "between -1 and 1" if name == "rho" else "above 0"
                raise ValueError(f"bounds.{name} must lie {rule}, not at {low:g} to {high:g}")
        for table in ("start", "frozen", "prior"):
            for name, value in getattr(self, table).items():
                low, high = self.limits[name]
                if not low <= value <= high:
                    raise ValueError(
                        f"{table}.{name} = {value:g} is outside its bounds, {low:g} to {high:g}"
                    )
        return self


class AnnealingSettings(Section):
    enabled: bool = True
    interval_seconds: PositiveFloat = 300.0
    min_interval_seconds: PositiveFloat = 20.0
    error_jump: Annotated[float, Field(gt=1)] = 1.5
    min_improvement: Annotated[float, Field(ge=0, lt=1)] = 0.02
    max_evaluations: PositiveInt = 2000
    initial_temperature: Annotated[float, Field(gt=0.01, le=5e4)] = 5230.0


class HistorySettings(Section):
    path: Path | None = None
    days: Annotated[int, Field(ge=60)] = 750
    penalty: NonNegativeFloat = 0.0
    max_gap: PositiveFloat = 0.1


class ComparisonSettings(Section):
    snapshot_seconds: PositiveFloat = 300.0


def _of_our_time(time: datetime) -> datetime:
    if not 1970 < time.year < 2200:
        raise ValueError(f"the year {time.year} is not from 1971 to 2199")
    return time


class EventSettings(Section):
    time: Annotated[AwareDatetime, AfterValidator(_of_our_time)]
    name: Annotated[str, Field(min_length=1, max_length=64)] = "event"


ModelName = Literal["heston", "black-scholes", "leptokurtic", "regime-switching", "sabr", "svi"]


def checked_models(models: Sequence[str]) -> tuple[str, ...]:
    known = get_args(ModelName)
    if isinstance(models, str) or not set(models) <= set(known):
        raise InputError(f"models must be a list from {', '.join(known)}, not {models!r}")
    return tuple(models)


class CalibrationSettings(Section):
    models: tuple[ModelName, ...] = ("heston",)
    events: Annotated[tuple[EventSettings, ...], Field(max_length=1000)] = ()
    filter: FilterSettings = FilterSettings()
    carry: CarrySettings = CarrySettings()
    heston: HestonSettings = HestonSettings()
    annealing: AnnealingSettings = AnnealingSettings()
    parity: ParitySettings = ParitySettings()
    drift: DriftSettings = DriftSettings()
    history: HistorySettings = HistorySettings()
    comparison: ComparisonSettings = ComparisonSettings()

    @property
    def other_models(self) -> list[str]:
        """Those beside Heston, which alone also extends the surface."""
        return [name for name in dict.fromkeys(self.models) if name != "heston"]
