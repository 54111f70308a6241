"""A capture of Interactive Brokers' messages, read as the live ones are."""

import io
from typing import Any, cast

from ib_async.decoder import Decoder

from volfeed.adapters.context import SpecOf
from volfeed.adapters.live.feed import Parser, VenueFeed
from volfeed.adapters.live.ibkr.messages import Messages
from volfeed.adapters.live.ibkr.wrapper import Wrapper
from volfeed.config.venues import IbkrSource


def capture_parser(source: IbkrSource, spec_of: SpecOf, feed: VenueFeed) -> Parser:
    """Earlier releases saved `messages` as they came: each a length of four bytes, then fields
    that end in a null. The library's client reads only a socket, so these go to its decoder."""
    messages = Messages(source, spec_of, feed, {})
    wrapper = Wrapper(messages.hear_calls, lambda: None)
    decoder = cast(Any, Decoder)(wrapper, 0)

    def parse(channel: str, frame: bytes) -> None:
        if channel == "version":
            decoder.serverVersion = int(frame)
        if channel != "messages":
            messages.hear(channel, frame)
            return
        wrapper.tcpDataArrived()
        stream = io.BytesIO(frame)
        while message := stream.read(int.from_bytes(stream.read(4))):
            decoder.interpret(message.decode(errors="replace").split("\0")[:-1])
        wrapper.tcpDataProcessed()

    return parse
