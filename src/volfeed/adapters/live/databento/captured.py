"""The chunks that an adapter captured, through the same parsing."""

from volfeed.adapters.context import SpecOf
from volfeed.adapters.live.databento.session import Session
from volfeed.adapters.live.feed import Parser, VenueFeed
from volfeed.config.databento import DatabentoSource

# Channels: of a connection's first chunk, of the rest, and of each second of its replay.
FIRST, LATER, EACH_SECOND = "dbn-start", "dbn", "second"


def capture_parser(source: DatabentoSource, spec_of: SpecOf, feed: VenueFeed) -> Parser:
    """It needs each chunk from a connection's first on, and raises what the adapter did."""
    session = Session(source, spec_of, feed)

    def parse(channel: str, frame: bytes) -> None:
        nonlocal session
        if channel == FIRST:
            session = Session(source, spec_of, feed)
        if channel == EACH_SECOND:
            session.count_second(int(frame))
        else:
            session.take(frame)

    return parse
