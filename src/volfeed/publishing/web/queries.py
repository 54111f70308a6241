"""The routes that give surfaces, values, books and alerts."""

import json
from datetime import datetime, timedelta
from typing import Annotated, Any, Literal

import numpy as np
import pandas as pd
from fastapi import FastAPI, HTTPException, Query, Response

from volfeed.adapters import cells
from volfeed.config.paths import history_dir_of
from volfeed.config.settings import Settings
from volfeed.errors import InputError
from volfeed.market.contracts import ContractSpec
from volfeed.market.frames import judged_frame
from volfeed.market.instants import to_datetime, to_instant
from volfeed.publishing.web import schemas
from volfeed.publishing.web.responses import ALSO_CSV, Format, as_json, as_table, known_name
from volfeed.store.book_snapshot import read_book
from volfeed.store.document_header import header_of
from volfeed.store.history import Archive
from volfeed.store.published import RESTORING, Published

_MOST_STRIKES, _MOST_EXPIRIES, _MOST_VALUES = 1000, 100, 20_000

At = Annotated[str | None, Query(description="A past time; with no offset, the exchange's zone")]


def add_routes(app: FastAPI, settings: Settings, published: Published) -> None:
    def document(name: str, at: str | None) -> bytes:
        if at is None:
            if (text := published.document(name)) is None:
                why = published.why_unfitted(name)
                status = 503 if why == RESTORING else 404
                raise HTTPException(status, f"{name} has no surface: {why}")
            return text
        when = cells.asked_time(at, settings.spec(name), True)
        # From Redis if its stream reaches back so far, and else from the history on disk.
        if recent := published.document_at(name, to_instant(when)):
            return recent
        if (recorded := Archive(history_dir_of(settings)).surface_at(name, when)) is None:
            raise HTTPException(404, f"no surface of {name} is recorded by {when.isoformat()}")
        return json.dumps(recorded).encode()

    @app.get("/v1/surfaces", response_model=list[schemas.Summary], responses=ALSO_CSV)
    def surfaces(form: Format = "json") -> Response:
        """A summary of each underlying's latest surface."""
        return as_table(published.summaries(), form)

    @app.get("/v1/surfaces/{underlying}", response_model=schemas.Surface, responses=ALSO_CSV)
    def surface(underlying: str, at: At = None, form: Format = "json") -> Response:
        """The surface document. As CSV, its grid of implied volatilities."""
        text = document(known_name(underlying), at)
        if form == "json":
            return Response(text, media_type="application/json")
        whole = json.loads(text)
        rows = [
            {name: whole[name] for name in ("as_of", "status")}
            | {name: expiry[name] for name in ("expiry", "years", "forward", "discount")}
            | {"strike": strike, "implied_vol": vol}
            for expiry in whole["expiries"]
            for strike, vol in zip(expiry["smile"]["strikes"], expiry["smile"]["vols"], strict=True)
        ]
        return as_table(rows, form)

    @app.get(
        "/v1/surfaces/{underlying}/values", response_model=list[schemas.Value], responses=ALSO_CSV
    )
    def values(
        underlying: str,
        strike: Annotated[list[float], Query(min_length=1, max_length=_MOST_STRIKES)],
        expiry: Annotated[
            list[str] | None,
            Query(max_length=_MOST_EXPIRIES, description="Years, a date or a time; by default all"),
        ] = None,
        kind: schemas.Side = "call",
        exercise: schemas.Exercise = "european",
        at: At = None,
        form: Format = "json",
    ) -> Response:
        """Volatility, price and greeks at each strike of each expiry."""
        name = known_name(underlying)
        whole = json.loads(document(name, at))
        spec = settings.spec(name, whole.get("market") or "")
        return as_table(_values(whole, spec, strike, expiry, kind, exercise), form)

    @app.get("/v1/books/{underlying}", response_model=list[schemas.JudgedQuote], responses=ALSO_CSV)
    def book(
        underlying: str,
        rejected: Annotated[bool, Query(description="Only the rejected quotes")] = False,
        form: Format = "json",
    ) -> Response:
        """Each source's newest quotes. The header `Volfeed-Sequence` names their surface."""
        name = known_name(underlying)
        if (found := read_book(published.store, name)) is None:
            raise HTTPException(404, f"{name} has no book yet")
        frame, stamp = judged_frame(found.quotes, found.model_prices), header_of(found.document)
        headers = stamp and {"volfeed-sequence": str(stamp.sequence)}
        return as_table(frame[frame["rejected"].notna()] if rejected else frame, form, headers)

    @app.get("/v1/alerts", response_model=list[schemas.Alert], responses=ALSO_CSV)
    def alerts(form: Format = "json") -> Response:
        """The open alerts, oldest first."""
        return as_table(published.alerts(), form)

    @app.get("/v1/schemas/{name}", response_model=dict[str, Any])
    def schema(name: Literal["quote", "surface", "alert"]) -> Response:
        """A document's JSON Schema."""
        dialect = {"$schema": "https://json-schema.org/draft/2020-12/schema"}
        return as_json(dialect | schemas.PUBLISHED[name].model_json_schema())


def _values(
    document: dict[str, Any],
    spec: ContractSpec,
    strikes: list[float],
    expiries: list[str] | None,
    kind: str,
    exercise: str,
) -> pd.DataFrame:
    from volfeed.surface.document import from_document  # it loads the numerical libraries
    from volfeed.surface.surface import local_vols

    surface, parts = from_document(document).surface, []
    listed = surface.expiries
    wanted = [_expiry(text, listed, spec) for text in expiries] if expiries else [*listed]
    if len(wanted) * len(strikes) > _MOST_VALUES:
        raise InputError(f"ask for at most {_MOST_VALUES:,} strikes times expiries")
    year = timedelta(days=365)
    for at in wanted:
        forward = surface.forward(at)
        if wild := [own for own in strikes if not 1e-6 < own / forward < 1e6]:
            raise InputError(f"a strike must be within a million times the forward, not {wild[0]}")
        years = at if isinstance(at, float) else (at - surface.as_of) / year
        with np.errstate(all="ignore"):
            columns = {
                "as_of": surface.as_of,
                "status": surface.status,
                "expiry": surface.as_of + at * year if isinstance(at, float) else at,
                "years": years,
                "strike": strikes,
                "kind": kind,
                "forward": forward,
                "discount": surface.discount(at),
                "extrapolated": surface.is_extrapolated(strikes, at),
                "implied_vol": surface.implied_vol(strikes, at),
                "local_vol": local_vols(surface, np.array(strikes), at),
                "price": surface.price(strikes, at, kind, exercise),
                **surface.greeks(strikes, at, kind, exercise),
                "vol_error_bar": surface.vol_error_bar(strikes, at),
                "exercise": exercise,
            }
        parts.append(pd.DataFrame(columns))
    return pd.concat(parts, ignore_index=True)


def _expiry(text: str, listed: list[datetime], spec: ContractSpec) -> datetime | float:
    """A date is the last listed expiry of that day, or else that day's fixing."""
    try:
        years = float(text)
    except ValueError:
        for expiry in reversed(listed):
            if expiry.astimezone(spec.zone).date().isoformat() == text:
                return expiry
        try:
            return to_datetime(cells.expiry_time(text, spec))
        except (ValueError, OverflowError) as error:
            raise InputError(f"expiry: {error}") from None
    if not years >= 1e-9:
        raise InputError(f"an expiry in years must be at least 1e-9, not {text}")
    return years
