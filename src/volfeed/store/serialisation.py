"""The one way from values to the JSON that is kept in Redis, and back.

Arithmetic on arrays leaves numpy's own booleans and numbers wherever a plain one is declared, and
no type checker sees it. Here they are written as plain ones, and reading checks the declared types.
"""

from functools import cached_property
from typing import Any, Generic, TypeVar

import numpy as np
from pydantic import TypeAdapter, ValidationError
from pydantic_core import to_json

from volfeed.errors import InputError

Value = TypeVar("Value")


class Codec(Generic[Value]):
    """For state that volfeed reads back. NaN and infinity are kept."""

    def __init__(self, name: str, kind: Any) -> None:
        self._name, self._kind = name, kind

    def encode(self, value: Value) -> bytes:
        return to_json(value, inf_nan_mode="constants", fallback=_plain)

    def decode(self, text: bytes) -> Value:
        try:
            return self._adapter.validate_json(text)
        except ValidationError as error:
            fault = error.errors()[0]
            place = ".".join(map(str, fault["loc"]))
            raise InputError(f"not {self._name}: {place} {fault['msg']}") from None

    @cached_property
    def _adapter(self) -> TypeAdapter[Value]:
        return TypeAdapter(self._kind)


def public_json(value: object) -> bytes:
    """For documents and alerts, which any JSON parser must read: NaN and infinity become null."""
    return to_json(value, inf_nan_mode="null", fallback=_plain)


def _plain(value: object) -> Any:
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    raise TypeError(f"a {type(value).__name__} cannot be stored")
