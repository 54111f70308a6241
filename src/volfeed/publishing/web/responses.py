"""Tables as JSON or CSV, and how the routes describe their answers."""

import json
from collections.abc import Mapping
from typing import Annotated, Any, Literal

import pandas as pd
from fastapi import HTTPException, Query, Response
from pydantic_core import to_json

from volfeed.errors import InputError
from volfeed.market.contracts import underlying_name
from volfeed.publishing.web.schemas import Problem

Format = Annotated[Literal["json", "csv"], Query(alias="format")]

_PROBLEMS = {
    400: "A parameter or the body cannot be used",
    401: "The token is missing or wrong",
    403: "Another site, an unknown host name, or posting is off",
    404: "There is no such thing yet",
    429: "Too many requests",
    503: "Redis is not available",
}
PROBLEMS: dict[int | str, dict[str, Any]] = {
    status: {"model": Problem, "description": told} for status, told in _PROBLEMS.items()
}
ALSO_CSV: dict[int | str, dict[str, Any]] = {200: {"content": {"text/csv": {}}}}


def as_json(
    content: object, status: int = 200, headers: Mapping[str, str] | None = None
) -> Response:
    """Escaped to ASCII, since a message may quote text that UTF-8 cannot encode."""
    return Response(json.dumps(content), status, headers, "application/json")


def as_table(
    rows: pd.DataFrame | list[dict[str, Any]], form: str, headers: Mapping[str, str] | None = None
) -> Response:
    if form == "csv":
        frame = rows if isinstance(rows, pd.DataFrame) else pd.json_normalize(rows)
        texts = frame.select_dtypes(exclude=["number", "bool"]).columns
        frame = frame.assign(**{name: frame[name].map(_cell, na_action="ignore") for name in texts})
        return Response(frame.to_csv(index=False), 200, headers, "text/csv")
    if isinstance(rows, pd.DataFrame):
        cells = rows.astype(object).where(rows.notna(), None)
        rows = [dict(zip(rows.columns, row, strict=True)) for row in cells.to_numpy().tolist()]
    return Response(to_json(rows, inf_nan_mode="null"), 200, headers, "application/json")


def known_name(underlying: str) -> str:
    try:
        return underlying_name(underlying)
    except InputError as error:
        raise HTTPException(404, str(error)) from None


def _cell(value: object) -> object:
    """A spreadsheet would run text that opens like a formula."""
    if isinstance(value, pd.Timestamp):
        return value.isoformat().replace("+00:00", "Z")
    if isinstance(value, list | dict):
        return to_json(value).decode()
    return f"'{value}" if isinstance(value, str) and value[:1] in tuple("=+-@\t\r") else value
