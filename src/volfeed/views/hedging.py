"""The distribution of a hedge's profit and loss."""

from typing import Any

import numpy as np
import pandas as pd
import plotly.graph_objects as go

from volfeed.views.colours import BROKER, FIT, MARKET

_LOOKS = {
    "surface": ("deltas from the surface", FIT),
    "constant": ("deltas from a constant volatility", BROKER),
    "unhedged": ("unhedged", MARKET),
}
_BINS, _CUT = 120, 0.002


def histograms(profits: pd.DataFrame, price: float) -> Any:
    """The range is that of the hedged profits, less the furthest few."""
    low, high = np.quantile(profits.drop(columns="unhedged"), [_CUT, 1 - _CUT])
    edges, figure = np.linspace(low - 1e-9, high + 1e-9, _BINS + 1), go.Figure()
    for name, own in profits.items():
        label, colour = _LOOKS[str(name)]
        figure.add_scatter(
            x=(edges[1:] + edges[:-1]) / 2,
            y=np.histogram(own, edges)[0] / len(own),
            name=f"{label}: mean {own.mean():.3g}, sd {own.std():.3g}",
            line={"shape": "hvh", "color": colour},
            fill="tozeroy",
            visible=name != "unhedged" or "legendonly",
        )
    return figure.update_layout(
        title=f"The seller's profit on {len(profits):,} paths, after selling for {price:.6g}",
        xaxis_title="profit, discounted to today",
        yaxis={"title": "share of paths", "tickformat": ".0%"},
        legend={"orientation": "h", "y": -0.2},
        template="plotly_white",
    )
