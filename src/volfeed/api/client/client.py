"""The client."""

import warnings
from datetime import datetime
from typing import Any, Self

import pandas as pd

from volfeed.api.client.subscription import Subscription
from volfeed.api.client.transports import HttpLink, RedisLink
from volfeed.api.surface import Surface, from_document
from volfeed.config.live_notes import note_name
from volfeed.config.settings import REDIS_SCHEMES
from volfeed.errors import InputError
from volfeed.market.contracts import underlying_name
from volfeed.market.frames import ChainFrame
from volfeed.market.instants import from_iso, to_datetime
from volfeed.store.subscription import Choice


class Client:
    """A daemon's surfaces, chains, notes and alerts. `url` is its HTTP address, or its Redis's.

    Each surface has a `status`. `token` is the daemon's read token, and `prefix` its Redis prefix.
    """

    def __init__(
        self,
        url: str = "http://127.0.0.1:8642",
        *,
        token: str | None = None,
        prefix: str = "volfeed",
    ) -> None:
        scheme = url.partition("://")[0]
        if scheme not in ("http", "https", *REDIS_SCHEMES):
            raise InputError("the URL must start with http://, https://, redis:// or unix://")
        self._link = RedisLink(url, prefix) if scheme in REDIS_SCHEMES else HttpLink(url, token)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._link.close()

    def latest(self, underlying: str) -> Surface:
        """The newest surface. If it is not `live`, this also warns."""
        surface = from_document(self._link.document(underlying_name(underlying), None))
        if surface.status != "live":
            told = f"the surface of {surface.underlying} is {surface.status}"
            told += f", as of {surface.as_of.isoformat()}"
            if surface.session and surface.session["state"] == "closed":
                told += f": the market is closed until {surface.session['opens_at']}"
            warnings.warn(told, stacklevel=2)
        return surface

    def chain(self, underlying: str) -> pd.DataFrame:
        """Each option with its value, edge and greeks. If it is not `live`, this also warns."""
        name = underlying_name(underlying)
        table, header = self._link.chain(name)
        chain = ChainFrame(table)
        as_of, status = to_datetime(from_iso(header["as_of"])), header["status"]
        chain.attrs = {"underlying": name, "as_of": as_of, "status": status}
        chain.attrs["sequence"] = int(header["sequence"])
        if status != "live":
            told = f"the chain of {name} is {status}, as of {as_of.isoformat()}"
            warnings.warn(told, stacklevel=2)
        return chain

    def note(self, name: str) -> dict[str, Any]:
        """A configured note's newest result. If it is not `live`, this also warns."""
        result: dict[str, Any] = self._link.note(note_name(name))
        if result["status"] != "live":
            warnings.warn(f"the note {name} is {result['status']}: {result['cause']}", stacklevel=2)
        return result

    def notes(self) -> list[dict[str, Any]]:
        """That of every note, by name. Each has its `status`."""
        return list(self._link.notes())

    def at(self, underlying: str, time: datetime) -> Surface:
        """The last surface that is kept from that time or before: see its `as_of`."""
        if not (isinstance(time, datetime) and time.tzinfo):
            raise InputError(f"time must be an aware datetime, not {time!r}")
        return from_document(self._link.document(underlying_name(underlying), time))

    def open_alerts(self) -> list[dict[str, Any]]:
        return list(self._link.open_alerts())

    def surfaces(self, *underlyings: str) -> Subscription[Surface]:
        """The latest surface of these underlyings, or of all, and then always the newest.

        It reconnects by itself. When the link is lost, each surface comes again, marked stale.
        """
        choice = Choice(frozenset(map(underlying_name, underlyings)), "surface")
        return Subscription(self._link, choice, from_document)

    def alerts(self, *underlyings: str) -> Subscription[dict[str, Any]]:
        """The open alerts, and then each that fires or resolves, once, also across an outage."""
        choice = Choice(frozenset(map(underlying_name, underlyings)), "alert")
        return Subscription(self._link, choice, dict)
