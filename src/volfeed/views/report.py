"""One fit as a page that needs no server and no network."""

from collections.abc import Mapping, Sequence
from datetime import tzinfo
from typing import Any

import pandas as pd

from volfeed.calibration.document import summary_of
from volfeed.views import assets
from volfeed.views.registry import VIEWS, drawn, encoded, scene_of


def report(
    document: Mapping[str, Any],
    quotes: pd.DataFrame,
    alerts: Sequence[Mapping[str, Any]],
    zone: tzinfo,
) -> str:
    scene = scene_of(document, zone, quotes)
    expiries = [at.isoformat() for at in scene.surface.expiries]
    data = {
        "summary": summary_of(document),
        "alerts": alerts,
        "views": {view: drawn(scene, view) for view in VIEWS},
        "smiles": {expiry: drawn(scene, "smile", expiry) for expiry in expiries},
    }
    return assets.report_page(encoded(data).decode())
