"""One chart of a surface, as a plotly `Figure`."""

from collections.abc import Callable
from typing import Any

import plotly.graph_objects as go

from volfeed.errors import InputError
from volfeed.surface.surface import VolSurface
from volfeed.views import curves
from volfeed.views.charts import Chart
from volfeed.views.scene import Scene
from volfeed.views.smile import Smile
from volfeed.views.surface_3d import surface_3d


def plot(surface: VolSurface, view: str, years: float | None) -> Any:
    scene = Scene(surface)
    at = scene.years(scene.near_a_month()) if years is None else years
    listed = next((own for own in surface.expiries if abs(scene.years(own) - at) < 1e-12), None)
    charts: dict[str, Callable[[], Chart]] = {
        "implied_vol": lambda: surface_3d(scene, local=False),
        "local_vol": lambda: surface_3d(scene, local=True),
        "term_structure": lambda: curves.term_structure(scene),
        "forward": lambda: curves.forward_curve(scene),
        "smile": lambda: Smile(scene, at, listed).smile(),
        "density": lambda: Smile(scene, at, listed).density(),
    }
    if view not in charts:
        raise InputError(f"{view!r} is not a view: choose from {', '.join(charts)}")
    drawn = charts[view]()
    title = f"{surface.underlying}: {drawn['title'].lower()}"
    title += f" at {365 * at:.0f} days" if view in ("smile", "density") else ""
    title += f", {surface.as_of:%Y-%m-%d %H:%M} UTC"
    title += "" if surface.status == "live" else f" ({surface.status})"
    return go.Figure(drawn["figure"]).update_layout(title=title, template="plotly_white")
