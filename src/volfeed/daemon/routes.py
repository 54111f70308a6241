"""The HTTP routes."""

import json
from collections.abc import Callable
from datetime import UTC, datetime
from typing import Any
from urllib.parse import urlsplit

import redis
from fastapi import FastAPI, HTTPException, Request, Response
from fastapi.concurrency import run_in_threadpool
from fastapi.responses import JSONResponse
from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4
from starlette.requests import ClientDisconnect

from volfeed.adapters import cells
from volfeed.adapters.table import Context, parse_messages
from volfeed.config.settings import Settings
from volfeed.daemon.board import Board
from volfeed.daemon.inlet import Inlet
from volfeed.daemon.past import archive_of, document_at
from volfeed.daemon.scrape import Scraper
from volfeed.errors import InputError
from volfeed.market.contracts import underlying_name

_FAULTS_SHOWN = 100


def create_app(
    settings: Settings, board: Board, inlet: Inlet, obstacles: Callable[[], list[str]]
) -> FastAPI:
    """`obstacles` lists whatever keeps the daemon from publishing."""
    app = FastAPI(title="volfeed", docs_url=None, redoc_url=None, openapi_url=None)
    scraper = Scraper(board)

    @app.exception_handler(redis.RedisError)
    def redis_is_away(_: Request, error: redis.RedisError) -> Response:
        return JSONResponse({"detail": f"Redis is not available: {error}"}, 503)

    @app.get("/healthz")
    async def alive() -> dict[str, str]:
        return {"status": "alive"}

    @app.get("/readyz")
    def ready() -> Response:
        found = obstacles()
        body: dict[str, Any] = {"status": "not ready" if found else "ready", "obstacles": found}
        body["sources"] = {name: source["state"] for name, source in board.sources().items()}
        return JSONResponse(body, 503 if found else 200)

    @app.get("/metrics")
    def scrape() -> Response:
        return Response(scraper.text(), media_type=CONTENT_TYPE_PLAIN_0_0_4)

    @app.get("/v1/surfaces")
    def surfaces() -> Response:
        return JSONResponse(board.summaries())

    @app.get("/v1/surfaces/{underlying}")
    def surface(underlying: str, at: str | None = None) -> Response:
        try:
            name = underlying_name(underlying)
        except InputError as error:
            raise HTTPException(404, str(error)) from None
        if at is not None:
            try:
                when = cells.asked_time(at, settings.spec(name), True)
            except InputError as error:
                raise HTTPException(400, str(error)) from None
            if (text := document_at(board, archive_of(settings), name, when)) is None:
                raise HTTPException(404, f"no surface of {name} is recorded by {when.isoformat()}")
        elif (text := board.document(name)) is None:
            raise HTTPException(404, f"{name} has no surface: {board.why_unfitted(name)}")
        return Response(text, media_type="application/json")

    @app.get("/v1/alerts")
    def alerts() -> Response:
        return JSONResponse(board.alerts())

    @app.post("/v1/quotes")
    async def quotes(request: Request) -> Response:
        origin = request.headers.get("origin")
        if origin is not None and urlsplit(origin).netloc != request.headers.get("host"):
            raise HTTPException(403, "a page on another site may not post quotes")
        body = await _body(request, settings.http.max_body_bytes)
        return await run_in_threadpool(_take_quotes, body, settings, inlet)

    return app


async def _body(request: Request, most: int) -> bytes:
    too_large = HTTPException(413, f"the body is over {most} bytes: send the quotes in parts")
    if int(request.headers.get("content-length", 0)) > most:
        raise too_large
    body = bytearray()
    try:
        async for chunk in request.stream():
            body += chunk
            if len(body) > most:
                raise too_large
    except ClientDisconnect:
        raise HTTPException(400, "the body was cut short") from None
    return bytes(body)


def _take_quotes(body: bytes, settings: Settings, inlet: Inlet) -> Response:
    try:
        records: Any = json.loads(body)
    except RecursionError:
        raise HTTPException(400, "the body is nested too deeply") from None
    except ValueError as error:
        raise HTTPException(400, f"the body is not JSON: {error}") from None
    if not isinstance(records, list):
        raise HTTPException(400, "the body must be a JSON list of quote records")
    parsed = parse_messages(records, Context(settings.spec, "http", time=datetime.now(UTC)))
    refused = inlet.put(parsed, "http")
    answer = {
        "received": parsed.rows,
        "malformed": len(parsed.malformed),
        "faults": [{"line": m.line, "cause": m.cause} for m in parsed.malformed[:_FAULTS_SHOWN]],
        "over_limit": refused,
    }
    none_taken = parsed.rows and len(refused) == len(parsed.batches)
    # Escaped to ASCII, since a cause may quote text that UTF-8 cannot encode.
    return Response(json.dumps(answer), 422 if none_taken else 202, media_type="application/json")
