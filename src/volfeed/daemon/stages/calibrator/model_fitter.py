"""The parametric models: Heston's warm step here, and the rest in other processes."""

import time

from volfeed.daemon.stages.calibrator.context import Context
from volfeed.daemon.stages.calibrator.engine_state import EngineState
from volfeed.daemon.stages.calibrator.model_jobs import Rounds, Searches
from volfeed.daemon.stages.calibrator.publisher import Publisher
from volfeed.parametric.annealing_schedule import Cause
from volfeed.store import metrics

_REST = 9.0  # times the last refit, so that under load Heston takes a tenth of the time
_PAUSE_AFTER_FAILURE = 60.0


class ModelFitter:
    def __init__(self, context: Context, state: EngineState, publisher: Publisher) -> None:
        self._context, self._state, self._publisher = context, state, publisher
        self._due, self._not_before = False, 0.0
        self.forget_jobs()

    @property
    def busy(self) -> bool:
        return self._due or self.searches.job.outstanding or self.rounds.job.outstanding

    def forget_jobs(self) -> None:
        self.searches = Searches(self._context, self._state)
        self.rounds = Rounds(self._context, self._state)

    def note_new_surface(self, recorded: bool) -> None:
        """Live, the surface is published first. A first fit, or a recording, waits for Heston."""
        self._due = bool(self._state.engine.solutions)
        if recorded or not self._state.engine.models:
            self._refit()

    def tend(self, recorded: bool) -> None:
        """Call it only while the book is the one that was last fitted."""
        context, state = self._context, self._state
        if self._due and time.monotonic() >= self._not_before:
            self._refit()
        with context.contained("the models"):
            self.rounds.exchange()
            with context.time_limit():
                outcome = self.searches.collect()
            if outcome:
                self._publisher.page.note_annealing(state.engine.book.now, outcome)
            if outcome == "adopted" and recorded:
                self._publisher.publish(state.monitored.calibration())

    def request_search(self, recorded: bool) -> Cause | None:
        with self._context.contained("the request for annealing"):
            return None if self._due else self.searches.request(recorded)
        return None

    def take_round(self) -> None:
        with self._context.contained("the models"):
            self.rounds.exchange()

    def finish_round(self) -> None:
        with self._context.contained("the models"):
            if self.rounds.exchange() and self._state.engine.solutions:
                self._publisher.publish(self._state.monitored.calibration())

    def publish_if_newer(self) -> None:
        engine, latest = self._state.engine, self._publisher.latest
        if latest and engine.solutions and latest.models != engine.models | engine.other_fits:
            with self._context.contained("the models"):
                self._publisher.publish(self._state.monitored.calibration())

    def _refit(self) -> None:
        """A model that fails or hangs is left out, and the surface goes on without it."""
        context, monitored, started = self._context, self._state.monitored, time.monotonic()
        self._due, models = False, monitored.engine.models
        if started < self._not_before and not monitored.engine.models:
            return
        try:
            with context.time_limit():
                monitored.refit_models()
        except Exception as error:
            context.fail("Heston's fit", error)
            monitored.engine.drop_heston(f"its fit failed: {type(error).__name__} {error}")
            context.writes.count(metrics.FAULTS, 1, "fit")
            self._not_before = time.monotonic() + _PAUSE_AFTER_FAILURE
            return
        spent = time.monotonic() - started
        if monitored.engine.models and monitored.engine.models is not models:
            self._not_before = started + min(spent * (1 + _REST), 1.0)
            context.writes.observe(metrics.FIT_TIME, spent, "heston")
