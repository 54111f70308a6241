"""The few numbers of a surface document that are followed through time."""

from collections.abc import Mapping
from typing import Any

MATURITIES = (7, 30, 91, 182, 365)  # days

_REACH = (0.5, 4.0)  # times a maturity, within which one expiry alone can stand for it


def is_within_reach(maturity: float, first: float, last: float) -> bool:
    """Whether expiries from the `first` to the `last` determine a maturity's volatility."""
    return last >= _REACH[0] * maturity and first <= _REACH[1] * maturity


def key_figures(document: Mapping[str, Any]) -> dict[str, Any]:
    """The level, the constant-maturity volatilities in reach, and each model's fit."""
    values = {"spot": document["spot"], "forward": document["expiries"][0]["forward"]}
    for own in document.get("constant_maturity", ()):
        if not own["extrapolated"]:
            values[f"atm_{own['days']}d"] = own["atm_vol"]
    for model, fit in document["models"].items():
        values |= {f"{model}.{n}": v for n, v in (fit["params"] | {"error": fit["error"]}).items()}
    return values
