"""Every metric. Values live in Redis, so one scrape covers all processes on all hosts."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Literal, get_args

from volfeed.config.calibration import ModelName
from volfeed.market.alert_rules import REFIT_REASONS, RULES
from volfeed.market.rejection_reasons import REJECTIONS

BOUNDS = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 15, 60, math.inf)
ALL: list["Metric"] = []


@dataclass(frozen=True)
class Metric:
    """Each also has the label `underlying`. Counters and histograms start at zero for the label
    values listed; a gauge appears once it is known."""

    name: str
    kind: Literal["counter", "gauge", "histogram"]
    help: str
    labels: dict[str, tuple[str, ...]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        ALL.append(self)

    def field(self, labels: Iterable[str] = ()) -> str:
        """The sample's field in the underlying's `metrics` hash."""
        return "|".join((self.name, *labels))


RECEIVED = Metric("quotes_received_total", "counter", "Quotes and malformed rows taken in")
ACCEPTED = Metric("quotes_accepted_total", "counter", "Quotes that passed every check")
REJECTED = Metric(
    "quotes_rejected_total",
    "counter",
    "Quotes kept out of the fit",
    {"reason": tuple(reason.label for reason in REJECTIONS)},
)
PUBLISHED = Metric("surfaces_published_total", "counter", "Surface documents published")
FAULTS = Metric(
    "faults_total",
    "counter",
    "Entries that could not be read or recorded, fits that gave no surface, and internal errors",
    {"kind": ("entry", "fit", "internal", "unrecorded")},
)
LAG = Metric(
    "stream_lag_seconds",
    "gauge",
    "Age of the oldest entry that a stage has yet to take",
    {"stage": ()},
)
LATENCY = Metric(
    "quote_to_publish_seconds", "histogram", "From a quote's arrival in Redis to its surface"
)
FIT_TIME = Metric(
    "fit_seconds", "histogram", "Time for one fit", {"model": ("surface", *get_args(ModelName))}
)
REFITS = Metric("expiry_refits_total", "counter", "Expiries fitted", {"reason": REFIT_REASONS})
AGE = Metric("surface_age_seconds", "gauge", "Time since quotes last gave a surface")
FEED_LAG = Metric("feed_lag_seconds", "gauge", "Age of the newest option quotes as they arrive")
MARKET_OPEN = Metric("market_open", "gauge", "1 during a trading session")
STATUS = Metric("surface_status", "gauge", "1 for the latest surface's status", {"status": ()})
FAILED_CHECK = Metric(
    "surface_check_failed", "gauge", "1 while this check keeps the surface from live", {"check": ()}
)
STICKINESS = Metric("smile_stickiness_ratio", "gauge", "The smile's response to the level")
INSIDE = Metric("fit_inside_ratio", "gauge", "Share of two-sided quotes priced inside bid-ask")
REJECTED_SHARE = Metric("fit_rejected_ratio", "gauge", "Share of the book kept out of the fit")
ERROR = Metric("fit_error", "gauge", "Root mean square error in volatility", {"model": ()})
PARAMETER = Metric("model_parameter", "gauge", "A fitted parameter", {"model": (), "parameter": ()})
ANNEALINGS = Metric(
    "annealing_runs_total",
    "counter",
    "Global searches, by what became of their result",
    {"outcome": ("adopted", "discarded", "failed")},
)
ANNEALING_TIME = Metric("annealing_seconds", "histogram", "Time for one global search")
ALERTS = Metric(
    "alerts_raised_total",
    "counter",
    "Alerts that have fired",
    {"rule": tuple(rule for rules in RULES.values() for rule in rules)},
)
OPEN_ALERTS = Metric("alerts_open", "gauge", "Alerts that are firing", {"type": (), "rule": ()})
DRIFT = Metric("drift_score", "gauge", "A drift detector's score, which fires at 1", {"rule": ()})
MARKET = Metric("market_vol", "gauge", "A constant-maturity volatility figure", {"gauge": ()})
GAP = Metric("history_gap", "gauge", "An implied volatility less history's", {"parameter": ()})
DELIVERIES = Metric(
    "alert_deliveries_total",
    "counter",
    "Alerts sent to receivers or given up on, and attempts that will be repeated",
    {"outcome": ("sent", "retried", "dropped")},
)

GAUGES = frozenset(metric.name for metric in ALL if metric.kind == "gauge")
