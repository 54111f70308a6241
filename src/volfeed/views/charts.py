"""The traces, axes and layout that all charts share."""

import html
import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

Trace = dict[str, Any]
Chart = dict[str, Any]

_TENORS = {"1d": 1, "1w": 7, "1m": 30, "3m": 91, "6m": 182, "1y": 365, "2y": 730, "3y": 1095}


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


def error_bars(halves: ArrayLike, colour: str, thickness: float) -> Trace:
    return {"array": numbers(halves), "color": colour, "thickness": thickness, "width": 0}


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
