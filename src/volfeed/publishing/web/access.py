"""Who may read and who may post, and how often."""

import hmac
import ipaddress
import time
from contextlib import suppress
from urllib.parse import urlsplit

from fastapi.responses import JSONResponse
from pydantic import SecretStr
from starlette.datastructures import Headers
from starlette.types import ASGIApp, Receive, Scope, Send

from volfeed.config.settings import HttpSettings

TOKEN_PROTOCOL = "token."  # a browser's WebSocket sends no header, so it offers this and the hex

_PROBES = ("/healthz", "/readyz")
_OPEN = ("/", *_PROBES)  # they tell nothing of the market
_MOST_CLIENTS, _MOST_IN_HAND = 10_000, 256

Refusal = tuple[int, str]


class Access:
    """Middleware. It refuses before a byte of the body is read."""

    def __init__(self, app: ASGIApp, settings: HttpSettings) -> None:
        self._app, self._settings = app, settings
        self._names = {name.lower() for name in settings.names}
        self._in_hand = 0
        self._allowances: dict[str, tuple[float, float]] = {}  # requests left, and as of when

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if (refusal := self._refusal(scope)) is None:
            self._in_hand += (counted := scope["type"] == "http")
            try:
                await self._app(scope, receive, send)
            finally:
                self._in_hand -= counted
            return
        status, cause = refusal
        headers = {401: {"www-authenticate": "Bearer"}, 429: {"retry-after": "1"}}.get(status)
        await JSONResponse({"detail": cause}, status, headers)(scope, receive, send)

    def _refusal(self, scope: Scope) -> Refusal | None:
        settings, headers, path = self._settings, Headers(scope=scope), scope["path"]
        posting = scope.get("method") == "POST"
        if path != "/healthz" and not self._within_rate((scope["client"] or ("",))[0]):
            return 429, f"over {settings.requests_per_second:g} requests a second"
        if self._in_hand >= _MOST_IN_HAND and path not in _PROBES:
            return 503, f"{_MOST_IN_HAND} requests are in hand"
        # A site can point its own name at loopback, and would then count as the same origin.
        if settings.read_token is None and not self._is_ours(headers.get("host", "localhost")):
            return 403, "this host name is not ours: add it to http.names"
        origin = headers.get("origin")
        if origin is not None and (posting or scope["type"] == "websocket"):
            same = origin.partition("://")[2] == headers.get("host")
            if not (same or _name_in(origin) in self._names):
                return 403, "a page on another site may not post quotes or read the stream"
        scope["state"] = {"may_read": _holds(headers, settings.read_token)}
        if not posting:
            allowed = scope["state"]["may_read"] or path in _OPEN or path.startswith("/static/")
            return None if allowed else (401, "this needs the read token")
        if settings.read_token and not settings.post_token:
            return 403, "posting is off: set http.post_token"
        return None if _holds(headers, settings.post_token) else (401, "this needs the post token")

    def _is_ours(self, host: str) -> bool:
        name = _name_in(f"//{host}")
        with suppress(ValueError):
            return bool(ipaddress.ip_address(name))
        return name == "localhost" or name in self._names

    def _within_rate(self, client: str) -> bool:
        now, rate = time.monotonic(), self._settings.requests_per_second
        burst = max(rate, 1.0)
        left, then = self._allowances.pop(client, (burst, now))
        left = min(left + (now - then) * rate, burst)
        self._allowances[client] = left - (left >= 1), now
        if len(self._allowances) > _MOST_CLIENTS:
            del self._allowances[next(iter(self._allowances))]
        return left >= 1


def _name_in(url: str) -> str:
    with suppress(ValueError):
        return urlsplit(url).hostname or ""
    return ""


def _holds(headers: Headers, token: SecretStr | None) -> bool:
    if token is None:
        return True
    secret = token.get_secret_value().encode()
    scheme, _, given = headers.get("authorization", "").partition(" ")
    if scheme.lower() == "bearer":
        return hmac.compare_digest(given.strip().encode(), secret)
    offers = headers.get("sec-websocket-protocol", "").split(",")
    wanted = (TOKEN_PROTOCOL + secret.hex()).encode()
    return any(hmac.compare_digest(offer.strip().encode(), wanted) for offer in offers)
