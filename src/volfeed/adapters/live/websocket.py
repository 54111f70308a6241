"""A venue's WebSocket, on which one bad frame costs no other."""

from collections.abc import AsyncIterator

from websockets.asyncio.client import ClientConnection, connect
from websockets.exceptions import ConnectionClosed

from volfeed.adapters.live.feed import Feed, FeedError

MAX_FRAME = 16 * 2**20

_MOST_SKIPPED = 128 * 2**20  # a frame must be held to be passed over: beyond this the line closes


def open_socket(url: str) -> connect:
    return connect(url, max_size=_MOST_SKIPPED, max_queue=4, close_timeout=1, ping_interval=None)


async def frames(socket: ClientConnection, feed: Feed) -> AsyncIterator[bytes]:
    """As bytes, since the library closes a line on text that is not UTF-8."""
    while True:
        try:
            frame = await socket.recv(decode=False)
        except ConnectionClosed as error:
            raise LineClosedError(error) from None
        if len(frame) > MAX_FRAME:
            feed.refuse(f"a frame is over {MAX_FRAME >> 20} MiB")
        else:
            yield frame


class LineClosedError(FeedError):
    """`code` is the venue's, if it gave one."""

    def __init__(self, closed: ConnectionClosed) -> None:
        self.code = closed.rcvd.code if closed.rcvd else None
        said = closed.rcvd or closed.sent
        super().__init__(f"the connection was closed: {said}" if said else "the line was dropped")
