"""The HTTP application: all routes, behind the access rules."""

from collections.abc import Callable, Collection
from importlib.metadata import version
from typing import Any

import redis
from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.responses import PlainTextResponse
from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4, generate_latest
from starlette.exceptions import HTTPException

from volfeed.config.settings import Settings
from volfeed.errors import InputError
from volfeed.publishing.chains.service import Chains
from volfeed.publishing.web import chains as chain_route
from volfeed.publishing.web import notes, page, post_quotes, queries, schemas
from volfeed.publishing.web.access import Access
from volfeed.publishing.web.prometheus import Scraper
from volfeed.publishing.web.responses import PROBLEMS, as_json
from volfeed.publishing.web.unknown_parameters import UnknownParameters
from volfeed.publishing.web.websocket import Hub
from volfeed.store.producer import Producer
from volfeed.store.published import Published
from volfeed.store.source_states import source_states


class _Application(FastAPI):
    def openapi(self) -> dict[str, Any]:
        """With the posted record, which no route's signature names, and with our own errors."""
        document = super().openapi()
        known = document["components"]["schemas"]
        quote = schemas.Quote.model_json_schema(ref_template="#/components/schemas/{model}")
        known |= {**quote.pop("$defs"), "Quote": quote}
        for name in ("HTTPValidationError", "ValidationError"):
            known.pop(name, None)
        for path in document["paths"].values():
            path.get("get", {}).get("responses", {}).pop("422", None)
        document["components"]["securitySchemes"] = {"token": {"type": "http", "scheme": "bearer"}}
        document["security"] = [{}, {"token": []}]
        return document


def create_app(
    settings: Settings,
    published: Published,
    producer: Producer,
    hub: Hub,
    chains: Chains,
    obstacles: Callable[[], list[str]],
    note_names: Callable[[], Collection[str]],
) -> FastAPI:
    """`obstacles` lists whatever keeps the daemon from doing its job."""
    # The usual pages for the OpenAPI document would load scripts from another host.
    app = _Application(
        title="volfeed",
        version=version("volfeed"),
        docs_url=None,
        redoc_url=None,
        responses=PROBLEMS,
    )
    app.add_middleware(UnknownParameters)
    app.add_middleware(Access, settings=settings.http)
    for kind in (HTTPException, RequestValidationError, InputError, redis.RedisError):
        app.add_exception_handler(kind, _explain)
    scraper = Scraper(published, note_names)

    @app.get("/healthz")
    async def alive() -> dict[str, str]:
        """The process answers."""
        return {"status": "alive"}

    @app.get(
        "/readyz", response_model=schemas.Readiness, responses={503: {"model": schemas.Readiness}}
    )
    def ready(request: Request) -> Response:
        """Whether a quote would become a surface in time. The causes need the read token."""
        try:
            found, warnings = obstacles(), published.warnings()
            sources = {name: own["state"] for name, own in source_states(published.store).items()}
            sessions = ((own["underlying"], own.get("session")) for own in published.summaries())
            closed = {name: s["opens_at"] for name, s in sessions if s and s["state"] == "closed"}
        except redis.RedisError as error:
            found, warnings, sources, closed = [f"Redis is not available: {error}"], [], {}, {}
        body = {"obstacles": found, "warnings": warnings, "sources": sources, "closed": closed}
        if not request.state.may_read:
            body = {name: type(own)() for name, own in body.items()}
        return as_json({"status": "not ready" if found else "ready"} | body, 503 if found else 200)

    @app.get("/metrics", response_class=PlainTextResponse)
    def metrics() -> Response:
        """For Prometheus. It covers every process that shares this Redis."""
        return Response(generate_latest(scraper), media_type=CONTENT_TYPE_PLAIN_0_0_4)

    queries.add_routes(app, settings, published)
    chain_route.add_routes(app, settings.http, chains)
    notes.add_routes(app, published, note_names)
    post_quotes.add_routes(app, settings, producer)
    app.add_api_websocket_route("/v1/stream", hub.stream)
    app.include_router(page.routes(settings, published, chains))
    return app


def _explain(_: Request, error: Exception) -> Response:
    if isinstance(error, HTTPException):
        return as_json({"detail": error.detail}, error.status_code, error.headers)
    if isinstance(error, RequestValidationError):
        causes = (f"{fault['loc'][1]}: {fault['msg']}" for fault in error.errors()[:5])
        return as_json({"detail": "; ".join(causes)}, 400)
    if isinstance(error, redis.RedisError):
        return as_json({"detail": f"Redis is not available: {error}"}, 503)
    return as_json({"detail": str(error)}, 400)
