"""From `searches` to `candidate`: Heston's global search, away from the calibrator."""

import json
import time

import structlog

from volfeed.calibration import annealing
from volfeed.calibration.heston_problem import HestonProblem
from volfeed.config.settings import Settings
from volfeed.daemon.stage import Stage
from volfeed.errors import FitError
from volfeed.store import metrics
from volfeed.store.claim import Claim
from volfeed.store.keys import Entry

_log = structlog.get_logger()


def stage(settings: Settings) -> Stage:
    return Stage("annealer", "searches", lambda claim: _Annealer(claim, settings))


class _Annealer:
    def __init__(self, claim: Claim, settings: Settings) -> None:
        self._claim, self._settings = claim, settings.calibration(claim.underlying)

    def take(self, entries: list[Entry]) -> None:
        """Only the newest request is worth answering."""
        writes, started = self._claim.writes(), time.perf_counter()
        try:
            request = json.loads(entries[-1].fields[b"json"])
            found = annealing.search(
                HestonProblem.from_json(request["problem"]),
                self._settings.heston,
                self._settings.annealing,
                request["seed"],
            ).tolist()
            writes.observe(metrics.ANNEALING_TIME, time.perf_counter() - started)
        except (FitError, KeyError, TypeError, ValueError) as error:
            _log.warning("annealing failed", underlying=self._claim.underlying, cause=str(error))
            found = []
        writes.command("SET", "candidate", json.dumps(found))
        self._claim.commit(writes, entries)

    def tick(self) -> None:
        """The calibrator keeps the schedule."""

    def close(self) -> None:
        """The annealer keeps no state."""
