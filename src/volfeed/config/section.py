"""What all tables of settings share."""

from typing import Annotated, Self

from pydantic import BaseModel, ConfigDict, Field

Name = Annotated[str, Field(pattern=r"^[A-Za-z0-9._-]{1,32}$")]


class Section(BaseModel):
    """A table of settings in which an unknown key is an error."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    def over(self, other: Self) -> Self:
        """`other`, with what was set here put on top."""
        return other.model_copy(
            update={name: getattr(self, name) for name in self.model_fields_set}
        )
