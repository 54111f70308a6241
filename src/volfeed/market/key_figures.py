"""The few numbers of a surface document that are followed through time."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

MATURITIES = (7, 30, 91, 182, 365)  # days


def key_figures(document: Mapping[str, Any]) -> dict[str, Any]:
    """The level, constant-maturity volatilities, and each model's parameters and error."""
    years, vols = np.array([(own["years"], own["atm_vol"]) for own in document["expiries"]]).T
    values = {"spot": document["spot"], "forward": document["expiries"][0]["forward"]}
    for days in MATURITIES:
        at = min(max(days / 365, years[0]), years[-1])
        values[f"atm_{days}d"] = math.sqrt(np.interp(at, years, vols**2 * years) / at)
    for model, fit in document["models"].items():
        values |= {f"{model}.{n}": v for n, v in (fit["params"] | {"error": fit["error"]}).items()}
    return values
