"""What there is to draw, and the look that all charts share."""

import html
import math
from collections.abc import Mapping, Sequence
from datetime import UTC, datetime, timedelta, tzinfo
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from volfeed.surface.surface import VolSurface

Trace = dict[str, Any]
Chart = dict[str, Any]

# Each reads on a light and on a dark ground.
FIT, MARKET, BAD, BROKER, BAND = "#3585d6", "#808b99", "#e0524d", "#d9962b", "rgba(53,133,214,.16)"
SERIES = (FIT, "#2aa486", BROKER, "#9272d3", "#d2699f", "#8a9a3b", MARKET)

_TENORS = {"1d": 1, "1w": 7, "1m": 30, "3m": 91, "6m": 182, "1y": 365, "2y": 730, "3y": 1095}


class Scene(NamedTuple):
    surface: VolSurface
    zone: tzinfo = UTC
    models: Mapping[str, Any] = {}  # as in the document
    quotes: pd.DataFrame | None = None  # the book, with its verdicts
    trend: Sequence[Mapping[str, Any]] = ()
    annealings: Sequence[Mapping[str, Any]] = ()
    alerts: Sequence[Mapping[str, Any]] = ()
    chain: pd.DataFrame | None = None

    def years(self, expiry: datetime) -> float:
        return (expiry - self.surface.as_of) / timedelta(days=365)

    def label(self, expiry: datetime) -> str:
        days = 365 * self.years(expiry)
        away = f"{days:.0f} d" if days >= 2 else f"{24 * days:.1f} h"
        return f"{expiry.astimezone(self.zone):%d %b %Y %H:%M} · {away}"

    def heading(self) -> dict[str, Any]:
        return {"as_of": f"{self.surface.as_of.astimezone(self.zone):%d %b %Y %X %Z}"}

    def choose(self, expiry: str) -> tuple[datetime, dict[str, Any]]:
        """One that is not listed, or not any more, gives way to the one nearest a month. With it,
        what the page needs to offer the others."""
        listed = {at.isoformat(): at for at in self.surface.expiries}
        chosen = listed.get(expiry) or self.near_a_month()
        labels = [[key, self.label(at)] for key, at in listed.items()]
        return chosen, {"expiry": chosen.isoformat(), "expiries": labels, "models": [*self.models]}

    def near_a_month(self) -> datetime:
        return min(self.surface.expiries, key=lambda at: abs(self.years(at) - 30 / 365))


def chart(
    name: str, title: str, traces: list[Trace], note: str = "", size: str = "half", **layout: Any
) -> Chart:
    """`size` is `wide`, `tall`, `half` or `small`."""
    legend = {"orientation": "h", "x": 0, "y": 1.0, "yanchor": "bottom"}
    plain = {"legend": legend, "showlegend": len(traces) > 1, "hovermode": "closest"}
    figure = {"data": traces, "layout": plain | layout}
    return {"id": name, "title": title, "note": note, "size": size, "figure": figure}


def line(
    name: str, x: ArrayLike, y: ArrayLike, colour: str, dash: str = "solid", **more: Any
) -> Trace:
    style = {"color": colour, "width": 1.8 if dash == "solid" else 1.4, "dash": dash}
    trace = {"type": "scatter", "mode": "lines", "name": name, "line": style}
    return trace | {"x": numbers(x), "y": numbers(y)} | more


def points(
    name: str, x: ArrayLike, y: ArrayLike, marker: Trace, text: list[str], **more: Any
) -> Trace:
    trace = {"type": "scatter", "mode": "markers", "name": name, "marker": marker}
    return trace | {"x": numbers(x), "y": numbers(y), "text": text, "hoverinfo": "text"} | more


def axis(title: str, form: str = "", **more: Any) -> dict[str, Any]:
    return {"title": {"text": title}, "tickformat": form, "zeroline": False} | more


def time_axis(longest: float) -> dict[str, Any]:
    """For values that are the root of the years, so that the short end has room."""
    days = _TENORS | {f"{n}y": 365 * n for n in (5, 10)}
    roots = {label: math.sqrt(own / 365) for label, own in days.items()}
    ticks = {label: root for label, root in roots.items() if root > 0.05 * math.sqrt(longest)}
    return axis("expiry", tickvals=[*ticks.values()], ticktext=[*ticks])


def steady(low: float, high: float) -> list[float]:
    """A range with round ends, which does not twitch with each update."""
    step = 10 ** math.floor(math.log10(max(high - low, 1e-6)) - 0.3) / 10
    return [(math.floor(low / step - 0.3)) * step, (math.ceil(high / step + 0.3)) * step]


def numbers(values: ArrayLike) -> Any:
    """Lists of seven significant digits, with None for a gap. Text is left as it is."""
    array = np.asarray(values)
    if array.dtype.kind == "U":
        return array.tolist()
    array = array.astype(float)
    if array.ndim > 1:
        return [numbers(row) for row in array]
    return [float(f"{value:.7g}") if math.isfinite(value) else None for value in array.tolist()]


def plain(text: object) -> str:
    """Plotly reads tags in a label, and text from a feed must stay text."""
    return html.escape(str(text), quote=False)
