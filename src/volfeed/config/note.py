"""The term sheet of a step-down equity-linked security."""

from datetime import date
from pathlib import Path
from typing import Annotated, Self

import numpy as np
from pydantic import AfterValidator, Field, PositiveFloat, model_validator

from volfeed.config.calibration import Rate
from volfeed.config.section import Section
from volfeed.config.venues import Root
from volfeed.market.arrays import Floats


def _share(level: float) -> float:
    if not (0 <= level <= 3 or level == float("inf")):
        raise ValueError(f"must be a fraction from 0 to 3, as 0.9 is for 90%, not {level:g}")
    return level


Share = Annotated[float, Field(allow_inf_nan=True), AfterValidator(_share)]


class NoteUnderlying(Section):
    name: Root
    initial: PositiveFloat | None = None  # the present level, for a new note
    historical_vol: Annotated[float, Field(gt=0, le=5)] | None = None
    history: Path | None = None


class Note(Section):
    underlyings: Annotated[tuple[NoteUnderlying, ...], Field(min_length=1, max_length=3)]
    coupon: Rate  # a year
    barriers: Annotated[tuple[Share, ...], Field(min_length=1, max_length=120)]
    knock_in: Share = 0.0
    knocked_in: bool = False
    issued: date | None = None
    months: Annotated[int, Field(ge=1, le=120)] = 6
    dates: tuple[date, ...] = ()
    notional: PositiveFloat = 100.0
    correlations: tuple[Annotated[float, Field(gt=-1, lt=1)], ...] = ()  # 1-2, then 1-3 and 2-3
    rate: Rate | None = None

    @property
    def mixing(self) -> Floats:
        """The Cholesky factor of the correlations."""
        matrix = np.eye(len(self.underlyings))
        matrix[np.tril_indices(len(matrix), -1)] = self.correlations
        return np.asarray(np.linalg.cholesky(matrix), np.float64)

    @model_validator(mode="after")
    def _possible(self) -> Self:
        count = len(self.underlyings)
        if len(self.correlations) != (pairs := count * (count - 1) // 2):
            raise ValueError(
                f"{count} underlyings need {pairs} correlations, not {len(self.correlations)}"
            )
        try:
            _ = self.mixing
        except np.linalg.LinAlgError:
            raise ValueError(
                f"the correlations {self.correlations} contradict each other"
            ) from None
        if self.dates and (
            len(self.dates) != len(self.barriers) or [*self.dates] != sorted({*self.dates})
        ):
            raise ValueError(
                f"dates must rise, with one for each of the {len(self.barriers)} barriers"
            )
        if self.dates and self.issued and self.dates[0] <= self.issued:
            raise ValueError(f"dates must be after issued, {self.issued}, not {self.dates[0]}")
        return self
