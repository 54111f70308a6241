"""The routes of the live notes, and the shape of their results."""

import datetime as dt
from collections.abc import Callable, Collection
from typing import Literal

from fastapi import FastAPI, HTTPException, Response
from pydantic import BaseModel, ConfigDict, Field

from volfeed.publishing.web.responses import ALSO_CSV, Format, as_json, as_table
from volfeed.publishing.web.schemas import Status
from volfeed.store.published import Published
from volfeed.store.published_notes import PublishedNotes, Result

_COLUMNS = ("name", "status", "cause", "as_of", "valued_at", "lag_seconds")
_BY_DATE = ("redemption", "lizard")


class NoteSurface(BaseModel):
    """As it was when the note was valued on it."""

    underlying: str
    sequence: int
    as_of: dt.datetime
    status: Status


class NoteValue(BaseModel):
    """What `volfeed.price_note` gives."""

    model_config = ConfigDict(extra="allow")

    price: float
    standard_error: float | None
    price_at_historical_vol: float | None
    greeks: dict[str, dict[str, float | None]] = Field(description="By underlying")
    cross_gammas: dict[str, dict[str, float | None]] = Field(description="By pair, as A/B")
    rho: float | None
    rho_standard_error: float | None
    redemption: dict[dt.date, float] = Field(description="The chance on each date to come")
    lizard: dict[dt.date, float] = Field(description="The chance of ending by each lizard")
    knock_in: float | None
    loss: float | None


class NoteEvent(BaseModel):
    event: Literal["knocked_in", "lizard_touched", "redeemed", "matured"]
    date: dt.date
    underlying: str = Field(description="The worst")
    level: float
    performance: float = Field(description="The level over the initial one")
    as_of: dt.datetime | None = Field(description="Of its surface; null for an official close")
    lizard: int | None = Field(None, description="The number of the lizard's date")
    amount: float | None = Field(None, description="What it pays, without a monthly coupon")


class NoteLife(BaseModel):
    state: Literal["indicative", "outstanding", "redeemed", "matured"]
    knocked_in: bool
    events: list[NoteEvent]
    unseen_dates: list[dt.date] = Field(description="Redemption dates with a missed close")
    missed_closes: dict[str, list[dt.date]] = Field(description="The last 30 of each underlying")


class Note(BaseModel):
    version: Literal[1] = Field(alias="schema")
    name: str
    status: Status | Literal["unvalued", "ended"]
    cause: str | None = Field(description="Why it is not live")
    terms_digest: str | None = Field(description="It changes with the terms")
    as_of: dt.datetime | None = Field(description="That of the newest of its surfaces")
    valued_at: dt.datetime | None
    seconds: float | None
    lag_seconds: float = Field(description="Since its surfaces were read, if there are newer ones")
    engine: str | None
    paths: int | None
    surfaces: list[NoteSurface]
    value: NoteValue | None
    life: NoteLife | None
    warnings: list[str]


def add_routes(
    app: FastAPI, published: Published, configured: Callable[[], Collection[str]]
) -> None:
    stored = PublishedNotes(published)

    @app.get("/v1/notes", response_model=list[Note], responses=ALSO_CSV)
    def notes(form: Format = "json") -> Response:
        """Each configured note's newest result. As CSV, a row for each with its value."""
        results = stored.results(configured())
        return as_table([*map(_row, results)] if form == "csv" else results, form)

    @app.get("/v1/notes/{name}", response_model=Note)
    def note(name: str) -> Response:
        """Its value and greeks, the surfaces that gave them, and what has happened to it."""
        if not (result := stored.result(name, configured())):
            raise HTTPException(404, f"there is no note {name[:70]}")
        return as_json(result)


def _row(result: Result) -> Result:
    """Without the chances by date, as each note's dates would be columns of their own."""
    value = {key: own for key, own in (result["value"] or {}).items() if key not in _BY_DATE}
    return {key: result[key] for key in _COLUMNS} | value
