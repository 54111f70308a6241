"""A capture of Interactive Brokers' messages, read as the live ones are."""

from collections.abc import Callable

from volfeed.adapters.live.feed import Parser, VenueFeed
from volfeed.adapters.live.ibkr.messages import Messages
from volfeed.config.venues import IbkrSource
from volfeed.market.contracts import ContractSpec


def capture_parser(
    source: IbkrSource, spec_of: Callable[[str], ContractSpec], feed: VenueFeed
) -> Parser:
    return Messages(source, spec_of, feed, {}).hear
