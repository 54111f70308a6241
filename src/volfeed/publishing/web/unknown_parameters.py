"""A warning header for query parameters that a route ignores, such as mistyped ones."""

from urllib.parse import quote

from fastapi.routing import APIRoute
from starlette.datastructures import MutableHeaders, QueryParams
from starlette.types import ASGIApp, Message, Receive, Scope, Send

_MOST_NAMED, _LONGEST_NAME = 10, 40  # parameters and characters: the header stays short


class UnknownParameters:
    """Middleware. It warns and does not refuse, since earlier releases accepted any parameter."""

    def __init__(self, app: ASGIApp) -> None:
        self._app = app

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def warning(message: Message) -> None:
            if message["type"] == "http.response.start" and (names := _unknown(scope)):
                told = f'299 volfeed "unknown query parameters are ignored: {", ".join(names)}"'
                MutableHeaders(scope=message).append("warning", told)
            await send(message)

        await self._app(scope, receive, warning if scope.get("query_string") else send)


def _unknown(scope: Scope) -> list[str]:
    if not isinstance(route := scope.get("route"), APIRoute):
        return []
    known = {own.alias for own in route.dependant.query_params}
    names = [name for name in QueryParams(scope["query_string"]) if name not in known]
    return [quote(name[:_LONGEST_NAME], safe="") for name in names[:_MOST_NAMED]]
