"""The chain: one expiry's calls and puts around their strikes, and where the trading is."""

import math
from datetime import datetime
from typing import Any

import numpy as np

from volfeed.views.charts import Chart, axis, chart, numbers
from volfeed.views.colours import FIT
from volfeed.views.scene import Scene

_FIELDS = [
    "bid", "theo", "ask", "edge", "vol", "delta", "volume", "open_interest", "smile_delta", "gamma",
    "vega", "theta", "rho", "vanna", "volga", "charm", "coin_delta",
]  # fmt: skip
_BINS = 60
_SHADES = [[0, "rgba(53,133,214,.08)"], [0.6, FIT], [1, "#e7a23c"]]


def chain_view(scene: Scene, expiry: str) -> dict[str, Any]:
    chosen, controls = scene.choose(expiry)
    shown = {"chain": ladder(scene, chosen), "charts": activity(scene), "models": []}
    return scene.heading() | controls | shown


def ladder(scene: Scene, expiry: datetime) -> dict[str, Any]:
    """Each row is a strike, its call and its put. Each of those is None, or else its `fields`."""
    assert scene.chain is not None
    options = scene.chain[scene.chain["expiry"] == expiry]
    fields = [name for name in _FIELDS if name in options]
    rows: dict[float, list[Any]] = {}
    values, reasons = numbers(options[fields]), options["rejected"].fillna("")
    for strike, kind, own, why in zip(
        options["strike"], options["kind"], values, reasons, strict=True
    ):
        rows.setdefault(strike, [strike, None, None])[1 + (kind == "put")] = [*own, why]
    forward = scene.surface.forward(expiry)
    digits = 4 if "coin_delta" in fields or forward < 10 else 2
    return {
        "fields": [*fields, "rejected"],
        "rows": [*rows.values()],
        "forward": forward,
        "digits": digits,
    }


def activity(scene: Scene) -> list[Chart]:
    """Calls and puts together. A feed that gives no volume or open interest gets no chart of it."""
    assert scene.chain is not None
    options = scene.chain[scene.chain["expiry"] > scene.surface.as_of]
    titles = {"volume": "Volume", "open_interest": "Open interest"}
    known = {name: title for name, title in titles.items() if options[name].sum() > 0}
    if not known:
        return []
    weights = options[[*known]].div(options[[*known]].sum()).sum(axis=1).clip(lower=0)
    low, high = np.quantile(options["strike"], [0.05, 0.99], weights=weights, method="inverted_cdf")
    gaps = np.diff(np.unique(options["strike"][options["strike"].between(low, high)]))
    step = _round_above(max((high - low) / _BINS, np.median(gaps) if len(gaps) else low / 100))
    first, last = round(low / step), round(high / step)
    places, expiries = options["expiry"].factorize()
    edges = np.arange(len(expiries) + 1) - 0.5, (np.arange(first, last + 2) - 0.5) * step
    labels = [f"{at.astimezone(scene.zone):%d %b %y %H:%M}" for at in expiries]
    charts = []
    for name, title in known.items():
        counts = options[name].fillna(0).clip(lower=0)
        totals = np.histogram2d(places, options["strike"], edges, weights=counts)[0]
        shades = {
            "type": "heatmap",
            "x": numbers(np.arange(first, last + 1) * step),
            "y": labels,
            "z": numbers(np.where(totals > 0, np.sqrt(totals), math.nan).round(1)),
            "customdata": totals.round().astype(int).tolist(),
            "hovertemplate": "%{y}, strikes near %{x:,}<br>%{customdata:,}<extra></extra>",
            "hoverongaps": False,
            "colorscale": _SHADES,
            "showscale": False,
        }
        note = f"Calls and puts, by steps of {step:,g}. The brightest is {totals.max():,.0f}"
        note += f", of {counts.sum():,.0f}."
        sides = {"xaxis": axis("strike", ","), "yaxis": axis("", type="category", nticks=10)}
        charts.append(chart(name, title, [shades], note, "half", **sides))
    return charts


def _round_above(size: float) -> float:
    power = 10.0 ** math.floor(math.log10(size))
    return next(power * own for own in (1, 2, 2.5, 5, 10) if power * own >= size * (1 - 1e-9))
