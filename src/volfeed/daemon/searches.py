"""The calibrator's side of annealing: asking for a search, and judging what comes back."""

import json
import threading
import time

import numpy as np
import structlog

from volfeed.calibration.monitors.watch import Watch
from volfeed.calibration.schedule import Cause, Schedule
from volfeed.daemon import metrics
from volfeed.daemon.claim import Claim
from volfeed.daemon.writes import Writes
from volfeed.errors import FitError

_PATIENCE = 120.0  # seconds, after which a search counts as lost

_log = structlog.get_logger()


class Searches:
    def __init__(self, claim: Claim, watch: Watch) -> None:
        self._claim, self._watch = claim, watch
        self._schedule = Schedule(watch.engine.settings.annealing)
        self._lost_at = 0.0

    @property
    def outstanding(self) -> bool:
        return time.monotonic() < self._lost_at

    def request(self, writes: Writes) -> Cause | None:
        """Ask for a search if one is due, and say why."""
        engine = self._watch.engine
        fit = engine.models.get("heston")
        if fit is None or not engine.fits or self.outstanding:
            return None
        cause = self._schedule.due(engine.book.now, fit.error, self._watch.troubles)
        if cause:
            problem = engine.heston_problem(thinned=True).to_json()
            request = json.dumps({"problem": problem, "seed": engine.book.now})
            writes.command("DEL", "candidate")
            writes.append("searches", {b"json": request.encode()}, 1)
            self._lost_at = time.monotonic() + _PATIENCE
        return cause

    def wait(self, stop: threading.Event) -> None:
        """For a recording, in which event time stands still while we wait."""
        store, key = self._claim.store, self._claim.keys("candidate")
        while self.outstanding and not store.client.exists(key) and store.workers("annealer"):
            if stop.wait(0.01):
                return

    def collect(self, writes: Writes) -> bool:
        """Judge the candidate, if one has come. Return whether it was adopted."""
        text = self.outstanding and self._claim.store.client.get(self._claim.keys("candidate"))
        if not text:
            return False
        self._lost_at = 0.0
        writes.command("DEL", "candidate")
        try:
            if not (params := json.loads(text)):
                raise FitError("the search found nothing")
            contest = self._watch.consider(np.array(params, float))
        except FitError:
            writes.count(metrics.ANNEALINGS, 1, "failed")
            return False
        writes.count(metrics.ANNEALINGS, 1, "adopted" if contest.adopted else "discarded")
        if contest.adopted:
            _log.info(
                "annealing improved the fit",
                underlying=self._claim.underlying,
                error_before=contest.incumbent_error,
                error_after=contest.candidate.error,
            )
        return contest.adopted
