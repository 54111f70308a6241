"""From `clean` to surfaces and alerts: take quotes in, fit, publish, and commit it all at once.

Each part keeps its own state. This file only says in which order they work.
"""

import threading
import time
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass, field
from functools import partial

from volfeed.config.settings import Settings
from volfeed.daemon.stages.calibrator.context import Context
from volfeed.daemon.stages.calibrator.crash_loop import CrashLoop
from volfeed.daemon.stages.calibrator.engine_state import EngineState
from volfeed.daemon.stages.calibrator.feed_watch import FeedWatch
from volfeed.daemon.stages.calibrator.intake import Intake
from volfeed.daemon.stages.calibrator.model_comparison import ModelComparison
from volfeed.daemon.stages.calibrator.model_fitter import ModelFitter
from volfeed.daemon.stages.calibrator.publisher import Publisher
from volfeed.daemon.stages.calibrator.runs import Run, each_of, runs_of
from volfeed.daemon.stages.calibrator.surface_fitter import SurfaceFitter
from volfeed.daemon.stages.calibrator.upkeep import Upkeep
from volfeed.daemon.stages.calibrator.watchdog import Watchdog
from volfeed.store.consumer import Stage
from volfeed.store.keys import Entry
from volfeed.store.lease import Lease
from volfeed.store.published import Published

_PACE = 0.008  # seconds: any more surfaces would only hold up Redis and their readers
_SOON = 0.1
_FATAL = "it killed the worker three times, and is kept in dead_letters"


@dataclass
class Process:
    """What outlives a change of settings, a lost lease, and a Redis that comes back empty."""

    stop: threading.Event
    watchdog: Watchdog = field(default_factory=Watchdog)
    calibrators: dict[str, "_Calibrator"] = field(default_factory=dict)


def stage(settings: Settings, process: Process) -> Stage:
    open_ = partial(_Calibrator, settings=settings, process=process)
    return Stage("calibrator", "clean", open_, _PACE, lambda n: process.calibrators.pop(n, None))


