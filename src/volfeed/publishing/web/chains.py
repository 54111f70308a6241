"""`GET /v1/chains/{underlying}`."""

import asyncio
import time
from collections.abc import AsyncIterator, Callable
from typing import Annotated, Literal, TypeVar

from anyio import CapacityLimiter, to_thread
from fastapi import FastAPI, HTTPException, Query, Response
from fastapi.responses import StreamingResponse

from volfeed.config.settings import HttpSettings
from volfeed.publishing.chains.service import ChainFailedError, Chains, NoChainError
from volfeed.publishing.web import schemas
from volfeed.publishing.web.responses import known_name
from volfeed.store.published import RESTORING

Value = TypeVar("Value")
Expiries = Annotated[
    list[str] | None, Query(max_length=100, description="A date or a time; by default all")
]

_ARROW = "application/vnd.apache.arrow.stream"
_TYPES = {"json": "application/json", "csv": "text/csv", "arrow": _ARROW}
_PIECE = 2**18
_BURST_SECONDS = 0.75  # so many seconds' bytes need not wait
_DESCRIBED = ("sequence", "as_of", "status")


async def in_turn(work: Callable[[], Value]) -> Value:
    """On a thread that is not one of the few that the other routes share."""
    return await to_thread.run_sync(work, limiter=CapacityLimiter(1), abandon_on_cancel=True)


def add_routes(app: FastAPI, settings: HttpSettings, chains: Chains) -> None:
    pace = _Pace(settings.stream_bytes_per_second)

    @app.get(
        "/v1/chains/{underlying}",
        response_model=list[schemas.ChainRow],
        responses={200: {"content": {"text/csv": {}, _ARROW: {}}}},
    )
    async def chain(
        underlying: str,
        expiry: Expiries = None,
        form: Annotated[Literal["json", "csv", "arrow"], Query(alias="format")] = "json",
    ) -> Response:
        """Each option with its value, edge and greeks. The headers `Volfeed-Sequence`,
        `Volfeed-As-Of` and `Volfeed-Status` describe the surface."""
        name = known_name(underlying)
        try:
            reply = await in_turn(lambda: chains.table(name, form, expiry or []))
        except NoChainError as why:
            status = 503 if str(why) == RESTORING else 404
            raise HTTPException(status, f"{name} has no surface: {why}") from None
        except ChainFailedError as error:
            raise HTTPException(503, f"the chain of {name} failed: {error}") from None
        (body,) = reply.parts
        headers = {f"volfeed-{n.replace('_', '-')}": str(reply.header[n]) for n in _DESCRIBED}
        headers |= {"content-length": str(len(body)), "cache-control": "no-store"}
        return StreamingResponse(pace.pieces(body), 200, headers, _TYPES[form])


class _Pace:
    """However many ask, together they take a bounded share of the machine."""

    def __init__(self, bytes_per_second: float) -> None:
        self._rate, self._free_at = bytes_per_second, 0.0

    async def pieces(self, body: bytes) -> AsyncIterator[memoryview]:
        for start in range(0, len(body), _PIECE):
            piece, now = memoryview(body)[start : start + _PIECE], time.monotonic()
            self._free_at = max(self._free_at, now - _BURST_SECONDS) + len(piece) / self._rate
            await asyncio.sleep(max(self._free_at - now, 0.0))
            yield piece
