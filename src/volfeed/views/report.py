"""One fit as a page that needs no server and no network."""

from collections.abc import Mapping, Sequence
from datetime import tzinfo
from typing import Any

import pandas as pd

from volfeed.store.serialisation import public_json
from volfeed.surface.document import summary_of
from volfeed.views import assets
from volfeed.views.chain import chain_view, ladder
from volfeed.views.registry import VIEWS, drawn, scene_of


def report(
    document: Mapping[str, Any],
    quotes: pd.DataFrame,
    chain: pd.DataFrame,
    alerts: Sequence[Mapping[str, Any]],
    zone: tzinfo,
) -> str:
    scene = scene_of(document, zone, quotes)._replace(chain=chain)
    expiries = [at.isoformat() for at in scene.surface.expiries]
    data = {
        "summary": summary_of(document),
        "alerts": alerts,
        "views": {view: drawn(scene, view) for view in VIEWS} | {"chain": chain_view(scene, "")},
        "smiles": {expiry: drawn(scene, "smile", expiry) for expiry in expiries},
        "ladders": {at.isoformat(): ladder(scene, at) for at in scene.surface.expiries},
    }
    return assets.report_page(public_json(data).decode())
