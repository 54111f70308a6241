"""From `searches` to `candidate`: Heston's global search, away from the calibrator."""

import time

import structlog

from volfeed.config.settings import Settings
from volfeed.daemon.stages.jobs import SEARCH, SEARCH_RESULT, SearchResult
from volfeed.errors import FitError, InputError
from volfeed.parametric import annealing
from volfeed.store import metrics
from volfeed.store.consumer import Handler, Stage
from volfeed.store.failures import Failures
from volfeed.store.keys import Entry
from volfeed.store.lease import Lease

_SPELL_SECONDS, _REST = 0.002, 3.0  # of work, and the times that it then rests
_QUEUED_SECONDS = 1.0

_log = structlog.get_logger()


def stage(settings: Settings) -> Stage:
    return Stage("annealer", "searches", lambda lease: _Annealer(lease, settings))


class _Annealer(Handler):
    def __init__(self, lease: Lease, settings: Settings) -> None:
        self._lease, self._settings = lease, settings.calibration(lease.underlying)
        self._urgent, self._rested_at = False, 0.0
        self._failures = Failures()

    def take(self, entries: list[Entry]) -> None:
        """Only the newest request is worth answering."""
        writes, started = self._lease.writes(), time.perf_counter()
        answer: SearchResult = ()
        try:
            answer = self._search(entries[-1])
            writes.observe(metrics.ANNEALING_TIME, time.perf_counter() - started)
        except (FitError, InputError) as error:
            _log.warning("annealing failed", underlying=self._lease.underlying, cause=str(error))
        except Exception as error:
            self._failures.note(writes, "the annealer", error)
        with writes.logged(False):
            writes.command("SET", "candidate", SEARCH_RESULT.encode(answer))
        self._lease.commit(writes, entries)

    def _search(self, entry: Entry) -> annealing.Contest:
        request = SEARCH.decode(entry.fields.get(b"json", b""))
        queued = self._lease.store.now() - entry.id.milliseconds / 1000 > _QUEUED_SECONDS
        self._urgent, self._rested_at = request.awaited or queued, time.thread_time()
        rules = self._settings.heston, self._settings.annealing
        found = annealing.search(request.thinned, *rules, request.seed, self._rest)
        return annealing.contest(request.whole, request.incumbent, found, *rules)

    def _rest(self) -> None:
        """Low priority is not enough: while no core is idle, Redis wakes on the calibrator's."""
        worked = time.thread_time() - self._rested_at
        if worked > _SPELL_SECONDS and not self._urgent:
            time.sleep(_REST * worked)
            self._rested_at = time.thread_time()
