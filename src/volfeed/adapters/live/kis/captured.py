"""A capture of KIS's frames, read as the live ones are."""

from collections.abc import Callable

from volfeed.adapters.live.feed import FeedError, Parser, VenueFeed
from volfeed.adapters.live.kis.frames import UNDERLYING, Frames
from volfeed.config.venues import KisSource
from volfeed.market.contracts import ContractSpec


def capture_parser(
    source: KisSource, spec_of: Callable[[str], ContractSpec], feed: VenueFeed
) -> Parser:
    heard = Frames(spec_of(UNDERLYING), feed)

    def parse(channel: str, frame: bytes) -> None:
        try:
            heard.hear(channel, frame)
        except FeedError as error:  # a master file that cannot be read
            feed.refuse(str(error))

    return parse
