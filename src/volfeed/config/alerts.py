"""When alerts fire, and where they go."""

from typing import Annotated, Literal

from pydantic import Field, NonNegativeFloat, PositiveFloat, PositiveInt

from volfeed.config.section import Name, Secret, Section, starting_with
from volfeed.market.costs import Costs

Share = Annotated[float, Field(ge=0, le=0.1)]


class ParitySettings(Section):
    """These hold for the other kinds of arbitrage too."""

    enabled: bool = True
    persistence_seconds: NonNegativeFloat = 2.0
    resolve_seconds: NonNegativeFloat = 1.0
    # The fees are for a contract, in the premium's unit. None takes the market's own.
    option_fee: NonNegativeFloat | None = None
    premium_share: Share | None = None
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
    storm_size: PositiveInt = 4

    def costs(self, usual: Costs) -> Costs:
        """Return a market's usual costs, under those that are set here."""
        if self.option_fee is not None:
            usual = usual._replace(fee=self.option_fee, level_share=0.0)
        return (
            usual
            if self.premium_share is None
            else usual._replace(premium_share=self.premium_share)
        )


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
