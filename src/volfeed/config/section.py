"""What all tables of settings share."""

import os
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, SecretStr

_LONGEST_SECRET = 65_536


def fetched(value: Any) -> Any:
    """A secret may be given as `{env = "NAME"}` or `{file = "PATH"}`."""
    match value:
        case {"env": str(name)} if len(value) == 1:
            if name not in os.environ:
                raise ValueError(f"the variable {name} is not set")
            return SecretStr(os.environ[name])
        case {"file": str(path)} if len(value) == 1:
            try:
                with Path(path).expanduser().open(errors="replace") as file:
                    text = file.read(_LONGEST_SECRET + 1)
            except (OSError, RuntimeError) as error:
                raise ValueError(f"{path}: {getattr(error, 'strerror', error)}") from None
            if len(text) > _LONGEST_SECRET:
                raise ValueError(f"{path}: a secret may not exceed {_LONGEST_SECRET} characters")
            return SecretStr(text.strip())
    return value


def starting_with(*schemes: str) -> AfterValidator:
    starts = tuple(f"{scheme}://" for scheme in schemes)

    def check(url: str | SecretStr) -> str | SecretStr:
        if not (url.get_secret_value() if isinstance(url, SecretStr) else url).startswith(starts):
            raise ValueError(f"must start with {' or '.join(starts)}")
        return url

    return AfterValidator(check)


Name = Annotated[str, Field(pattern=r"^[A-Za-z0-9._-]{1,32}$")]
Port = Annotated[int, Field(ge=1, le=65535)]
Secret = Annotated[SecretStr, BeforeValidator(fetched)]


class Section(BaseModel):
    """A table of settings in which an unknown key is an error."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    def over(self, other: Self) -> Self:
        """`other`, with what was set here put on top."""
        return other.model_copy(
            update={name: getattr(self, name) for name in self.model_fields_set}
        )
