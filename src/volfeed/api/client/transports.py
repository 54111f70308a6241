"""The two ways to reach what a daemon publishes."""

import json
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from datetime import datetime
from typing import Any
from urllib.parse import urlencode, urlsplit

import httpx
import pandas as pd
import redis
from websockets.exceptions import ConnectionClosed, InvalidStatus, WebSocketException
from websockets.sync.client import connect

from volfeed.config.settings import is_loopback
from volfeed.errors import InputError, VolfeedError
from volfeed.market.instants import to_instant
from volfeed.store.connection import Store
from volfeed.store.published import Published
from volfeed.store.published_notes import PublishedNotes
from volfeed.store.subscription import (
    Choice,
    Item,
    Subscriber,
    alert_item,
    present_state,
    surface_item,
)

SILENT_SECONDS = 6.0  # a status comes each second, so a link this quiet is lost

_TIMEOUT = 10.0
_CHAIN_TIMEOUT = 120.0  # the first one after an install may have to compile its kernels
_REFUSED = 1008

Sink = Callable[[list[Item]], None]


class LinkLostError(VolfeedError):
    """The daemon or its Redis cannot be reached for now."""


class HttpLink:
    def __init__(self, url: str, token: str | None) -> None:
        self._url = url.rstrip("/")
        self._headers = {"authorization": f"Bearer {token}"} if token else {}
        try:
            self._direct = is_loopback(urlsplit(url).hostname or "")  # never by a proxy
            self._http = httpx.Client(
                base_url=self._url,
                headers=self._headers,
                timeout=_TIMEOUT,
                trust_env=not self._direct,
            )
        except (ValueError, httpx.InvalidURL) as error:
            raise InputError(f"the URL or the token cannot be used: {error}") from None

    def document(self, underlying: str, at: datetime | None) -> Any:
        return self._get(f"/v1/surfaces/{underlying}", {"at": at.isoformat()} if at else {})

    def open_alerts(self) -> Any:
        return self._get("/v1/alerts", {})

    def notes(self) -> Any:
        return self._get("/v1/notes", {})

    def note(self, name: str) -> Any:
        return self._get(f"/v1/notes/{name}", {})

    def chain(self, underlying: str) -> tuple[pd.DataFrame, Mapping[str, Any]]:
        """Fetch the table, with its surface's `sequence`, `as_of` and `status`."""
        import pyarrow as pa

        body = self._fetch(f"/v1/chains/{underlying}", {"format": "arrow"}, _CHAIN_TIMEOUT)
        try:
            table = pa.ipc.open_stream(body).read_all()
        except (ValueError, OSError):
            raise InputError(f"{self._http.base_url.host} does not answer as volfeed") from None
        header = {name.decode(): own.decode() for name, own in table.schema.metadata.items()}
        return table.to_pandas(), header

    def follow(self, choice: Choice, since: float | None, put: Sink, stop: threading.Event) -> None:
        """Give `put` the present state and then each change, until `stop` or `LinkLostError`."""
        query = {"underlying": sorted(choice.underlyings), "only": choice.only, "since": since}
        given = urlencode({name: own for name, own in query.items() if own}, doseq=True)
        try:
            with connect(
                f"ws{self._url.removeprefix('http')}/v1/stream?{given}",
                additional_headers=self._headers,
                proxy=None if self._direct else True,
                open_timeout=_TIMEOUT,
                close_timeout=1,
                max_size=None,
            ) as socket:
                while not stop.is_set():
                    put(_items(socket.recv(SILENT_SECONDS, decode=False)))
        except InvalidStatus as error:
            told = bytes(error.response.body).decode(errors="replace")
            raise _refusal(error.response.status_code, told) from None
        except (OSError, WebSocketException) as error:
            if isinstance(error, ConnectionClosed) and error.rcvd and error.rcvd.code == _REFUSED:
                raise InputError(error.rcvd.reason) from None
            raise LinkLostError(str(error)) from None

    def close(self) -> None:
        self._http.close()

    def _get(self, path: str, query: dict[str, str]) -> Any:
        try:
            return json.loads(self._fetch(path, query, _TIMEOUT))
        except (json.JSONDecodeError, UnicodeDecodeError):
            raise InputError(f"{self._http.base_url.host} does not answer as volfeed") from None

    def _fetch(self, path: str, query: dict[str, str], seconds: float) -> bytes:
        try:
            timeout = httpx.Timeout(_TIMEOUT, read=seconds)
            reply = self._http.get(path, params=query, timeout=timeout)
        except httpx.HTTPError as error:
            raise LinkLostError(f"cannot reach {self._http.base_url.host}: {error}") from None
        if reply.status_code != 200:
            raise _refusal(reply.status_code, reply.text)
        return reply.content


def _refusal(status: int, body: str) -> VolfeedError:
    try:
        told = str(json.loads(body)["detail"])
    except (ValueError, LookupError, TypeError):
        told = f"status {status}"
    return (InputError if status < 500 and status != 429 else LinkLostError)(told)


def _items(message: bytes) -> list[Item]:
    """A surface is decoded only if it is handed over, as a newer one may replace it first."""
    kind, text = message[len(b'{"type":"') : -1].split(b'","data":', 1)
    if kind == b"surface":
        name = text[:200].split(b'"underlying":')[1].split(b'"')[1]
        return surface_item(name.decode(), text)
    if kind == b"alert":
        return [alert_item(json.loads(text))]
    return [Item("status", text=text)] if kind == b"status" else []


class RedisLink:
    def __init__(self, url: str, prefix: str) -> None:
        self._published = Published(Store(url, prefix))

    def document(self, underlying: str, at: datetime | None) -> Any:
        with self._reaching() as published:
            if at is None:
                if (text := published.document(underlying)) is None:
                    raise self._no_surface(underlying)
            elif (text := published.document_at(underlying, to_instant(at))) is None:
                raise InputError(
                    f"Redis no longer holds {underlying} at {at.isoformat()}: "
                    "ask the daemon over HTTP, which also reads the history"
                )
            return json.loads(text)

    def open_alerts(self) -> Any:
        with self._reaching() as published:
            return published.alerts()

    def notes(self) -> Any:
        with self._reaching() as published:
            return PublishedNotes(published).results()

    def note(self, name: str) -> Any:
        with self._reaching() as published:
            if not (found := PublishedNotes(published).result(name)):
                raise InputError(f"there is no note {name}")
            return found

    def chain(self, underlying: str) -> tuple[pd.DataFrame, Mapping[str, Any]]:
        """It is built here, from the daemon's surface and book."""
        from volfeed.publishing.chains.latest import latest_chain

        with self._reaching() as published:
            if not (found := latest_chain(published, underlying)):
                raise self._no_surface(underlying)
            return found.table, found.header

    def follow(self, choice: Choice, since: float | None, put: Sink, stop: threading.Event) -> None:
        with self._reaching() as published:
            subscriber = Subscriber(published)
            put(present_state(published, choice, since))
            while not stop.is_set():
                put(subscriber.poll([choice]))

    def close(self) -> None:
        self._published.store.close()

    def _no_surface(self, name: str) -> InputError:
        return InputError(f"{name} has no surface: {self._published.why_unfitted(name)}")

    @contextmanager
    def _reaching(self) -> Iterator[Published]:
        try:
            yield self._published
        except redis.RedisError as error:
            raise LinkLostError(f"cannot use {self._published.store.address}: {error}") from None


Link = HttpLink | RedisLink