class _Calibrator:
    def __init__(self, lease: Lease, settings: Settings, process: Process) -> None:
        earlier = process.calibrators.get(lease.underlying)
        self._process, self._crashes = process, CrashLoop(lease)
        self._context = context = Context(lease, settings, process.watchdog, process.stop)
        self._state = state = EngineState(context)
        self._feed: FeedWatch = FeedWatch(context, state, earlier._feed if earlier else None)
        self._intake = Intake(context, state, self._feed)
        last_publisher = earlier._publisher if earlier else None
        self._publisher: Publisher = Publisher(context, state, self._feed, last_publisher)
        self._models = ModelFitter(context, state, self._publisher)
        self._comparison = ModelComparison(context, state)
        self._surface = SurfaceFitter(context, state, self._publisher)
        self._upkeep = Upkeep(context, state, self._feed, self._publisher)
        with self._crashes.attempt("resume") as fatal:
            self._resume(None if "counted" in context.stored else earlier, fatal)
        process.calibrators[lease.underlying] = self

    def take(self, entries: list[Entry]) -> None:
        self._upkeep.note_entries()
        with closing(self._crashes.batches(entries)) as batches:
            for batch, fatal in batches:
                if fatal:
                    self._context.fail("an entry", _FATAL)
                    self._intake.set_aside(*batch)
                else:
                    self._take(batch)
                self._commit(save=fatal)

    def tick(self) -> float | None:
        surface, counts, recorded = self._surface, self._state.counts, self._feed.recorded
        if self._upkeep.audit():
            self._commit(save=True)
        if self._upkeep.is_being_forgotten():
            self._commit()
            return _SOON
        if surface.owes_a_fit or self._fit_is_due():
            self._fit()
        if not counts.unjudged:
            self._models.tend(recorded)
        if surface.quiet:
            self._models.publish_if_newer()
        self._publisher.follow_feed()
        self._store_page_data()
        self._commit()
        waiting = counts.unjudged or self._models.busy or not self._publisher.page.stored
        return _SOON if waiting else self._feed.seconds_until_change()

    def close(self) -> None:
        self._store_page_data(closing=True)
        self._publisher.store_latest()
        self._commit(save=self._state.unlogged > 0)
        self._process.calibrators.pop(self._context.underlying, None)

    def _resume(self, earlier: "_Calibrator | None", fatal: bool) -> None:
        """From Redis; or from this worker's `earlier` book, if Redis has come back empty."""
        context, state = self._context, self._state
        if fatal:
            context.fail("the book", _FATAL)
            state.set_book_aside()
        elif earlier:
            state.inherit(earlier._state)
            if time.monotonic() > earlier._surface.fitted_at + context.settings.stale_seconds:
                state.monitored.doubt()  # another worker may have had it since
        else:
            state.recover()
        context.writes.note(stale_seconds=context.settings.stale_seconds)
        self._feed.resume()
        restoring = Published(context.store).is_being_restored(context.underlying)
        if restoring or not self._feed.recorded:
            if state.engine.book.now:
                self._fit()
            self._publisher.take_over()
        self._commit(save=fatal or earlier is not None)

    def _take(self, entries: list[Entry]) -> None:
        """Each step of a recording gets a fit of its own."""
        for run in runs_of(self._context.underlying, entries):
            if self._context.stop.is_set():
                break
            update = run.update
            if update and update.marker == "begin":
                self._begin_recording()
            elif update and update.marker == "end":
                self._end_recording()
            elif update and self._comparison.is_due_before(update.batch):
                self._compare_models(self._models.take_round)
            if not self._intake.apply(run):
                self._retry(run)
            if update and update.recorded and not update.more and self._surface.has_new_quotes:
                self._fit()
        if self._fit_is_due():
            self._fit()

    def _retry(self, failed: Run) -> None:
        """One entry at a time, on a restored book. Only one that fails again is set aside."""
        for run in each_of(self._context.underlying, failed.entries):
            if self._intake.apply(run):
                continue
            if self._intake.book_is_to_blame(run):
                self._commit(save=True)
                self._state.set_book_aside()
                self._commit(save=True)
                self._retry(run)
            else:
                self._intake.set_aside(*run.entries)
                self._commit(save=True)

    def _fit_is_due(self) -> bool:
        return self._intake.fit_is_due and self._surface.rested and self._surface.has_new_quotes

    def _fit(self) -> None:
        context, recorded = self._context, self._feed.recorded
        if recorded:
            with context.contained("the staleness monitor"):
                self._state.monitored.staleness.note_recorded_step(context.settings.stale_seconds)
        self._surface.fit(self._models, recorded)
        self._publisher.follow_feed()
        self._commit()
        self._models.tend(recorded)
        if self._models.request_search(recorded) not in (None, "timer") and recorded:
            self._commit()
            self._models.searches.job.wait()
            self._models.tend(recorded)
        self._surface.fitted_at = time.monotonic()

    def _begin_recording(self) -> None:
        self._state.begin_afresh()
        self._publisher.clear()
        self._models.forget_jobs()
        self._comparison.begin()
        self._commit(save=True)

    def _end_recording(self) -> None:
        """It ends with every model fitted to its last quotes."""
        self._intake.end_recording()
        self._compare_models(self._models.finish_round)
        self._comparison.end()

    def _compare_models(self, take_round: Callable[[], object]) -> None:
        """Event time stands still until the modeller has caught up with the book."""
        while True:
            take_round()
            self._commit()
            if not self._models.rounds.job.wait():
                break
        if not self._models.rounds.job.outstanding:
            self._comparison.take_snapshot()

    def _store_page_data(self, closing: bool = False) -> None:
        with self._context.contained("the page's data"):
            self._publisher.page.serve(closing)

    def _commit(self, save: bool = False) -> None:
        context = self._context
        self._state.write(save, self._feed.silence)
        if context.writes or context.taken:
            self._state.counts.write()
            self._feed.write(context.writes)
            context.commit()
        self._state.committed()
