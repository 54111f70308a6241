"""When alerts fire, and where they go."""

from typing import Annotated, Literal

from pydantic import Field, NonNegativeFloat, PositiveFloat, PositiveInt

from volfeed.config.section import Name, Secret, Section, starting_with

Share = Annotated[float, Field(ge=0, le=0.1)]


class ParitySettings(Section):
    """These hold for the other kinds of arbitrage too."""

    enabled: bool = True
    persistence_seconds: NonNegativeFloat = 2.0
    resolve_seconds: NonNegativeFloat = 1.0
    # A contract, in the premium's unit.
    option_fee: NonNegativeFloat = 0.0
    underlier_fee: NonNegativeFloat = 0.0
    # As shares of the underlying's price: an option's fee by source, in place of `option_fee`, and
    # what a trade across two of those must earn beyond their fees.
    venue_fees: dict[str, Share] = Field(default_factory=dict)
    venue_allowance: Share = 0.001
    min_edge_ticks: NonNegativeFloat = 0.5
    min_size: NonNegativeFloat = 0.0
    rate_uncertainty: Annotated[float, Field(ge=0, le=0.2)] = 0.0025
    dividend_uncertainty: Annotated[float, Field(ge=0, le=1)] = 0.2
    max_quote_age_seconds: PositiveFloat = 900.0
    source_silence_seconds: PositiveFloat = 10.0
    storm_size: PositiveInt = 50


class DriftSettings(Section):
    enabled: bool = True
    sample_seconds: PositiveFloat = 5.0
    warm_up_seconds: NonNegativeFloat = 30.0
    hold_seconds: PositiveFloat = 300.0
    # The least move of the at-the-money volatility that is a shift: the larger of these two.
    shift_vol: PositiveFloat = 0.012
    shift_share: NonNegativeFloat = 0.08
    wander_vol: PositiveFloat = 0.005
    expiry_silence_seconds: PositiveFloat = 120.0


class Receiver(Section):
    type: Literal["webhook", "slack", "alertmanager"]
    url: Annotated[Secret, starting_with("http", "https")]
    name: Name | None = None
    group_seconds: NonNegativeFloat = 1.0

    @property
    def label(self) -> str:
        return self.name or self.type
