"""Questions kept apart: the fit, the parameters, the basin, the market, and history."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from volfeed.engine import Engine
from volfeed.errors import FitError
from volfeed.market.instants import DAY, SECOND, YEAR
from volfeed.monitors.drift import gauges
from volfeed.monitors.drift.cusum import Cusum
from volfeed.monitors.drift.event_watch import EventWatch
from volfeed.monitors.open_alerts import OpenAlerts
from volfeed.parametric.annealing import Contest
from volfeed.surface.calibration import ModelFit

TRIGGERS = ("fit_quality", "parameter_wander", "parameter_pinned", "better_basin")

_LEAST_SHARE = 0.06  # of the quotes: the least rise in those outside or rejected that counts
_LEAST_ERROR = 0.002  # and 60% of its usual size: the same for Heston's error
_CLEARLY_BETTER = 0.25  # the share of the error that another basin, or no bound, must remove
_NEW_DAY = 3 * 3600 * SECOND  # of silence, in a market that has not closed
_GIVE_WAY = 6  # holds, after which a worse fit counts as the new normal
_SPARSE = 120 * SECOND  # a sample after so long stands alone: no other will soon confirm it
_SURE = 3.0  # error bars
_LEAST_QUOTES = 20  # that pin down a model's parameters
_EVENTFUL = 0.15  # of a month's variance
_PROBE_SAMPLES = 24
_PINNED_EVERY = 20 * SECOND


@dataclass
class DriftState:
    """All that the monitor must keep across a restart."""

    began: int = 0
    sampled: int = 0
    detectors: dict[str, Cusum] = field(default_factory=dict)
    alarms: dict[str, int] = field(default_factory=dict)  # when each open alert began
    probe: list[float] = field(default_factory=list)  # the level, then the maturities
    probed: list[list[list[float]]] = field(default_factory=list)
    pin_checked: int = 0
    pin_cost: float = 0.0
    gap: float = 0.0


class DriftMonitor:
    def __init__(self, engine: Engine, alerts: OpenAlerts) -> None:
        self._engine, self._alerts, self._rules = engine, alerts, engine.settings.drift
        self.state = DriftState()
        self._weight, self._events = 1.0, EventWatch()
        self.market: dict[str, float] = {}
        self._steady_vol: float | None = None  # at 30 days, without events
        self.gaps: dict[str, float] = {}  # to history
        self.scores: dict[str, float] = {}  # by rule: 1 is the level at which it fires

    def review(self) -> None:
        state, now = self.state, self._engine.book.now
        step = max(int(self._rules.sample_seconds * SECOND), 1)
        if now // step == state.sampled // step:
            return
        if state.sampled and now - state.sampled > _NEW_DAY:
            self.begin_session()
        self._weight = min(max((now - state.sampled) / step, 1.0), 1.5)
        sparse = bool(state.sampled) and now - state.sampled >= max(_SPARSE, 2 * step)
        state.began, state.sampled = state.began or now, now
        self._follow_events(now)
        self._watch_market(now, sparse)
        self._watch_fit(now)
        self._watch_wander(now)
        self._watch_bounds(now)
        self._watch_history(now)
        if now - state.alarms.get("better_basin", now) > self._rules.hold_seconds * SECOND:
            self._settle("better_basin", now)

    def note_contest(self, contest: Contest) -> None:
        before, after = contest.incumbent_error, contest.candidate.error
        self.scores["better_basin"] = max(1 - after / before, 0) / _CLEARLY_BETTER if before else 0
        if not contest.adopted:
            return
        self.state.probed = []
        clear = self.scores["better_basin"] >= 1 and before - after > _LEAST_ERROR / 2
        if clear and not self._eventful:
            self._raise(
                "better_basin",
                self._engine.book.now,
                f"annealing cut Heston's error from {before:.4f} to {after:.4f}, and was adopted",
                {"error_before": before, "error_after": after, "params": contest.candidate.params},
            )

    def begin_session(self) -> None:
        """The fit's baselines warm up again, and the market's become the last close."""
        state = self.state
        state.detectors = {n: d for n, d in state.detectors.items() if not d.trailing}
        for detector in state.detectors.values():
            detector.accept()
        state.began, state.probed, state.pin_cost, self.scores = 0, [], 0.0, {}
        for rule in list(state.alarms):
            self._settle(rule, self._engine.book.now)

    @property
    def _vol(self) -> float:
        return self.market.get("atm_30d") or self._engine.vol

    @property
    def _eventful(self) -> bool:
        """Whether events are so much of the month's variance that no diffusion could fit."""
        lumps = self._engine.term.clock(self._engine.book.now).pending[:, 2].sum()
        return self._events.settling or lumps > _EVENTFUL * self._vol**2 / 12

    def _determines(self, fit: ModelFit) -> bool:
        """Whether the quotes say enough of a model for its moves to mean something."""
        engine = self._engine
        days = (max(engine.solutions) - engine.book.now) / DAY
        return fit.quotes >= _LEAST_QUOTES and days >= engine.settings.heston.min_days

    def _follow_events(self, now: int) -> None:
        """What the gauges show once an event has been taken in is their new baseline."""
        if self._events.follow(self._engine.term.clock(now).events, now):
            for detector in self.state.detectors.values():
                if not detector.alarmed:
                    detector.accept()

    def _watch_market(self, now: int, sparse: bool) -> None:
        found = gauges.market_gauges(self._engine)
        self.market = {name: gauge.value for name, gauge in found.items()}
        self._steady_vol = found["atm_30d"].steady if "atm_30d" in found else None
        if any(failure.message for failure in self._engine.health.failures.values()):
            return
        usual = self._detector("atm_30d", False).baseline or self._vol
        least = max(self._rules.shift_vol, self._rules.shift_share * usual)
        least += self._events.allowance(usual, 30 / 365)
        signals = {name: (own.steady, max(least, _SURE * own.error)) for name, own in found.items()}
        self._watch("market_shift", signals, now, "the market has shifted", sparse)

    def _watch_fit(self, now: int) -> None:
        engine = self._engine
        signals = {name: (v, _LEAST_SHARE) for name, v in gauges.fit_gauges(engine).items()}
        for name, fit in (engine.models | engine.other_fits).items():
            if self._events.settling or not self._determines(fit):
                continue
            # Errors grow with volatility itself, which is no fault of the fit.
            scale = self._vol
            usual = self._detector(f"{name}_relative_error", True).baseline
            least = max(0.6 * usual, _LEAST_ERROR / scale)
            signals[f"{name}_relative_error"] = fit.error / scale, least
        self._watch("fit_quality", signals, now, "the fit is worse")

    def _watch_wander(self, now: int) -> None:
        """How far Heston's prices have moved of late, beyond twice the market's own move."""
        state, fit = self.state, self._engine.models.get("heston")
        if fit is None or self._events.settling or not self._determines(fit):
            state.probed = []
            self.scores.pop("parameter_wander", None)
            self._settle("parameter_wander", now)
            return
        if not state.probed:
            years = (np.array(list(self._engine.solutions)) - now) / YEAR
            first = min(max(years[0], self._engine.settings.heston.min_days / 365), years[-1])
            state.probe = [self._vol, *np.geomspace(first, years[-1], 3).tolist()]
        surface = self._engine.calibration().surface
        vols = gauges.probe_vols(surface, fit, np.array(state.probe[1:]), state.probe[0])
        state.probed = [*state.probed[1 - _PROBE_SAMPLES :], vols]
        market, model = np.sqrt(np.square(np.array(state.probed) - vols).mean(axis=2)).T
        signals = {"excess_move": (float((model - 2 * market).max()), self._rules.wander_vol)}
        self._watch("parameter_wander", signals, now, "Heston is moving and the market is not")

    def _watch_bounds(self, now: int) -> None:
        """A parameter at its bound matters only if the bound costs accuracy."""
        state, engine, fit = self.state, self._engine, self._engine.models.get("heston")
        if fit is None or not (fit.at_bounds and self._determines(fit)) or self._eventful:
            state.pin_cost = self.scores["parameter_pinned"] = 0.0
            self._settle("parameter_pinned", now)
            return
        if now - state.pin_checked < _PINNED_EVERY:
            return
        try:
            cost = gauges.cost_of_bounds(engine.heston_problem(True), fit, engine.settings.heston)
        except FitError:
            return
        cost *= cost * fit.error > _LEAST_ERROR / 2
        lasting, state.pin_cost, state.pin_checked = min(cost, state.pin_cost), cost, now
        self.scores["parameter_pinned"] = lasting / _CLEARLY_BETTER
        if lasting >= _CLEARLY_BETTER and self._warmed_up(now):
            self._raise(
                "parameter_pinned",
                now,
                f"Heston is pinned at the bound of {' and '.join(fit.at_bounds)}, "
                f"which causes {cost:.0%} of its error",
                {"at_bounds": list(fit.at_bounds), "error_share": cost, "params": fit.params},
            )
        elif cost < _CLEARLY_BETTER / 2:
            self._settle("parameter_pinned", now)

    def _watch_history(self, now: int) -> None:
        """A change of measure leaves diffusion parameters alone, so a wide gap is model drift."""
        engine, most = self._engine, self._engine.settings.history.max_gap
        if engine.history is None or self._steady_vol is None:
            self.gaps = {}
            self.scores.pop("history_gap", None)
            self._settle("history_gap", now)
            return
        fits = engine.models | engine.other_fits
        vols = gauges.history_gaps(engine.history, self._steady_vol, fits)
        self.gaps = vols | gauges.shape_gaps(engine.history, fits)
        name, gap = max(vols.items(), key=lambda pair: abs(pair[1]))
        lasting, self.state.gap = min(abs(gap), self.state.gap), abs(gap)
        self.scores["history_gap"] = lasting / most
        if lasting >= most:
            message = f"options put {name} {gap:+.4f} from history's"
            self._raise("history_gap", now, message, {"gaps": self.gaps})
        elif abs(gap) < 0.8 * most:
            self._settle("history_gap", now)

    def _watch(
        self,
        rule: str,
        signals: dict[str, tuple[float, float]],
        now: int,
        headline: str,
        sparse: bool = False,
    ) -> None:
        """Each signal is its value, and the least change in it that counts."""
        trailing = rule != "market_shift"
        detectors = {name: self._detector(name, trailing) for name in signals}
        hold = self._rules.hold_seconds * (_GIVE_WAY if trailing else 1)
        if now - self.state.alarms.get(rule, now) > hold * SECOND:
            for detector in detectors.values():
                detector.accept()
            self._settle(rule, now)
        for name, (value, least) in signals.items():
            if math.isfinite(value) and sparse:
                detectors[name].add_alone(value, least)
            elif math.isfinite(value):
                detectors[name].add(value, least, self._weight, self._warmed_up(now))
        self.scores[rule] = max((detector.score for detector in detectors.values()), default=0.0)
        moved = {name: detector for name, detector in detectors.items() if detector.alarmed}
        if not moved:
            self._settle(rule, now)
            return
        told = ", ".join(f"{n} from {d.baseline:.4f} to {d.latest:.4f}" for n, d in moved.items())
        readings = {n: {"baseline": d.baseline, "value": d.latest} for n, d in detectors.items()}
        self._raise(rule, now, f"{headline}: {told}", {"moved": list(moved), "gauges": readings})

    def _warmed_up(self, now: int) -> bool:
        return now - self.state.began >= self._rules.warm_up_seconds * SECOND

    def _detector(self, name: str, trailing: bool) -> Cusum:
        return self.state.detectors.setdefault(name, Cusum(trailing))

    def _raise(self, rule: str, now: int, message: str, evidence: dict[str, Any]) -> None:
        self._alerts.fire(rule, rule, self.state.alarms.setdefault(rule, now), message, evidence)

    def _settle(self, rule: str, now: int) -> None:
        self.state.alarms.pop(rule, None)
        self._alerts.resolve(rule, now)
