"""Work that the calibrator sends to other processes: annealing, and the models beside Heston."""

import time

from volfeed.daemon.stages import jobs
from volfeed.daemon.stages.calibrator.context import Context
from volfeed.daemon.stages.calibrator.engine_state import EngineState
from volfeed.errors import FitError
from volfeed.parametric.annealing import Contest
from volfeed.parametric.annealing_schedule import Cause, Schedule
from volfeed.parametric.heston_fit import vector
from volfeed.store import metrics
from volfeed.store.writes import Writes


class Job:
    """One request at a time on a stream, answered in a key. After `patience` seconds it is lost."""

    def __init__(
        self, context: Context, stage: str, stream: str, key: str, patience: float
    ) -> None:
        self._context, self._stage, self._stream = context, stage, stream
        self._name, self._key, self._patience = key, context.lease.keys(key), patience
        self._lost_at = 0.0
        self._sent_with: Writes | None = None

    @property
    def outstanding(self) -> bool:
        return time.monotonic() < self._lost_at

    def send(self, request: bytes) -> None:
        writes = self._context.writes
        with writes.logged(False):
            writes.command("DEL", self._name)
            writes.append(self._stream, {b"json": request}, 1)
        self._lost_at, self._sent_with = time.monotonic() + self._patience, writes

    def answer(self) -> bytes | None:
        """None until it has come. Until the request is committed, the key has the last answer."""
        if not self.outstanding or self._sent_with is self._context.writes:
            return None
        text: bytes | None = self._context.store.client.get(self._key)
        if text:
            self._lost_at = 0.0
        return text

    def wait(self) -> bool:
        """For a recording, in which event time stands still. Return whether it has come."""
        store = self._context.store
        while self.outstanding and store.workers(self._stage):
            if store.client.exists(self._key):
                return True
            if self._context.stop.wait(0.01):
                break
        return False


class Searches:
    """Asking for a global search, and judging what comes back."""

    def __init__(self, context: Context, state: EngineState) -> None:
        self._context, self._state = context, state
        self.job = Job(context, "annealer", "searches", "candidate", 120)
        self._schedule = Schedule(state.engine.settings.annealing)

    def request(self, awaited: bool) -> Cause | None:
        """Ask for a search if one is due, and say why."""
        engine, troubles = self._state.engine, self._state.monitored.troubles
        fit = engine.models.get("heston")
        if fit is None or not engine.solutions or self.job.outstanding:
            return None
        if cause := self._schedule.due(engine.book.now, fit.error, troubles):
            problems = engine.heston_problem(thinned=True), engine.heston_problem()
            self.job.send(jobs.SEARCH.encode(jobs.Search(*problems, fit, engine.book.now, awaited)))
        return cause

    def collect(self) -> str | None:
        """Judge the candidate, if one has come, and say what became of it."""
        if (answer := self.job.answer()) is None:
            return None
        try:
            result = jobs.SEARCH_RESULT.decode(answer)
            contest = self._judge(result) if isinstance(result, Contest) else None
        except FitError:
            contest = None
        outcome = "failed" if contest is None else "adopted" if contest.adopted else "discarded"
        self._context.writes.count(metrics.ANNEALINGS, 1, outcome)
        if contest and contest.adopted:
            self._context.log.info(
                "annealing improved the fit",
                error_before=contest.incumbent_error,
                error_after=contest.candidate.error,
            )
        return outcome

    def _judge(self, earlier: Contest) -> Contest:
        """A contest delays the next surface, so only a winner on the earlier book gets one."""
        if earlier.adopted:
            return self._state.monitored.consider(vector(earlier.candidate))
        self._state.monitored.note_contest(earlier)
        return earlier


class Rounds:
    """One round of the other models at a time, always on the newest quotes."""

    def __init__(self, context: Context, state: EngineState) -> None:
        self._state, self.job = state, Job(context, "modeller", "rounds", "side_fits", 300)
        self._schedule = Schedule(state.engine.settings.annealing)
        self._asked = -1

    def exchange(self) -> bool:
        """Take in a finished round and ask for the next. Return whether one was taken in."""
        engine = self._state.engine
        if answer := self.job.answer():
            engine.other_fits, engine.other_faults = jobs.ROUND_RESULT.decode(answer)
        new = engine.solutions and engine.updates != self._asked
        if engine.settings.other_models and new and not self.job.outstanding:
            error = sum(fit.error for fit in engine.other_fits.values())
            now, troubles = engine.book.now, self._state.monitored.troubles
            due = engine.other_fits and self._schedule.due(now, error, troubles)
            self.job.send(jobs.ROUND.encode(engine.other_models_round(now if due else None)))
            self._asked = engine.updates
        return bool(answer)
