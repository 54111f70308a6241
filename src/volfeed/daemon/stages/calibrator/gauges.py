"""The gauges that come with a surface. They are stored as one, so none outlives its subject."""

from collections.abc import Mapping
from typing import Any

from volfeed.market.alert_rules import CHECKS
from volfeed.monitors.drift.monitor import DriftMonitor
from volfeed.store import metrics

_OF_HESTON = ("parameter_wander", "parameter_pinned", "better_basin")


def gauges_of(
    document: Mapping[str, Any], summary: Mapping[str, Any], drift: DriftMonitor, lag: float | None
) -> dict[str, float | None]:
    qualities, skipped = [own["quality"] for own in document["expiries"]], document["skipped"]
    quotes, rejected = (sum(own[name] for own in qualities) for name in ("quotes", "rejected"))
    models = {} if "surface" in skipped else document["models"]
    gauges = {
        metrics.STICKINESS.field(): document["stickiness"],
        metrics.INSIDE.field(): summary["inside"],
        metrics.REJECTED_SHARE.field(): rejected / max(quotes + rejected, 1),
        metrics.ERROR.field(["surface"]): summary["error"],
        metrics.FEED_LAG.field(): lag,
        metrics.MARKET_OPEN.field(): float(document["session"]["state"] == "open"),
    }
    for check in CHECKS:
        failed = check in skipped and document["status"] != "stale"
        gauges[metrics.FAILED_CHECK.field([check])] = float(failed)
    for model, fit in models.items():
        gauges[metrics.ERROR.field([model])] = fit["error"]
        gauges |= {metrics.PARAMETER.field([model, n]): own for n, own in fit["params"].items()}
    scores = {
        n: own for n, own in drift.scores.items() if "heston" in models or n not in _OF_HESTON
    }
    for metric, values in (
        (metrics.DRIFT, scores),
        (metrics.GAP, drift.gaps),
        (metrics.MARKET, drift.market),
    ):
        gauges |= {metric.field([name]): own for name, own in values.items()}
    return gauges
