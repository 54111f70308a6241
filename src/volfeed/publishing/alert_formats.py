"""A group of alerts, in the form that each kind of receiver takes."""

import html
from collections.abc import Callable, Sequence
from datetime import datetime, timedelta
from typing import Any

Alerts = Sequence[dict[str, Any]]

RESEND_SECONDS = 60.0  # Alertmanager forgets an alert that is not repeated

_LINES = 10
_SEVERITIES = {
    "parity": "warning",
    "arbitrage": "warning",
    "drift": "info",
    "stale": "critical",
    "recorder": "warning",
}


def _webhook(alerts: Alerts, _: datetime) -> object:
    return {"schema": 1, "alerts": list(alerts)}


def _slack(alerts: Alerts, _: datetime) -> object:
    lines = [
        f"*{alert['state'].upper()}* {alert['type']}: {html.escape(alert['message'], quote=False)}"
        for alert in alerts[:_LINES]
    ]
    if rest := alerts[_LINES:]:
        firing = sum(alert["state"] == "firing" for alert in rest)
        lines.append(f"and {firing} more firing, {len(rest) - firing} more resolved")
    return {"text": "\n".join(lines)}


def _alertmanager(alerts: Alerts, now: datetime) -> object:
    """Its API v2. It goes by the wall clock, so the quotes' own time is only an annotation."""
    lasting = timedelta(seconds=4 * RESEND_SECONDS)
    return [
        {
            "labels": {
                "alertname": f"Volfeed{alert['type'].title()}",
                "severity": _SEVERITIES[alert["type"]],
                **{name: alert[name] for name in ("underlying", "type", "rule", "id")},
            },
            "annotations": {
                "summary": alert["message"],
                **{n: str(alert[n]) for n in ("since", "expiry", "strike", "edge") if n in alert},
            },
            "startsAt": now.isoformat(),
            "endsAt": (now + lasting * (alert["state"] == "firing")).isoformat(),
        }
        for alert in {alert["id"]: alert for alert in alerts}.values()
    ]


BODIES: dict[str, Callable[[Alerts, datetime], object]] = {
    "webhook": _webhook,
    "slack": _slack,
    "alertmanager": _alertmanager,
}
