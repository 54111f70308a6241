"""An engine with all of its monitors."""

from collections.abc import Collection
from contextlib import nullcontext
from dataclasses import replace

from volfeed.calibration.engine import Calibration, Engine
from volfeed.calibration.parametric.annealing import Contest
from volfeed.market.arrays import Codes, Floats
from volfeed.market.quotes import Batch
from volfeed.monitors.arbitrage.monitor import ArbitrageMonitor
from volfeed.monitors.drift.monitor import TRIGGERS, DriftMonitor
from volfeed.monitors.guard import Guard
from volfeed.monitors.open_alerts import Alert, OpenAlerts
from volfeed.monitors.staleness import StalenessMonitor


class MonitoredEngine:
    def __init__(self, engine: Engine, guard: Guard = nullcontext) -> None:
        self._guard = guard
        self.engine, self.alerts = engine, OpenAlerts(engine.underlying)
        book, spec, settings = engine.book, engine.spec, engine.settings
        self.arbitrage = ArbitrageMonitor(book, spec, settings, self.alerts, guard)
        self.drift = DriftMonitor(engine, self.alerts)
        self.staleness = StalenessMonitor(
            book, spec, self.alerts, settings.drift.expiry_silence_seconds
        )

    @property
    def troubles(self) -> frozenset[str]:
        """The ids of the open alerts that call for annealing."""
        return frozenset(self.alerts.open[r]["id"] for r in TRIGGERS if r in self.alerts.open)

    def resume(self, alerts: dict[str, Alert]) -> None:
        """Take over these open alerts after a restart, and end those that nothing watches now."""
        self.alerts.open, settings = alerts, self.engine.settings
        watched = {"drift": settings.drift.enabled, "stale": True}
        for key, alert in list(alerts.items()):
            if not watched.get(alert["type"], settings.parity.enabled):
                self.alerts.resolve(key, self.engine.book.now)
        self.arbitrage.resume()

    def apply(self, batch: Batch, snapshot: bool = False) -> Codes:
        """Take in screened quotes. A snapshot's rows are one state, whatever their times."""
        if snapshot or not self.engine.settings.parity.enabled:
            return self.engine.apply(batch)
        return self.arbitrage.apply(self.engine.book.without_wild_dates(batch))

    def withdraw(self, sources: Collection[str]) -> None:
        self.engine.book.withdraw(sources)
        self.arbitrage.look_again()

    def doubt(self) -> None:
        self.engine.book.doubt()
        self.arbitrage.look_again()

    def conclude(self, snapshot: bool) -> None:
        """No more quotes will come with the present time."""
        if self.engine.settings.parity.enabled:
            self.arbitrage.conclude(snapshot)

    def calibrate(self) -> Calibration:
        self.fit_surface()
        self.refit_models()
        return self.calibration()

    def fit_surface(self) -> None:
        if not self.engine.settings.parity.persistence_seconds:
            self.conclude(False)
        self.engine.fit_surface()
        if self.engine.solutions:
            with self._guard("the staleness monitor"):
                self.staleness.review(self.engine.solutions)

    def refit_models(self) -> None:
        self.engine.refit_models()
        if self.engine.settings.drift.enabled and self.engine.solutions:
            with self._guard("the drift monitor"):
                self.drift.review()

    def calibration(self) -> Calibration:
        calibration, silent = self.engine.calibration(), self.staleness.silent_expiries
        return replace(calibration, status="stale", silent=silent) if silent else calibration

    def consider(self, candidate: Floats) -> Contest:
        contest = self.engine.consider(candidate)
        self.note_contest(contest)
        return contest

    def note_contest(self, contest: Contest) -> None:
        if self.engine.settings.drift.enabled:
            self.drift.note_contest(contest)
