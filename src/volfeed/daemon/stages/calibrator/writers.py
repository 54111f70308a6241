"""What the calibrator writes: alerts and rejected quotes with their counts, and checkpoints."""

from collections import Counter
from itertools import chain

from volfeed.config.settings import Settings
from volfeed.market.quotes import Batch
from volfeed.market.rejection_reasons import Reason
from volfeed.monitors.open_alerts import Alert, OpenAlerts
from volfeed.store import metrics
from volfeed.store.entries import Update, pack
from volfeed.store.keys import EntryId
from volfeed.store.serialisation import public_json
from volfeed.store.writes import MAX_ALERT_ENTRIES, MAX_REJECTED_ENTRIES, Writes

_KEPT_MILLISECONDS = 60_000  # for `volfeed tail`, and to mend a damaged checkpoint
_REJECTED_SHOWN = 500  # of one batch; all of them are counted


def write_rejected(writes: Writes, refused: Batch) -> None:
    if not len(refused):
        return
    for reason, count in Counter(refused.reasons.tolist()).items():
        writes.count(metrics.REJECTED, count, Reason(reason).label)
    with writes.logged(False):
        shown = pack(Update(refused.part(0, _REJECTED_SHOWN)))
        writes.append("rejected", shown, MAX_REJECTED_ENTRIES)


def write_alerts(writes: Writes, changes: list[tuple[str, Alert]]) -> None:
    for key, alert in changes:
        text = public_json(alert)
        writes.append("alerts", {b"json": text}, MAX_ALERT_ENTRIES)
        if alert["state"] == "firing":
            writes.command("HSET", "open_alerts", key, text)
            writes.count(metrics.ALERTS, 1, alert["rule"])
        else:
            writes.command("HDEL", "open_alerts", key)


def write_open_alerts(writes: Writes, alerts: OpenAlerts) -> None:
    """Into a Redis that has lost them. They are not raised again."""
    for key, alert in alerts.open.items():
        writes.command("HSET", "open_alerts", key, public_json(alert))


def write_checkpoint(
    writes: Writes, fields: dict[bytes, bytes], at: EntryId, settings: Settings, logged: bool
) -> None:
    """Once it is on the server's disk, only a recorder of quotes needs those from before it."""
    with writes.logged(logged):
        writes.command("HSET", "checkpoint", *chain(*fields.items()))
        for stream in ("clean", "raw") if logged and not settings.recorder.quotes else ("clean",):
            writes.command("XTRIM", stream, "MINID", max(at.milliseconds - _KEPT_MILLISECONDS, 0))
