"""An engine with all of its monitors."""

from collections.abc import Collection
from contextlib import nullcontext
from dataclasses import replace

from volfeed.config.calibration import CalibrationSettings
from volfeed.config.settings import Settings
from volfeed.engine import Engine
from volfeed.estimation.historical_vol import History
from volfeed.market.instants import SECOND
from volfeed.market.quotes import Batch, Kind, Origin
from volfeed.market.rejection_reasons import Reason
from volfeed.market.trading_hours import TradingHours
from volfeed.monitors.arbitrage.monitor import ArbitrageMonitor
from volfeed.monitors.drift.monitor import TRIGGERS, DriftMonitor
from volfeed.monitors.guard import Guard
from volfeed.monitors.open_alerts import Alert, OpenAlerts
from volfeed.monitors.staleness import StalenessMonitor
from volfeed.numerics.arrays import Codes, Floats
from volfeed.parametric.annealing import Contest
from volfeed.surface.calibration import Calibration

# With no option quote for so long, the hours are searched for a close, and for a break.
_LULL, _BREAK = SECOND, 120 * SECOND


class MonitoredEngine:
    """The monitors rest from a close until the next option quote, though a future may tick on."""

    def __init__(self, engine: Engine, guard: Guard = nullcontext) -> None:
        self._guard = guard
        self.engine, self.alerts = engine, OpenAlerts(engine.underlying)
        self.hours = TradingHours(engine.spec)
        self.arbitrage = ArbitrageMonitor(engine, self.hours, self.alerts, guard)
        self.drift = DriftMonitor(engine, self.alerts)
        self.staleness = StalenessMonitor(engine, self.hours, self.alerts)
        self.resting, self._quoted_at = False, 0
        self._unscanned = False  # a lone snapshot's trades wait to be asked for
        self._read: Origin | None = None  # the last batch's

    @property
    def troubles(self) -> frozenset[str]:
        """The ids of the open alerts that call for annealing."""
        return frozenset(self.alerts.open[r]["id"] for r in TRIGGERS if r in self.alerts.open)

    def for_quotes(self, batch: Batch, settings: Settings) -> "MonitoredEngine":
        """This one; or, if its first options are of another market, a new one on those terms."""
        engine, book = self.engine, self.engine.book
        if batch.origin is None or batch.origin == self._read:
            return self
        self._read, origin = batch.origin, settings.origin(engine.underlying, batch.origin)
        if origin.market == engine.origin.market:
            engine.origin = origin
        elif not (book.structures or book.quoted_at):
            terms = engine.underlying, settings, engine.settings, engine.history
            new = monitored_engine(*terms, self._guard, batch.origin)
            new.engine.apply(Batch(engine.underlying, book.rows, tuple(book.sources)))
            new.resume(self.alerts.open)
            return new
        return self

    def resume(self, alerts: dict[str, Alert]) -> None:
        """Take over these open alerts after a restart, and end those that nothing watches now."""
        self.alerts.open, settings = alerts, self.engine.settings
        watched = {"drift": settings.drift.enabled, "stale": True}
        for key, alert in list(alerts.items()):
            if not watched.get(alert["type"], settings.parity.enabled):
                self.alerts.resolve(key, self.engine.book.now)
        self.arbitrage.resume()
        self._quoted_at = max(self.engine.book.quoted_at.values(), default=0)

    def open_alerts(self) -> list[Alert]:
        """Copy the open alerts, for a caller that does not follow their changes."""
        if self._unscanned:
            self._unscanned = False
            self.conclude(snapshot=True)
        self.alerts.drain()
        present = self.present_alerts(self.engine.book.now)
        return [present.get(key) or dict(alert) for key, alert in self.alerts.open.items()]

    def present_alerts(self, now: int) -> dict[str, Alert]:
        """Return the open alerts of trades, each with its present evidence and its feed's state."""
        opened = self.alerts.open
        present = self.arbitrage.present(now) if opened else {}
        return {
            key: opened[key] | {"present": own, "stale": self.staleness.is_stale(opened[key])}
            for key, own in present.items()
        }

    def rest(self, now: int) -> None:
        """The market has closed, and so its alerts end."""
        self.alerts.resolve_all(now)
        if not self.resting:
            self.resting = True
            self.arbitrage.start_afresh()
            self.drift.begin_session()

    def apply(self, batch: Batch, snapshot: bool = False) -> Codes:
        """Take in screened quotes. A snapshot's rows are one state, whatever their times."""
        book, records = self.engine.book, batch.records
        batch = book.without_wild_dates(batch)
        quoting = len(records) > 0 and int(records["kind"].min()) <= Kind.PUT
        if len(records) and batch.records["reason"][0] != Reason.AHEAD_OF_CLOCK:
            with self._guard("the trading hours"):
                self._follow_sessions(int(records["time"][0]), quoting)
        watched = self.engine.settings.parity.enabled and not (snapshot or self.resting)
        reasons = self.arbitrage.apply(batch) if watched else book.apply(batch)
        self._quoted_at = book.now if quoting else self._quoted_at
        return reasons

    def withdraw(self, sources: Collection[str]) -> None:
        self.engine.book.withdraw(sources)
        self.arbitrage.look_again()

    def doubt(self) -> None:
        self.engine.book.doubt()
        self.arbitrage.look_again()

    def conclude(self, snapshot: bool) -> None:
        """No more quotes will come with the present time."""
        if self.engine.settings.parity.enabled and not self.resting:
            self.arbitrage.conclude(snapshot)

    def calibrate(self) -> Calibration:
        self.fit_surface()
        self.refit_models()
        return self.calibration()

    def fit_surface(self, snapshot: bool = False) -> None:
        """The trades are looked for after the fit, which may have found a dividend."""
        try:
            self.engine.fit_surface()
        finally:
            if self.engine.is_lone and snapshot:
                self._unscanned = True
            elif snapshot or not self.engine.settings.parity.persistence_seconds:
                self.conclude(snapshot)
        if self.engine.solutions and self.engine.snapshot and not self.resting:
            with self._guard("the staleness monitor"):
                self.staleness.review(self.engine.snapshot)

    def refit_models(self) -> None:
        self.engine.refit_models()
        if self.engine.is_lone and self.engine.history is None:  # it has nothing to drift from
            return
        if self.engine.settings.drift.enabled and self.engine.solutions and not self.resting:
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
        if self.engine.settings.drift.enabled and not self.resting:
            self.drift.note_contest(contest)

    def _follow_sessions(self, now: int, quoting: bool) -> None:
        last, book = self._quoted_at, self.engine.book
        quiet = now - last if last else 0
        if not (quoting or self.resting) and quiet > _LULL and self.hours.closed_since(last, now):
            self.rest(book.now)
        if quoting and quiet > _BREAK and self.hours.reopened_since(last, now):
            self.rest(book.now)
            self.doubt()
        self.resting &= not quoting


def monitored_engine(
    underlying: str, settings: Settings, own: CalibrationSettings, history: History | None,
    guard: Guard = nullcontext, read: Origin | None = None,
) -> MonitoredEngine:  # fmt: skip
    """On the terms of the market that the settings, a reader or the name itself has chosen."""
    origin = settings.origin(underlying, read)
    spec = settings.spec(underlying, origin.market)
    return MonitoredEngine(Engine(underlying, spec, own, history, origin), guard)
