"""The closed list of alerts: each type, and its rules."""

from collections.abc import Mapping
from typing import Any

from volfeed.market.instants import to_iso

RULES = {
    "parity": ("box", "conversion", "reversal", "storm"),
    "arbitrage": ("vertical", "butterfly", "calendar", "crossed"),
    "drift": (
        "fit_quality",
        "parameter_wander",
        "parameter_pinned",
        "better_basin",
        "market_shift",
        "history_gap",
    ),
    "stale": ("silent_feed", "late_feed", "silent_expiry"),
    "recorder": ("cannot_write",),
}

# What a surface must pass to be live.
CHECKS = ("fresh_quotes", "rejected_share", "unreliable", "calendar", "carry", "level", "frozen")
UNRELIABLE = (
    "it is unreliable: "  # how `skipped` begins for an expiry that is published, but marked
)

# Why the tracker fits an expiry again. The first five are in the order in which they are tested.
REFIT_REASONS = (
    "listing", "innovation", "moved", "order", "age", "structure", "carry", "forgotten",
)  # fmt: skip


def as_fired(alert: Mapping[str, Any]) -> dict[str, Any]:
    """Return an alert without what changes while it is open."""
    return {name: own for name, own in alert.items() if name not in ("present", "stale")}


def resolved(alert: Mapping[str, Any], now: int) -> dict[str, Any]:
    return {**as_fired(alert), "state": "resolved", "resolved_at": to_iso(now)}
