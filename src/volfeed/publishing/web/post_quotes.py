"""`POST /v1/quotes`."""

import asyncio
import json
from datetime import UTC, datetime
from typing import Any

from fastapi import FastAPI, HTTPException, Request, Response
from fastapi.concurrency import run_in_threadpool
from starlette.requests import ClientDisconnect

from volfeed.adapters.context import Context
from volfeed.adapters.quote_records import parse_messages
from volfeed.config.settings import Settings
from volfeed.publishing.web.responses import as_json
from volfeed.publishing.web.schemas import Problem, Receipt
from volfeed.store.producer import Producer

_FAULTS_SHOWN = 100
_AT_ONCE = 2  # bodies being decoded, each of which takes several times its size
_BODIES_HELD = 8  # times the largest body: the bytes of all requests in hand
_BODY_SECONDS = 30.0
_RECORDS = {"type": "array", "items": {"$ref": "#/components/schemas/Quote"}}


def add_routes(app: FastAPI, settings: Settings, producer: Producer) -> None:
    turns = asyncio.Semaphore(_AT_ONCE)
    most, bodies = settings.http.max_body_bytes, dict[int, bytearray]()

    @app.post(
        "/v1/quotes",
        status_code=202,
        response_model=Receipt,
        responses={
            408: {"model": Problem, "description": "The body came too slowly"},
            413: {"model": Problem, "description": "The body is too large"},
            422: {"model": Receipt, "description": "No record could be taken"},
        },
        openapi_extra={
            "requestBody": {"required": True, "content": {"application/json": {"schema": _RECORDS}}}
        },
    )
    async def quotes(request: Request) -> Response:
        """A list of quote records. The answer comes once they are in Redis."""
        too_large = HTTPException(413, f"the body is over {most} bytes: send the quotes in parts")
        if int(request.headers.get("content-length", 0)) > most:
            raise too_large
        body = bodies[id(request)] = bytearray()
        try:
            async with asyncio.timeout(_BODY_SECONDS):
                async for chunk in request.stream():
                    body += chunk
                    if len(body) > most:
                        raise too_large
                    if sum(map(len, bodies.values())) > _BODIES_HELD * most:
                        raise HTTPException(429, "too many quotes wait", {"retry-after": "1"})
            async with turns:
                return await run_in_threadpool(_take, body, settings, producer)
        except ClientDisconnect:
            raise HTTPException(400, "the body was cut short") from None
        except TimeoutError:
            raise HTTPException(408, f"the body took over {_BODY_SECONDS:g} s") from None
        finally:
            del bodies[id(request)]


def _take(body: bytearray, settings: Settings, producer: Producer) -> Response:
    try:
        records: Any = json.loads(body)
    except RecursionError:
        raise HTTPException(400, "the body is nested too deeply") from None
    except ValueError as error:
        raise HTTPException(400, f"the body is not JSON: {error}") from None
    if not isinstance(records, list):
        raise HTTPException(400, "the body must be a JSON list of quote records")
    parsed = parse_messages(records, Context(settings.spec, "http", time=datetime.now(UTC)))
    refused = producer.put(parsed, "http")
    answer = {
        "received": parsed.rows,
        "malformed": len(parsed.malformed),
        "faults": [{"line": m.line, "cause": m.cause} for m in parsed.malformed[:_FAULTS_SHOWN]],
        "over_limit": [*dict.fromkeys(own.underlying for own in refused if own.source is None)],
        "refused": [own._asdict() for own in refused],
    }
    lost = len(parsed.malformed) + sum(own.quotes for own in refused)
    return as_json(answer, 422 if 0 < parsed.rows == lost else 202)
