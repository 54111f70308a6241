"""Live option quotes in, arbitrage-free volatility surfaces out.

The names in `__all__` are the whole public interface; the modules below are not part of it.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from volfeed.errors import FitError, InputError, VolfeedError

if TYPE_CHECKING:
    from volfeed.adapters.live.feed import Feed
    from volfeed.api.calibrator import Calibrator, fit
    from volfeed.api.client.client import Client
    from volfeed.api.export import to_grid, to_quantlib
    from volfeed.api.hedging import hedge
    from volfeed.api.inputs import read_quotes
    from volfeed.api.pricing import (
        estimate_history,
        price,
        price_basket,
        price_note,
        price_structure,
    )
    from volfeed.api.result import Result
    from volfeed.api.surface import Surface, from_document

__all__ = [
    "Calibrator",
    "Client",
    "Feed",
    "FitError",
    "InputError",
    "Result",
    "Surface",
    "VolfeedError",
    "estimate_history",
    "fit",
    "from_document",
    "hedge",
    "price",
    "price_basket",
    "price_note",
    "price_structure",
    "read_quotes",
    "to_grid",
    "to_quantlib",
]

# Loaded on first use, so that a command that fits nothing starts without numba and pandas.
_HOMES = {
    "Calibrator": "api.calibrator",
    "Client": "api.client.client",
    "Feed": "adapters.live.feed",
    "fit": "api.calibrator",
    "read_quotes": "api.inputs",
    "hedge": "api.hedging",
    **dict.fromkeys(("estimate_history", "price", "price_basket"), "api.pricing"),
    **dict.fromkeys(("price_note", "price_structure"), "api.pricing"),
    **dict.fromkeys(("to_grid", "to_quantlib"), "api.export"),
    "Result": "api.result",
    **dict.fromkeys(("Surface", "from_document"), "api.surface"),
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'volfeed' has no attribute {name!r}")
    return getattr(import_module(f"volfeed.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return list(__all__)
