"""Implied and local volatility in three dimensions."""

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from volfeed.surface.surface import mean_local_vol
from volfeed.views.charts import Chart, Trace, axis, chart, numbers, steady, time_axis
from volfeed.views.colours import MARKET
from volfeed.views.scene import Scene

_TIMES, _SDS = 36, np.linspace(-3.0, 2.0, 41)
_REACH = np.log([0.5, 1.5])
_SCALE = [[0, "#2a5d9f"], [0.3, "#2f9bb3"], [0.55, "#7cc49a"], [0.8, "#e7c65a"], [1, "#e0774d"]]


def surface_3d(scene: Scene, local: bool) -> Chart:
    """Each expiry spans the strikes that matter to it, so the sheet narrows to the front."""
    surface = scene.surface
    first, last = (scene.years(surface.expiries[end]) for end in (0, -1))
    first = min(max(first, 2 / 365), last)
    roots = np.linspace(math.sqrt(first), math.sqrt(min(1.25 * last, last + 1)), _TIMES)
    x, z, outside = [], [], []
    for years in (roots**2 * (1 + 1e-9)).tolist():
        forward = surface.forward(years)
        sd = surface.implied_vol(forward, years) * math.sqrt(years)
        reach = np.where(_SDS < 0, *_REACH)
        moneyness = np.exp(reach * np.tanh(_SDS * sd / reach))
        x.append(moneyness)
        if local:  # over the row's own stretch of time, or a row on a Sunday would be a trench
            half = min(math.sqrt(years) * (roots[1] - roots[0]) + 1e-6, years / 2)
            z.append(mean_local_vol(surface, moneyness, years - half, years + half))
        else:
            z.append(surface.implied_vol(forward * moneyness, years))
        outside.append(surface.is_extrapolated(forward * moneyness, years))
    vols, days = np.array(z), np.repeat(365 * roots[:, None] ** 2, len(_SDS), axis=1)
    limits = steady(np.nanmin(vols), np.nanquantile(vols, 0.995))
    name = "local" if local else "implied"
    sheet = {
        "type": "surface",
        "x": numbers(np.array(x)),
        "y": numbers(np.sqrt(days / 365)),
        "text": [[f"{day:.0f} days" for day in row] for row in days.tolist()],
        "hovertemplate": "%{x:.1%} of the forward, %{text}<br>%{z:.2%}",
        "showscale": False,
        "showlegend": True,
        "lighting": {"ambient": 0.85, "diffuse": 0.35, "specular": 0.05},
        "contours": {side: {"highlight": False} for side in "xyz"},
    }
    # One cell wider, so that it meets the coloured sheet.
    grey = sliding_window_view(np.pad(outside, 1), (3, 3)).any(axis=(2, 3))
    traces: list[Trace] = [
        sheet
        | {"name": "quoted", "z": numbers(np.where(outside, np.nan, vols)), "colorscale": _SCALE}
        | {"cmin": limits[0], "cmax": limits[1]},
        sheet
        | {"name": "extrapolated", "z": numbers(np.where(grey, vols, np.nan)), "opacity": 0.55}
        | {"colorscale": [[0, MARKET], [1, MARKET]]},
    ]
    space = {
        "xaxis": axis("strike / forward", ".0%"),
        "yaxis": time_axis(last),
        "zaxis": axis("", ".0%", range=limits),
        "aspectmode": "manual",
        "aspectratio": {"x": 1.15, "y": 1.25, "z": 0.7},
        "camera": {"eye": {"x": 1.4, "y": -1.62, "z": 0.7}, "center": {"x": 0, "y": 0, "z": -0.2}},
    }
    traces = [trace for trace in traces if any(any(row) for row in trace["z"])]
    note = "Grey lies beyond the quoted strikes or expiries."
    return chart(f"{name}_vol", f"{name.title()} volatility", traces, note, "tall", scene=space)
