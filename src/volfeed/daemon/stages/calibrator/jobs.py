"""Work that the calibrator sends to other processes: annealing, and the models beside Heston."""

import json
import threading
import time
from typing import Any

import structlog
from pydantic_core import to_json

from volfeed.calibration.document import model_fit
from volfeed.calibration.parametric.annealing import Contest
from volfeed.calibration.parametric.annealing_schedule import Cause, Schedule
from volfeed.calibration.parametric.heston_fit import vector
from volfeed.calibration.parametric.other_models import Round
from volfeed.errors import FitError
from volfeed.monitors.monitored_engine import Watch
from volfeed.store import metrics
from volfeed.store.lease import Claim
from volfeed.store.writes import Writes

_log = structlog.get_logger()


class Errand:
    """One request at a time on a stream, answered in a key. After `patience` seconds it is lost."""

    def __init__(self, claim: Claim, stage: str, stream: str, key: str, patience: float) -> None:
        self._store, self._stage, self._stream = claim.store, stage, stream
        self._name, self._key, self._patience = key, claim.keys(key), patience
        self._lost_at = 0.0

    @property
    def outstanding(self) -> bool:
        return time.monotonic() < self._lost_at

    def send(self, writes: Writes, request: object) -> None:
        writes.command("DEL", self._name)
        writes.append(self._stream, {b"json": to_json(request)}, 1)
        self._lost_at = time.monotonic() + self._patience

    def answer(self) -> Any:
        """None until it has come."""
        if not (self.outstanding and (text := self._store.client.get(self._key))):
            return None
        self._lost_at = 0.0
        return json.loads(text)

    def wait(self, stop: threading.Event) -> bool:
        """For a recording, in which event time stands still. Return whether it has come."""
        while self.outstanding and self._store.workers(self._stage):
            if self._store.client.exists(self._key):
                return True
            if stop.wait(0.01):
                break
        return False


class Searches:
    """Asking for a global search, and judging what comes back."""

    def __init__(self, claim: Claim, watch: Watch) -> None:
        self.errand, self._watch = Errand(claim, "annealer", "searches", "candidate", 120), watch
        self._schedule = Schedule(watch.engine.settings.annealing)

    def request(self, writes: Writes, awaited: bool) -> Cause | None:
        """Ask for a search if one is due, and say why."""
        engine = self._watch.engine
        fit = engine.models.get("heston")
        if fit is None or not engine.fits or self.errand.outstanding:
            return None
        cause = self._schedule.due(engine.book.now, fit.error, self._watch.troubles)
        if cause:
            request = {
                "thinned": engine.heston_problem(thinned=True).to_json(),
                "whole": engine.heston_problem().to_json(),
                "incumbent": fit,
                "seed": engine.book.now,
                "awaited": awaited,
            }
            self.errand.send(writes, request)
        return cause

    def collect(self, writes: Writes) -> str | None:
        """Judge the candidate, if one has come, and say what became of it."""
        if (answer := self.errand.answer()) is None:
            return None
        try:
            contest = self._judge(Contest(model_fit(answer[0]), *answer[1:])) if answer else None
        except FitError:
            contest = None
        outcome = "failed" if contest is None else "adopted" if contest.adopted else "discarded"
        writes.count(metrics.ANNEALINGS, 1, outcome)
        if contest and contest.adopted:
            _log.info(
                "annealing improved the fit",
                underlying=self._watch.engine.underlying,
                error_before=contest.incumbent_error,
                error_after=contest.candidate.error,
            )
        return outcome

    def _judge(self, earlier: Contest) -> Contest:
        """A contest delays the next surface, so only a winner on the earlier book gets one."""
        if earlier.adopted:
            return self._watch.consider(vector(earlier.candidate))
        self._watch.note_contest(earlier)
        return earlier


class Rounds:
    """One round of the other models at a time, always on the newest quotes."""

    def __init__(self, claim: Claim, watch: Watch) -> None:
        self.errand, self._watch = Errand(claim, "modeller", "rounds", "side_fits", 300), watch
        self._schedule = Schedule(watch.engine.settings.annealing)
        self._asked: object = None

    def exchange(self, writes: Writes) -> bool:
        """Take in a finished round and ask for the next. Return whether one was taken in."""
        engine = self._watch.engine
        if outcome := self.errand.answer():
            fits, engine.side_faults = outcome
            engine.side_fits = {name: model_fit(fit) for name, fit in fits.items()}
        new = engine.fits and engine.fits is not self._asked
        if engine.settings.side_models and new and not self.errand.outstanding:
            error = sum(fit.error for fit in engine.side_fits.values())
            now, troubles = engine.book.now, self._watch.troubles
            due = engine.side_fits and self._schedule.due(now, error, troubles)
            self.errand.send(writes, Round.of(engine, now if due else None).to_json())
            self._asked = engine.fits
        return bool(outcome)
