"""One fit of the surface, within its time limit. Whatever goes wrong, the stage goes on."""

import time
from dataclasses import replace

import redis

from volfeed.daemon.stages.calibrator.context import Context
from volfeed.daemon.stages.calibrator.engine_state import EngineState
from volfeed.daemon.stages.calibrator.model_fitter import ModelFitter
from volfeed.daemon.stages.calibrator.publisher import Publisher
from volfeed.daemon.stages.calibrator.watchdog import OverrunError
from volfeed.errors import FitError
from volfeed.store import metrics

_QUIET_SECONDS = 0.5  # after which a better fit is published without waiting for a quote
_LONGEST_PAUSE = 300.0  # seconds, of an underlying whose fits overrun


class SurfaceFitter:
    def __init__(self, context: Context, state: EngineState, publisher: Publisher) -> None:
        self._context, self._state, self._counts = context, state, state.counts
        self._publisher = publisher
        self.fault = context.stored.get(
            "fault", b""
        ).decode()  # why the last fit gave no new surface
        self.fitted_at = time.monotonic()
        self._retry_at, self._overruns = 0.0, 0

    @property
    def rested(self) -> bool:
        return time.monotonic() >= self.fitted_at + self._context.settings.fit_interval_seconds

    @property
    def quiet(self) -> bool:
        return time.monotonic() > self.fitted_at + _QUIET_SECONDS and not self._counts.unjudged

    @property
    def owes_a_fit(self) -> bool:
        """Even with no new quote, after one that overran."""
        return 0 < self._retry_at < time.monotonic()

    @property
    def has_new_quotes(self) -> bool:
        book = self._state.engine.book
        return bool(self._counts.unjudged or book.fresh.any() or book.fresh_structures)

    def fit(self, models: ModelFitter, recorded: bool) -> None:
        """Publish a surface, and count the waiting quotes as accepted or rejected."""
        context, engine = self._context, self._state.engine
        sound, refused = engine.book.unjudged(), 0
        if time.monotonic() >= self._retry_at:
            self._note_fault(self._attempt(models, recorded))
            with context.contained("the judging of quotes"):
                rejections = engine.rejections_of_failure() if self.fault else engine.rejections()
                if rejections:
                    self._publisher.page.note_rejections(rejections)
                if rejections and not self.fault:
                    late = rejections.late_rejections(sound, engine.book.rows)
                    self._counts.reject(late)
                    refused = len(late)
        engine.book.settle()
        self._counts.settle(refused)

    def _attempt(self, models: ModelFitter, recorded: bool) -> str:
        """Return why there is no new surface, if so."""
        context, monitored, publisher = self._context, self._state.monitored, self._publisher
        started, self._retry_at = time.perf_counter(), 0.0
        try:
            refits = monitored.engine.maker.fits.counts
            before = refits.copy()
            with context.time_limit():
                monitored.fit_surface()
            for reason, count in (refits - before).items():
                context.writes.count(metrics.REFITS, count, reason)
            context.writes.observe(metrics.FIT_TIME, time.perf_counter() - started, "surface")
            models.note_new_surface(recorded)
            publisher.publish(calibration := monitored.calibration())
        except FitError as error:
            return str(error)
        except redis.RedisError:
            raise
        except Exception as error:
            fault = f"the fit failed: {type(error).__name__} {error}"
            context.fail("the fit", error)
            monitored.engine.forget_fits()
            if isinstance(error, OverrunError):  # the worker's other underlyings come first
                self._overruns += 1
                pause = context.settings.fit_timeout_seconds * 3**self._overruns
                self._retry_at = time.monotonic() + min(pause, _LONGEST_PAUSE)
            if publisher.latest:
                kept = replace(publisher.latest, status="degraded", skipped={"surface": fault})
                publisher.publish(kept, current=not self._retry_at)
            return fault
        self._overruns = 0
        return calibration.skipped.get("surface", "")

    def _note_fault(self, fault: str) -> None:
        context = self._context
        if fault and not self.fault:
            context.log.warning("there is no new surface", cause=fault)
        context.writes.count(metrics.FAULTS, bool(fault), "fit")
        if fault != self.fault:
            context.writes.note(fault=fault)
        if fault and not (self._publisher.latest and self._state.engine.latest):
            context.writes.note(fitted_at=0)  # the surface of an earlier book is stale at once
        self.fault = fault
