"""Each type of live source, and its adapter. Libraries are imported only for the types in use."""

from collections.abc import Callable
from functools import partial
from importlib.metadata import entry_points
from pathlib import Path

from volfeed.adapters.live.feed import Adapter
from volfeed.config import crypto, databento, venues
from volfeed.errors import InputError
from volfeed.market.contracts import ContractSpec


def adapter_for(
    source: venues.LiveSource, spec_of: Callable[[str], ContractSpec], folder: Path
) -> Adapter:
    """`folder` keeps what must outlive a restart."""
    match source:
        case crypto.DeribitSource():
            from volfeed.adapters.live.deribit import stream_deribit

            return partial(stream_deribit, source)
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
            try:
                from volfeed.adapters.live.ibkr.adapter import IbkrAdapter
            except ImportError:
                raise InputError("ibkr needs an extra: pip install 'volfeed[ibkr]'") from None
            return IbkrAdapter(source, spec_of).run
        case databento.DatabentoSource():
            try:
                from volfeed.adapters.live.databento.adapter import DatabentoAdapter
            except ImportError:
                raise InputError(
                    "databento needs an extra: pip install 'volfeed[databento]'"
                ) from None
            return DatabentoAdapter(source, spec_of).run
    assert isinstance(source, venues.PluginSource)
    entry, *_ = entry_points(group=venues.ENTRY_POINTS, name=source.type)
    try:
        return partial(entry.load(), source.options)
    except Exception as error:
        raise InputError(f"the adapter {source.type} cannot be loaded: {error}") from None
