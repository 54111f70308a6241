"""The live page, and the private routes from which it takes its charts."""

import json
import threading
import time
from typing import Any

from fastapi import APIRouter, HTTPException, Request, Response
from fastapi.responses import FileResponse, HTMLResponse

from volfeed.config.settings import Settings
from volfeed.market.frames import judged_frame
from volfeed.publishing.chains.service import ChainFailedError, Chains, NoChainError
from volfeed.publishing.web.chains import in_turn
from volfeed.publishing.web.responses import as_json, known_name
from volfeed.store.book_snapshot import read_book
from volfeed.store.published import ANNEALINGS, TRENDS, Published
from volfeed.store.serialisation import public_json
from volfeed.views import assets

# Plotly sets styles inline, and makes its pictures as blobs.
_POLICY = (
    "default-src 'self'; style-src 'self' 'unsafe-inline'; img-src 'self' data: blob:; "
    "frame-ancestors 'none'; base-uri 'none'; form-action 'none'"
)
_FRESH_SECONDS = 0.8  # for which viewers share one drawing
_MOST_KEPT = 32


def routes(settings: Settings, published: Published, chains: Chains) -> APIRouter:
    router, lock = APIRouter(include_in_schema=False), threading.Lock()
    drawn: dict[object, tuple[float, bytes]] = {}

    @router.get("/")
    def page() -> Response:
        return HTMLResponse(assets.live_page(), headers={"content-security-policy": _POLICY})

    @router.get("/static/{name}")
    def static(name: str, request: Request) -> Response:
        if (path := assets.files().get(name)) is None:
            raise HTTPException(404, "there is no such file")
        reply = FileResponse(path, headers={"cache-control": "no-cache"}, stat_result=path.stat())
        unchanged = request.headers.get("if-none-match") == reply.headers["etag"]
        return Response(status_code=304) if unchanged else reply

    @router.get("/page/access")
    def access() -> Response:
        """It answers only to the read token, if there is one."""
        return Response(status_code=204)

    @router.get("/page/views/{underlying}/chain")
    async def chain(underlying: str, expiry: str = "") -> Response:
        name = known_name(underlying)
        try:
            reply = await in_turn(lambda: chains.table(name, "page", [expiry]))
        except NoChainError as why:
            return as_json({"missing": f"no surface: {why}"})
        except ChainFailedError as error:
            raise HTTPException(503, str(error)) from None
        return Response(reply.parts[0], media_type="application/json")

    @router.get("/page/views/{underlying}/{view}")
    def charts(underlying: str, view: str, expiry: str = "") -> Response:
        key = known_name(underlying), view, expiry
        with lock:  # one at a time, since the adapters may share this process
            if key not in drawn or time.monotonic() > drawn[key][0] + _FRESH_SECONDS:
                drawn.pop(key, None)
                text = _draw(published, settings, *key)
                drawn[key] = time.monotonic(), text
                if len(drawn) > _MOST_KEPT:
                    del drawn[next(iter(drawn))]
            return Response(drawn[key][1], media_type="application/json")

    return router


def _draw(published: Published, settings: Settings, name: str, view: str, expiry: str) -> bytes:
    """A missing surface is no error here, as a browser would log it as one."""
    from volfeed.views import registry  # it loads the numerical libraries

    text, quotes = published.document(name), None
    if text is None:
        return json.dumps({"missing": f"no surface: {published.why_unfitted(name)}"}).encode()
    if view == "smile" and (book := read_book(published.store, name)) and book.document:
        text, quotes = book.document, judged_frame(book.quotes, book.model_prices)
    document = json.loads(text)
    zone = settings.spec(name, document.get("market") or "").zone
    scene = registry.scene_of(document, zone, quotes)
    if view == "drift":
        points: dict[str, Any] = {
            point["time"]: point
            for stream, (_, most) in TRENDS.items()
            for point in published.recent(name, stream, most)
        }
        scene = scene._replace(
            trend=[*points.values()],
            annealings=published.recent(name, ANNEALINGS, 1500),
            alerts=published.recent(name, "alerts", 500),
        )
    return public_json(registry.drawn(scene, view, expiry))
