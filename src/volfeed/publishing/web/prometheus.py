"""The metrics in Redis, in Prometheus's text format."""

import math
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Mapping
from itertools import accumulate, product

import redis
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily
from prometheus_client.core import Metric as Family
from prometheus_client.registry import Collector
from prometheus_client.utils import floatToGoString

from volfeed.market.alert_rules import RULES
from volfeed.store import metrics
from volfeed.store.keys import UNKNOWN
from volfeed.store.metrics import Metric
from volfeed.store.published import STAGES, STATUSES, Published
from volfeed.store.published_notes import NOTE_STATUSES, VALUER, PublishedNotes, Result
from volfeed.store.source_states import STATES, source_states

_OF_UNKNOWN = (metrics.RECEIVED, metrics.ACCEPTED, metrics.REJECTED)


class Scraper(Collector):
    def __init__(self, published: Published, notes: Callable[[], Collection[str]] = tuple) -> None:
        self._published, self._note_names = published, notes

    def collect(self) -> Iterator[Family]:
        """With Redis down the scrape still succeeds, and says so."""
        try:
            families = list(self._families())
        except redis.RedisError:
            families = []
        yield GaugeMetricFamily("volfeed_redis_up", "1 if Redis answered", bool(families))
        yield from families

    def _families(self) -> Iterator[Family]:
        store = self._published.store
        workers = _gauge("workers", "Live workers of a stage", "stage")
        notes = PublishedNotes(self._published).results(self._note_names())
        for stage in (*STAGES, VALUER) if notes else STAGES:
            workers.add_metric([stage], len(store.workers(stage)))
        yield workers
        yield GaugeMetricFamily(
            "volfeed_redis_memory_only",
            "1 while a full disk keeps the embedded server from saving its data",
            self._published.is_in_memory_only(),
        )
        yield from self._of_sources()
        yield from _of_notes(notes)
        values = {name: self._values(name) for name in store.underlyings()}
        unknown = self._published.counts(UNKNOWN)
        for metric in metrics.ALL:
            name = f"volfeed_{metric.name}"
            family = Family(name.removesuffix("_total"), metric.help, metric.kind)
            shown = values | {UNKNOWN: unknown} if metric in _OF_UNKNOWN else values
            for underlying, own in shown.items():
                for suffix, labels, value in _samples(metric, own):
                    family.add_sample(name + suffix, {"underlying": underlying, **labels}, value)
            yield family

    def _of_sources(self) -> Iterator[Family]:
        states = _gauge("source_state", "1 for its state", "source", "state")
        silences = _gauge("source_silence_seconds", "Time since its last streamed quote", "source")
        events = CounterMetricFamily(
            "volfeed_source_events", "What has befallen it", labels=["source", "event"]
        )
        for name, source in source_states(self._published.store).items():
            silences.add_metric([name], source["silent_seconds"])
            for state in STATES:
                states.add_metric([name, state], state == source["state"])
            for event in ("connection", "failure", "refusal", "garbage"):
                events.add_metric([name, event], source["events"].get(event, 0))
        yield from (states, silences, events)

    def _values(self, underlying: str) -> dict[str, float]:
        values = self._published.counts(underlying) | self._published.gauges(underlying)
        firing = Counter(alert["rule"] for alert in self._published.alerts([underlying]))
        for kind, rules in RULES.items():
            values |= {metrics.OPEN_ALERTS.field([kind, rule]): firing[rule] for rule in rules}
        for stage, lag in self._published.lags(underlying).items():
            values[metrics.LAG.field([stage])] = lag
        if summary := self._published.summary(underlying):
            values[metrics.AGE.field()] = summary["age_seconds"]
            for status in STATUSES:
                values[metrics.STATUS.field([status])] = status == summary["status"]
        return values


def _gauge(name: str, description: str, *labels: str) -> GaugeMetricFamily:
    return GaugeMetricFamily(f"volfeed_{name}", description, labels=labels)


def _of_notes(results: list[Result]) -> Iterator[Family]:
    statuses = _gauge("note_status", "1 for a live note's status", "note", "status")
    lags = _gauge(
        "note_lag_seconds", "Age of the surfaces that it was valued on, if there are newer", "note"
    )
    times = _gauge("note_valuation_seconds", "Time that its last valuation took", "note")
    unseen = _gauge("note_unseen_dates", "Redemption dates whose closes the daemon missed", "note")
    for own in results:
        name = own["name"]
        for status in NOTE_STATUSES:
            statuses.add_metric([name, status], status == own["status"])
        lags.add_metric([name], own["lag_seconds"])
        times.add_metric([name], own["seconds"] or 0.0)
        unseen.add_metric([name], len(own["life"]["unseen_dates"]) if own["life"] else 0)
    yield from (statuses, lags, times, unseen)


def _samples(
    metric: Metric, values: Mapping[str, float]
) -> Iterator[tuple[str, dict[str, str], float]]:
    if metric.kind == "gauge":
        for field, value in sorted(values.items()):
            name, *given = field.split("|")
            if name == metric.name and not math.isnan(value):
                yield "", dict(zip(metric.labels, given, strict=True)), value
        return
    for chosen in product(*metric.labels.values()):
        labels = dict(zip(metric.labels, chosen, strict=True))
        if metric.kind == "counter":
            yield "", labels, values.get(metric.field(chosen), 0.0)
            continue
        counts = [values.get(metric.field((*chosen, str(le))), 0.0) for le in metrics.BOUNDS]
        for bound, count in zip(metrics.BOUNDS, accumulate(counts), strict=True):
            yield "_bucket", labels | {"le": floatToGoString(bound)}, count  # type: ignore[no-untyped-call]
        yield "_count", labels, sum(counts)
        yield "_sum", labels, values.get(metric.field((*chosen, "sum")), 0.0)
