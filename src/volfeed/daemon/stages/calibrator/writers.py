"""What the calibrator writes: surfaces, alerts, rejected quotes, and the metrics of each."""

from collections import Counter
from itertools import chain
from typing import Any

import numpy as np

from volfeed.calibration.document import summary_of
from volfeed.config.settings import Settings
from volfeed.market.alert_rules import CHECKS, RULES
from volfeed.market.quotes import Batch
from volfeed.market.rejection_reasons import Reason
from volfeed.monitors.monitored_engine import MonitoredEngine
from volfeed.monitors.open_alerts import Alert, OpenAlerts
from volfeed.store import metrics
from volfeed.store.entries import Update, pack
from volfeed.store.keys import EntryId
from volfeed.store.serialisation import public_json
from volfeed.store.writes import MAX_ALERT_ENTRIES, MAX_REJECTED_ENTRIES, Writes

_KEPT_MILLISECONDS = 60_000  # for `volfeed tail`, and to mend a damaged checkpoint
_REJECTED_SHOWN = 500  # of one batch; all of them are counted


def write_surface(
    writes: Writes, document: dict[str, Any], text: bytes, most: int, logged: bool
) -> float:
    """Return the surface's error. Unless `logged`, its text does not go to Redis's disk."""
    summary, qualities = summary_of(document), [own["quality"] for own in document["expiries"]]
    quotes, rejected = (sum(own[name] for own in qualities) for name in ("quotes", "rejected"))
    inside, error = (np.nan if summary[n] is None else summary[n] for n in ("inside", "error"))
    writes.command("LOG", "surfaces", int(logged))
    writes.append("surfaces", {b"json": text}, most)
    writes.command("SET_SAME", "latest")
    writes.command("LOG", "surfaces", 1)
    writes.note(sequence=document["sequence"], summary=public_json(summary))
    writes.count(metrics.PUBLISHED)
    for check in CHECKS:
        writes.gauge(metrics.FAILED_CHECK, check in document["skipped"], check)
    writes.gauge(metrics.STICKINESS, document["stickiness"])
    writes.gauge(metrics.INSIDE, inside)
    writes.gauge(metrics.REJECTED_SHARE, rejected / max(quotes + rejected, 1))
    writes.gauge(metrics.ERROR, error, "surface")
    for model, fit in document["models"].items():
        writes.gauge(metrics.ERROR, fit["error"], model)
        for name, value in fit["params"].items():
            writes.gauge(metrics.PARAMETER, value, model, name)
    return error


def write_rejected(writes: Writes, refused: Batch) -> None:
    if not len(refused):
        return
    for reason, count in Counter(refused.reasons.tolist()).items():
        writes.count(metrics.REJECTED, count, Reason(reason).label)
    writes.append("rejected", pack(Update(refused.part(0, _REJECTED_SHOWN))), MAX_REJECTED_ENTRIES)


def write_alerts(writes: Writes, changes: list[tuple[str, Alert]], alerts: OpenAlerts) -> None:
    for key, alert in changes:
        text = public_json(alert)
        writes.append("alerts", {b"json": text}, MAX_ALERT_ENTRIES)
        if alert["state"] == "firing":
            writes.command("HSET", "open_alerts", key, text)
            writes.count(metrics.ALERTS, 1, alert["rule"])
        else:
            writes.command("HDEL", "open_alerts", key)
    counts = Counter(alert["rule"] for alert in alerts.open.values())
    for kind, rules in RULES.items():
        for rule in rules if kind != "recorder" else ():
            writes.gauge(metrics.OPEN_ALERTS, counts[rule], kind, rule)


def write_open_alerts(writes: Writes, alerts: OpenAlerts) -> None:
    """Into an empty Redis. They are not raised again."""
    for key, alert in alerts.open.items():
        writes.command("HSET", "open_alerts", key, public_json(alert))


def write_drift(writes: Writes, monitored: MonitoredEngine) -> None:
    for rule, score in monitored.drift.scores.items():
        writes.gauge(metrics.DRIFT, score, rule)
    for name, gap in monitored.drift.gaps.items():
        writes.gauge(metrics.GAP, gap, name)
    for name, value in monitored.drift.market.items():
        writes.gauge(metrics.MARKET, value, name)


def write_checkpoint(
    writes: Writes, fields: dict[bytes, bytes], at: EntryId, settings: Settings
) -> None:
    """Quotes from before it are needed no more, except by a recorder of quotes."""
    writes.command("HSET", "checkpoint", *chain(*fields.items()))
    for stream in ("clean",) if settings.recorder.quotes else ("clean", "raw"):
        writes.command("XTRIM", stream, "MINID", max(at.milliseconds - _KEPT_MILLISECONDS, 0))
