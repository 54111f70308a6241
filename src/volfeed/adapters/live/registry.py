"""Each type of live source, and its adapter. Libraries are imported only for the types in use."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from importlib.metadata import entry_points
from pathlib import Path
from typing import Any

from volfeed.adapters.context import SpecOf
from volfeed.adapters.live.crypto import binance, bybit, deribit, okx
from volfeed.adapters.live.crypto.parser import CryptoParser
from volfeed.adapters.live.crypto.venue import Venue
from volfeed.adapters.live.feed import Adapter, Parser, VenueFeed
from volfeed.config import crypto, databento, venues
from volfeed.errors import InputError

_CRYPTO: dict[type, type[Venue[Any]]] = {
    crypto.DeribitSource: deribit.Deribit,
    crypto.OkxSource: okx.Okx,
    crypto.BybitSource: bybit.Bybit,
    crypto.BinanceSource: binance.Binance,
}


def adapter_for(source: venues.LiveSource, spec_of: SpecOf, folder: Path) -> Adapter:
    """`folder` keeps what must outlive a restart."""
    match source:
        case crypto.CryptoSource():
            from volfeed.adapters.live.crypto.adapter import stream

            return partial(stream, crypto_venue(source))
        case venues.MqttSource():
            from volfeed.adapters.live.mqtt import MqttAdapter

            return MqttAdapter(source, spec_of).run
        case venues.KisSource():
            from volfeed.adapters.live.kis.adapter import KisAdapter

            return KisAdapter(source, spec_of("KOSPI200"), folder).run
        case venues.FixSource():
            from volfeed.adapters.live.fix.adapter import FixAdapter

            return FixAdapter(source, spec_of).run
        case venues.IbkrSource():
            with _extra("ibkr"):
                from volfeed.adapters.live.ibkr.adapter import IbkrAdapter
            return IbkrAdapter(source, spec_of).run
        case databento.DatabentoSource():
            with _extra("databento"):
                from volfeed.adapters.live.databento import adapter
            return partial(adapter.stream, source, spec_of)
    assert isinstance(source, venues.PluginSource)
    entry, *_ = entry_points(group=venues.ENTRY_POINTS, name=source.type)
    try:
        return partial(entry.load(), source.options)
    except Exception as error:
        raise InputError(f"the adapter {source.type} cannot be loaded: {error}") from None


def parser_for(source: venues.LiveSource, spec_of: SpecOf, feed: VenueFeed) -> Parser:
    """For the frames that the source's adapter has captured."""
    match source:
        case crypto.CryptoSource():
            return CryptoParser(crypto_venue(source), feed).replay
        case venues.MqttSource():
            from volfeed.adapters.live import mqtt

            return mqtt.capture_parser(source, spec_of, feed)
        case venues.KisSource():
            from volfeed.adapters.live.kis.frames import UNDERLYING, Frames

            return Frames(spec_of(UNDERLYING), feed).hear
        case venues.FixSource():
            from volfeed.adapters.live.fix.market import CONNECTED, Market

            return _anew_at(CONNECTED, lambda: Market(source, spec_of, feed).replay)
        case venues.IbkrSource():
            with _extra("ibkr"):
                from volfeed.adapters.live.ibkr import messages
            return messages.capture_parser(source, spec_of, feed)
    assert isinstance(source, databento.DatabentoSource)
    with _extra("databento"):
        from volfeed.adapters.live.databento.session import FIRST, Session
    return _anew_at(FIRST, lambda: Session(source, spec_of, feed).hear)


def _anew_at(first: str, new_parser: Callable[[], Parser]) -> Parser:
    """Give each connection a parser of its own. Its first frame has the channel `first`."""
    parser = new_parser()

    def parse(channel: str, frame: bytes) -> None:
        nonlocal parser
        parser = new_parser() if channel == first else parser
        parser(channel, frame)

    return parse


def crypto_venue(source: crypto.CryptoSource) -> Venue[Any]:
    return _CRYPTO[type(source)](source)


@contextmanager
def _extra(name: str) -> Iterator[None]:
    try:
        yield
    except ImportError:
        raise InputError(f"{name} needs an extra: pip install 'volfeed[{name}]'") from None
