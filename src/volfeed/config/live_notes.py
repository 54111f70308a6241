"""The `[notes.NAME]` tables: the notes that the daemon keeps valued."""

import re
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, field_validator, model_validator

from volfeed.config.note import Note
from volfeed.config.section import Section
from volfeed.errors import InputError
from volfeed.market.contracts import underlying_name

MAX_NOTES = 1000

_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9._-]{0,63}")


def note_name(text: str) -> str:
    """Refuse one that is unsafe in a topic, a label or a path."""
    if not _NAME.fullmatch(text):
        raise InputError(
            f"{text[:70]!r} is not a note's name: use 1 to 64 letters, digits, '.', '_' or '-', "
            "with a letter or a digit first"
        )
    return text


NoteName = Annotated[str, AfterValidator(note_name)]


class LiveNote(Section):
    terms: Note  # loading puts a file's content in place of its path
    engine: Literal["monte-carlo", "finite-differences"] | None = None
    paths: Annotated[int, Field(ge=1000, le=1_000_000)] = 25_000  # which bounds a note's turn

    @property
    def underlyings(self) -> list[str]:
        return [underlying_name(own.name) for own in self.terms.underlyings]

    @property
    def chosen_engine(self) -> str:
        alone = len(self.terms.underlyings) == 1
        return self.engine or ("finite-differences" if alone else "monte-carlo")

    @field_validator("terms")
    @classmethod
    def _struck_or_new(cls, terms: Note) -> Note:
        """Anything in between would be struck again at each tick, or issued again each day."""
        levels = {f"underlyings.{n}.initial": u.initial for n, u in enumerate(terms.underlyings)}
        if terms.issued and (bare := [key for key, level in levels.items() if not level]):
            raise ValueError(f"{bare[0]} is needed, as the note has been issued")
        past = levels | {"dates": terms.dates, "knocked_in": terms.knocked_in}
        past |= {f"lizards.{n}.touched": own.touched for n, own in enumerate(terms.lizards)}
        if not terms.issued and (given := [key for key, value in past.items() if value]):
            raise ValueError(
                f"issued is needed, as {given[0]} is given; an indicative new issue has neither"
            )
        return terms

    @model_validator(mode="after")
    def _within_the_engine(self) -> Self:
        if self.engine == "finite-differences" and (count := len(self.underlyings)) > 2:
            raise ValueError(f"engine: finite differences cannot take {count} underlyings")
        return self
