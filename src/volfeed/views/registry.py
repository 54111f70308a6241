"""The page's views, each a set of charts."""

from collections.abc import Mapping
from datetime import tzinfo
from typing import Any

import pandas as pd

from volfeed.errors import InputError
from volfeed.surface.document import from_document
from volfeed.surface.surface import has_one_underlying
from volfeed.views import curves, drift
from volfeed.views.scene import Scene
from volfeed.views.smile import Smile
from volfeed.views.surface_3d import surface_3d

VIEWS = ("smile", "surface", "curves", "drift")


def scene_of(document: Mapping[str, Any], zone: tzinfo, quotes: pd.DataFrame | None) -> Scene:
    return Scene(from_document(document).surface, zone, document["models"], quotes)


def drawn(scene: Scene, view: str, expiry: str = "") -> dict[str, Any]:
    surface, found = scene.surface, scene.heading()
    if view == "smile":
        chosen, controls = scene.choose(expiry)
        smile = Smile(scene, scene.years(chosen), chosen)
        return found | controls | {"charts": [smile.smile(), smile.residuals(), smile.density()]}
    if view == "surface":
        kinds = (False, True) if has_one_underlying(surface) else (False,)
        return found | {"charts": [surface_3d(scene, local) for local in kinds]}
    if view == "curves":
        dividends = [curves.dividend_curve] * has_one_underlying(surface)
        each = curves.term_structure, curves.forward_curve, *dividends, curves.rate_curve
        return found | {"charts": [draw(scene) for draw in each]}
    if view == "drift":
        return found | {"charts": drift.drift_charts(scene), "table": drift.model_table(scene)}
    raise InputError(f"{view!r} is not a view: choose from {', '.join(VIEWS)}")
