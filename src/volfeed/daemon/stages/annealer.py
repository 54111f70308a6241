"""From `searches` to `candidate`: Heston's global search, away from the calibrator."""

import json
import time
from collections.abc import Sequence

import structlog
from pydantic_core import to_json

from volfeed.calibration.parametric import annealing
from volfeed.calibration.parametric.heston_fit import ModelFit
from volfeed.calibration.parametric.heston_objective import HestonProblem
from volfeed.config.settings import Settings
from volfeed.errors import FitError
from volfeed.store import metrics
from volfeed.store.consumer import Stage
from volfeed.store.keys import Entry
from volfeed.store.lease import Claim

_SPELL_SECONDS, _REST = 0.002, 3.0  # of work, and the times that it then rests
_QUEUED_SECONDS = 1.0

_log = structlog.get_logger()


def stage(settings: Settings) -> Stage:
    return Stage("annealer", "searches", lambda claim: _Annealer(claim, settings))


class _Annealer:
    def __init__(self, claim: Claim, settings: Settings) -> None:
        self._claim, self._settings = claim, settings.calibration(claim.underlying)
        self._hurried, self._rested_at = False, 0.0

    def take(self, entries: list[Entry]) -> None:
        """Only the newest request is worth answering."""
        writes, started = self._claim.writes(), time.perf_counter()
        try:
            answer: Sequence[object] = self._search(entries[-1])
            writes.observe(metrics.ANNEALING_TIME, time.perf_counter() - started)
        except (FitError, KeyError, TypeError, ValueError) as error:
            _log.warning("annealing failed", underlying=self._claim.underlying, cause=str(error))
            answer = []
        writes.command("SET", "candidate", to_json(answer))
        self._claim.commit(writes, entries)

    def tick(self) -> None:
        """The calibrator keeps the schedule."""

    def close(self) -> None:
        """The annealer keeps no state."""

    def _search(self, entry: Entry) -> annealing.Contest:
        request = json.loads(entry.fields[b"json"])
        queued = self._claim.store.now() - entry.id.milliseconds / 1000 > _QUEUED_SECONDS
        self._hurried, self._rested_at = request["awaited"] or queued, time.thread_time()
        thinned, whole = (HestonProblem.from_json(request[name]) for name in ("thinned", "whole"))
        rules = self._settings.heston, self._settings.annealing
        found = annealing.search(thinned, *rules, request["seed"], self._rest)
        return annealing.contest(whole, ModelFit(**request["incumbent"]), found, *rules)

    def _rest(self) -> None:
        """Low priority is not enough: while no core is idle, Redis wakes on the calibrator's."""
        worked = time.thread_time() - self._rested_at
        if worked > _SPELL_SECONDS and not self._hurried:
            time.sleep(_REST * worked)
            self._rested_at = time.thread_time()
