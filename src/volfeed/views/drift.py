"""Through the day: volatilities, errors and parameters, with annealing and alerts marked."""

import math
from collections.abc import Mapping
from datetime import datetime, timedelta
from itertools import cycle
from typing import Any

from volfeed.market.key_figures import MATURITIES, is_within_reach
from volfeed.views.charts import Chart, Trace, axis, chart, line, plain, points
from volfeed.views.colours import BAD, BROKER, MARKET, SERIES
from volfeed.views.scene import Scene

_GAP = timedelta(minutes=10)  # a line is broken across a longer silence


def drift_charts(scene: Scene) -> list[Chart]:
    """The last 24 hours of the quotes' clock."""
    start = scene.surface.as_of - timedelta(days=1)
    trend: list[tuple[datetime, Mapping[str, Any]]] = []
    for point in sorted(scene.trend, key=lambda point: datetime.fromisoformat(point["time"])):
        if (at := datetime.fromisoformat(point["time"])) >= start:
            trend += [(at, {})] * bool(trend and at - trend[-1][0] > _GAP) + [(at, point)]
    if not trend:
        return []
    times, marks = [_local(scene, at) for at, _ in trend], _marks(scene, trend[0][0])
    mode = "lines" if len(trend) > 1 else "markers"
    zone = scene.surface.as_of.astimezone(scene.zone).tzname()

    def drawn(name: str, title: str, series: dict[str, str], size: str, form: str) -> Chart:
        traces = []
        for (key, label), colour in zip(series.items(), cycle(SERIES)):
            values = [point.get(key, math.nan) for _, point in trend]
            traces.append(line(label, times, values, colour, mode=mode))
        return chart(
            name,
            title,
            traces + marks,
            size=size,
            showlegend=size != "small",
            xaxis=axis("" if size == "small" else f"time, {zone}", type="date"),
            yaxis=axis("", form, hoverformat=".2%" if form.endswith("%") else ".4~g"),
            yaxis2={"overlaying": "y", "range": [0, 1], "visible": False, "fixedrange": True},
        )

    first, last = (365 * scene.years(scene.surface.expiries[end]) for end in (0, -1))
    vols = {f"atm_{n}d": f"{n} d" for n in MATURITIES if is_within_reach(n, first, last)}
    errors = {f"{name}.error": name for name in ("surface", *scene.models)}
    return [
        drawn("vols", "At-the-money volatility, at constant maturity", vols, "half", ".2~%"),
        drawn("errors", "Fit error, in volatility", errors, "half", ".2~%"),
        *(
            drawn(f"{model}.{name}", f"{model} {name}", {f"{model}.{name}": name}, "small", ".4~g")
            for model, fit in scene.models.items()
            for name in fit["params"]
        ),
    ]


def model_table(scene: Scene) -> list[list[str]]:
    rows = [
        [
            name,
            f"{fit['error']:.2%}",
            ", ".join(f"{key} {value:.4g}" for key, value in fit["params"].items()),
            ", ".join(fit["at_bounds"]) or "none",
        ]
        for name, fit in scene.models.items()
    ]
    return [["Model", "Error", "Parameters", "At a bound"], *rows] if rows else []


def _marks(scene: Scene, start: datetime) -> list[Trace]:
    runs = [(own["time"], f"annealing: {own['outcome']}") for own in scene.annealings]
    fired = [own for own in scene.alerts if own.get("state") == "firing"]
    alerts = [(own["since"], plain(own["message"][:110])) for own in fired]
    adopted = [run for run in runs if "adopted" in run[1]]
    others = [run for run in runs if "adopted" not in run[1]]
    groups = [
        ("annealed", others, 0.02, "line-ns-open", MARKET),
        ("adopted", adopted, 0.03, "triangle-up", BROKER),
        ("alert", alerts, 0.97, "triangle-down", BAD),
    ]
    traces = []
    for name, events, height, symbol, colour in groups:
        timed = ((datetime.fromisoformat(at), told) for at, told in events)
        if shown := [(_local(scene, at), told) for at, told in timed if at >= start]:
            x, text = map(list, zip(*shown, strict=True))
            marker = {"symbol": symbol, "size": 8, "color": colour}
            traces.append(points(name, x, [height] * len(x), marker, text, yaxis="y2"))
    return traces


def _local(scene: Scene, at: datetime) -> str:
    return f"{at.astimezone(scene.zone):%Y-%m-%d %H:%M:%S}"
