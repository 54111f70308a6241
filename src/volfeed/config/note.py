"""The term sheet of a step-down equity-linked security."""

from datetime import date
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import AfterValidator, Field, PlainValidator, PositiveFloat, model_validator

from volfeed.config.calibration import Rate
from volfeed.config.section import Section
from volfeed.config.venues import Root
from volfeed.numerics.arrays import Floats


def _share(level: float) -> float:
    if not (0 <= level <= 3 or level == float("inf")):
        raise ValueError(f"must be a fraction from 0 to 3, as 0.9 is for 90%, not {level:g}")
    return level


def _share_or_none(value: Any) -> float | str:
    """One message, where a union would give one for each of its members."""
    if isinstance(value, str) and value.strip().lower() == "none":
        return "none"
    try:
        level = float(value)
    except (TypeError, ValueError):
        raise ValueError(f'must be a fraction, or "none", not {value!r}') from None
    return _share(level)


Share = Annotated[float, Field(allow_inf_nan=True), AfterValidator(_share)]
KnockIn = float | Literal["none"]


def correlation_matrix(correlations: tuple[float, ...], count: int) -> Floats:
    """From the pairs 1-2, then 1-3 and 2-3, then 1-4, and so on."""
    if len(correlations) != (pairs := count * (count - 1) // 2):
        raise ValueError(f"{count} underlyings need {pairs} correlations, not {len(correlations)}")
    matrix = np.eye(count)
    matrix[np.tril_indices(count, -1)] = correlations
    matrix += np.tril(matrix, -1).T
    if not (np.isfinite(matrix).all() and np.linalg.eigvalsh(matrix)[0] > 1e-14):
        raise ValueError(f"the correlations {correlations} contradict each other")
    return matrix


class NoteUnderlying(Section):
    name: Root
    initial: PositiveFloat | None = None  # the present level, for a new note
    historical_vol: Annotated[float, Field(gt=0, le=5)] | None = None
    history: Path | None = None
    # For a quanto. The exchange rate is the price of the underlying's currency in the note's.
    fx_vol: Annotated[float, Field(ge=0, le=2)] | None = None
    fx_correlation: Annotated[float, Field(ge=-1, le=1)] | None = None

    @model_validator(mode="after")
    def _whole_quanto(self) -> Self:
        if (self.fx_vol is None) != (self.fx_correlation is None):
            missing = "fx_vol" if self.fx_vol is None else "fx_correlation"
            raise ValueError(f"a quanto needs {missing} too")
        return self


class Lizard(Section):
    """On its date the note is also redeemed if the worst has never closed below this barrier."""

    date: Annotated[int, Field(ge=1)]  # which of the note's dates, from 1
    barrier: Share
    coupon: Rate  # a year
    touched: bool = False


class Note(Section):
    underlyings: Annotated[tuple[NoteUnderlying, ...], Field(min_length=1, max_length=3)]
    coupon: Rate  # a year
    barriers: Annotated[tuple[Share, ...], Field(min_length=1, max_length=120)]
    knock_in: Annotated[KnockIn, PlainValidator(_share_or_none, KnockIn)] = 0.0
    knocked_in: bool = False
    coupon_barrier: Share | None = None  # with one, the coupon is paid monthly
    lizards: Annotated[tuple[Lizard, ...], Field(max_length=4)] = ()
    issued: date | None = None
    months: Annotated[int, Field(ge=1, le=120)] = 6
    dates: tuple[date, ...] = ()
    notional: PositiveFloat = 100.0
    correlations: tuple[Annotated[float, Field(gt=-1, lt=1)], ...] = ()  # 1-2, then 1-3 and 2-3
    rate: Rate | None = None

    @property
    def correlation(self) -> Floats:
        return correlation_matrix(self.correlations, len(self.underlyings))

    @property
    def warnings(self) -> list[str]:
        """Where the terms can be valued, but may not say what their writer meant."""
        given, found = self.model_fields_set, []
        if "knock_in" not in given and not self.knocked_in:
            found.append(
                "knock_in is not given, so the note is valued as if it could never lose: write "
                'knock_in = "none" if it loses whenever it ends below its last barrier, '
                "or knock_in = 0 if it is protected"
            )
        if self.knock_in != "none" and self.knock_in > self.barriers[-1]:
            found.append(
                f"knock_in, {self.knock_in:g}, is above the last of the barriers, so the note "
                "loses whenever it ends below that"
            )
        if self.dates and "months" in given:
            found.append("months is ignored, as dates are given")
        if len({own.name.upper() for own in self.underlyings}) < len(self.underlyings):
            found.append("underlyings names one twice: the greeks are those of its last entry")
        found += [
            f"history of {own.name} is ignored, as its historical_vol is given"
            for own in self.underlyings
            if own.historical_vol and own.history
        ]
        bare = [own.name for own in self.underlyings if not (own.historical_vol or own.history)]
        if 0 < len(bare) < len(self.underlyings):
            found.append(f"{bare[0]} has no historical_vol or history, so the others' are ignored")
        return found

    @model_validator(mode="after")
    def _possible(self) -> Self:
        _ = self.correlation
        if self.dates and (
            len(self.dates) != len(self.barriers) or [*self.dates] != sorted({*self.dates})
        ):
            raise ValueError(
                f"dates must rise, with one for each of the {len(self.barriers)} barriers"
            )
        if self.dates and self.issued and self.dates[0] <= self.issued:
            raise ValueError(f"dates must be after issued, {self.issued}, not {self.dates[0]}")
        if self.knocked_in and self.knock_in == "none":
            raise ValueError('knocked_in cannot be true with knock_in = "none"')
        if self.rate is None and all(own.fx_vol is not None for own in self.underlyings):
            raise ValueError(
                "rate is needed: each underlying is a quanto, so none has the note's currency"
            )
        return self

    @model_validator(mode="after")
    def _possible_lizards(self) -> Self:
        knock_in = 0.0 if self.knock_in == "none" else self.knock_in
        for n, lizard in enumerate(self.lizards):
            key = f"lizards.{n}"
            if lizard.date >= len(self.barriers):
                raise ValueError(
                    f"{key}.date must be a date before the last, which is number "
                    f"{len(self.barriers)}, not {lizard.date}"
                )
            if any(other.date == lizard.date for other in self.lizards[:n]):
                raise ValueError(f"{key}.date: two lizards are on date {lizard.date}")
            if lizard.barrier >= (own := self.barriers[lizard.date - 1]):
                raise ValueError(
                    f"{key}.barrier must be below that date's barrier, {own:g}, "
                    f"not {lizard.barrier:g}"
                )
            if lizard.touched and lizard.barrier <= knock_in and not self.knocked_in:
                raise ValueError(f"{key}.touched means a close below knock_in: set knocked_in too")
        return self
