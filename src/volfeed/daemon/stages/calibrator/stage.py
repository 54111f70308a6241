"""From `clean` to surfaces and alerts. Here each quote is counted as accepted or rejected."""

import threading
import time
from dataclasses import dataclass, field, replace

import structlog

from volfeed.calibration.document import to_document
from volfeed.calibration.engine import Calibration
from volfeed.config.settings import Settings
from volfeed.daemon.stages.calibrator import checkpoint, outputs
from volfeed.daemon.stages.calibrator.intake import Run, Tally, each_of, runs_of
from volfeed.daemon.stages.calibrator.jobs import Rounds, Searches
from volfeed.daemon.stages.calibrator.page_data import Display
from volfeed.daemon.stages.calibrator.watchdog import OverrunError, Watchdog, attempt
from volfeed.errors import FitError
from volfeed.market.book import is_snapshot
from volfeed.market.rejection_reasons import Reason
from volfeed.monitors.monitored_engine import Watch
from volfeed.monitors.open_alerts import Alert
from volfeed.store import metrics
from volfeed.store.consumer import Stage
from volfeed.store.keys import Entry, EntryId
from volfeed.store.lease import Claim
from volfeed.store.published import ANNEALINGS, TRENDS
from volfeed.store.writes import MAX_QUOTE_ENTRIES

_CHECKPOINT_SECONDS = 5.0
_WAIT_FOR_THE_REST = 1.0  # seconds that a live fit waits for the rest of a split update
_QUIET_SECONDS = 0.5  # after which a better fit is published without waiting for a quote
_MODELS_REST = 9.0  # times their last refit, so that under load they take a tenth of the time
_LONGEST_REST = 300.0  # seconds, of an underlying whose fits overrun

_log = structlog.get_logger()


@dataclass
class Worker:
    """What outlives a change of settings, a lost lease, and a Redis that comes back empty."""

    stop: threading.Event
    watchdog: Watchdog = field(default_factory=Watchdog)
    calibrators: dict[str, "_Calibrator"] = field(default_factory=dict)


def stage(settings: Settings, worker: Worker) -> Stage:
    return Stage("calibrator", "clean", lambda claim: _Calibrator(claim, settings, worker))


class _Calibrator:
    def __init__(self, claim: Claim, settings: Settings, worker: Worker) -> None:
        self._claim, self._settings, self._worker = claim, settings, worker
        self._underlying, earlier = claim.underlying, worker.calibrators.get(claim.underlying)
        state = claim.store.fields(claim.keys("state"))
        # The clock keeps it rising even where Redis has lost its last writes, or all of them.
        self._sequence: int = max(
            int(state.get("sequence", 0)),
            int(claim.store.now() * 1000),
            earlier._sequence if earlier else 0,
        )
        self._tally = Tally(claim.underlying, state)
        self._recorded = state.get("recorded") == b"1"
        self._fault = state.get("fault", b"").decode()
        self._writes, self._taken = claim.writes(), list[Entry]()
        self._changes: list[tuple[str, Alert]] = []  # of alerts, and yet to be committed
        self._saved_at, self._unsaved = time.monotonic(), 0.0
        self._fitted_at = time.monotonic()
        self._poisons = self._overruns = 0  # in a row
        self._fit_at = self._models_at = 0.0
        self._proven = self._models_due = False
        self._whole = False  # the quotes in hand are no part of a split update
        self._display = Display(claim)
        self._writes.note(stale_seconds=settings.stale_seconds)
        with attempt(claim, "resume") as hopeless:
            self._resume(None if "counted" in state else earlier, hopeless)
        worker.calibrators[self._underlying] = self

    def take(self, entries: list[Entry]) -> None:
        if self._proven:
            self._take(entries)
            return
        with attempt(self._claim, "take") as hopeless:
            if hopeless:
                _log.error("entries that kill the worker are skipped", underlying=self._underlying)
                self._taken += entries
                self._tally.lose(self._writes, entries[-1].id.serial, Reason.MALFORMED)
                self._commit(save=True)
            else:
                self._take(entries)
        self._proven = True

    def tick(self) -> None:
        now, watch = time.monotonic(), self._watch
        patience = _WAIT_FOR_THE_REST * (30 if self._recorded else 1)
        quiet = now > self._fitted_at + _QUIET_SECONDS and not self._tally.unjudged
        if 0 < self._fit_at < now or (quiet and watch.engine.provisional and self._rested()):
            self._fit(anyway=True)
        elif self._rested() and (
            (self._whole and not self._recorded)
            or (self._tally.unjudged and now > self._tally.waiting_since + patience)
        ):
            self._fit()
        if not self._tally.unjudged:
            self._tend_models()
            if now > self._fitted_at + _QUIET_SECONDS and self._model_is_newer():
                self._publish(watch.calibration())
        if self._watch_silence() and self._published:
            self._publish(self._published)
        self._display.serve(self._writes)
        self._commit()

    def close(self) -> None:
        self._display.serve(self._writes, closing=True)
        self._commit(save=self._unsaved > 0)
        self._worker.calibrators.pop(self._underlying, None)

    def _resume(self, earlier: "_Calibrator | None", hopeless: bool) -> None:
        """From Redis; or from this worker's `earlier` book, if Redis has come back empty."""
        if hopeless:
            _log.error("a book that kills the worker is dropped", underlying=self._underlying)
            self._use(checkpoint.recover(self._claim, self._settings, None))
        elif earlier:
            self._tally.heard_at, self._recorded = earlier._tally.heard_at, earlier._recorded
            self._changes = earlier._changes
            self._use(checkpoint.copy(earlier._watch, self._settings))
            if time.monotonic() > earlier._fitted_at + self._settings.stale_seconds:
                self._watch.doubt()  # another worker may have had it since
            outputs.write_open_alerts(self._writes, self._watch.ledger)
        else:
            self._use(checkpoint.recover(self._claim, self._settings, self._claim.done))
        outputs.write_alerts(self._writes, [], self._watch.ledger)
        if self._watch.engine.book.now and not self._recorded:
            self._watch_silence()
            self._fit(anyway=True)
        self._commit(save=hopeless or earlier is not None)

    def _use(self, watch: Watch) -> None:
        self._watch, self._searches = watch, Searches(self._claim, watch)
        self._rounds = Rounds(self._claim, watch)
        self._published: Calibration | None = None
        self._silent, self._quotes = False, 0

    def _take(self, entries: list[Entry]) -> None:
        """Live, all that is waiting goes into one fit. Each step of a recording gets its own."""
        update = None
        for run in runs_of(self._underlying, entries):
            if self._worker.stop.is_set():
                break
            self._apply(run)
            update = run.update
            if update and update.recorded and not update.more:
                self._fit()
        overdue = time.monotonic() > self._tally.waiting_since + _WAIT_FOR_THE_REST
        self._whole = overdue or not (update and update.more)
        if not self._recorded and self._whole and self._rested():
            self._fit()
        self._commit()

    def _rested(self) -> bool:
        return time.monotonic() >= self._fitted_at + self._settings.fit_interval_seconds

    def _apply(self, run: Run) -> None:
        (entries, update), tally = run, self._tally
        self._taken += entries
        serial = entries[-1].id.serial
        if update is None:
            tally.lose(self._writes, serial, Reason.MALFORMED)
            return
        count = len(update.batch)
        if tally.lose(self._writes, serial - count, Reason.SHED):
            self._watch.doubt()  # what was lost may have outdated any price
        tally.counted = max(tally.counted, serial)
        # In units of what the stream retains, which must reach back to the checkpoint.
        self._unsaved += count / self._settings.redis.max_stream_quotes
        self._unsaved += len(entries) / MAX_QUOTE_ENTRIES
        if update.marker == "withdraw":
            self._watch.withdraw(update.batch.sources)
            return
        self._recorded = update.recorded
        if update.marker == "begin":
            self._begin_afresh()
        elif update.marker == "end":
            self._watch.conclude(is_snapshot(self._quotes, len(self._watch.engine.book.rows)))
            self._finish_rounds()
        self._quotes += len(update.batch.records)
        try:
            with self._worker.watchdog.limit(self._settings.fit_timeout_seconds):
                reasons = self._watch.apply(update.batch)
        except Exception:
            if len(entries) == 1:
                self._pass_over(count)
            else:
                self._apply_singly(entries)
            return
        self._poisons = 0
        outputs.write_rejected(self._writes, update.batch.refused(reasons))
        if tally.hear(entries, reasons):
            self._silent = False
            if not self._recorded:
                self._watch.silence.feed_heard()

    def _apply_singly(self, entries: list[Entry]) -> None:
        """They failed together, so find the one that is to blame."""
        del self._taken[-len(entries) :]
        self._go_back(self._taken[-1].id if self._taken else self._claim.done)
        for run in each_of(self._underlying, entries):
            self._apply(run)

    def _pass_over(self, count: int) -> None:
        """Go back to the book before this entry. If that fails the next too, it is to blame."""
        _log.exception("an entry is skipped", underlying=self._underlying)
        self._writes.count(metrics.FAULTS, 1, "entry")
        self._writes.count(metrics.REJECTED, count, Reason.MALFORMED.label)
        self._poisons += 1
        before = self._taken[-2].id if len(self._taken) > 1 else self._claim.done
        self._go_back(before if self._poisons == 1 else None)
        self._commit(save=True)

    def _go_back(self, upto: EntryId | None) -> None:
        self._changes += self._watch.ledger.drain()
        self._use(checkpoint.recover(self._claim, self._settings, upto, self._watch.ledger.open))

    def _finish_rounds(self) -> None:
        """A recording ends with every model fitted to its last quotes."""
        end = self._taken.pop()  # acknowledged only after that
        self._commit()
        while True:
            if self._rounds.exchange(self._writes) and self._watch.engine.fits:
                self._publish(self._watch.calibration())
            self._commit()
            if not self._rounds.errand.wait(self._worker.stop):
                break
        self._taken.append(end)

    def _begin_afresh(self) -> None:
        watch = self._watch
        for key in list(watch.ledger.open):
            watch.ledger.resolve(key, watch.engine.book.now)
        self._changes += watch.ledger.drain()
        for key in ("latest", "book", ANNEALINGS, *TRENDS):
            self._writes.command("DEL", key)
        self._writes.command("HDEL", "state", "summary")
        self._use(checkpoint.new_watch(self._underlying, self._settings))
        self._commit(save=True)

    def _fit(self, anyway: bool = False) -> None:
        """Publish the surface first. Only a first fit, or a recording, waits for the models."""
        watch, book = self._watch, self._watch.engine.book
        if not (anyway or self._tally.unjudged or book.fresh.any() or book.fresh_structures):
            return
        if self._recorded:
            watch.silence.note_recorded_step(self._settings.stale_seconds)
        sound, refused = book.unjudged(), 0
        if time.monotonic() >= self._fit_at:
            together = self._recorded or not watch.engine.models
            if self._calibrate(together):
                verdicts = watch.engine.verdicts()
                outputs.write_rejected(self._writes, late := verdicts.late_rejections(sound))
                refused, self._models_due = len(late), not together
                self._display.note_verdicts(verdicts)
        book.settle()
        self._tally.settle(self._writes, refused)
        self._commit()
        self._tend_models()
        cause = None if self._models_due else self._searches.request(self._writes, self._recorded)
        if self._recorded and cause not in (None, "timer"):
            self._commit()
            self._searches.errand.wait(self._worker.stop)
            self._tend_models()
        self._fitted_at = time.monotonic()

    def _calibrate(self, refit_models: bool) -> bool:
        """Fit and publish. Whatever goes wrong, the quotes are consumed and the stage goes on."""
        started, limit, self._fit_at = time.perf_counter(), self._settings.fit_timeout_seconds, 0.0
        ended = self._claim.store.now() - (time.monotonic() - self._fitted_at)
        hurried = not self._recorded and self._tally.was_waiting_at(ended)
        try:
            with self._worker.watchdog.limit(limit):
                self._watch.fit_surface(hurried)
            self._writes.observe(metrics.FIT_TIME, time.perf_counter() - started, "surface")
            if refit_models:
                self._refit_models()
            calibration = self._watch.calibration()
            self._publish(calibration)
            fault, self._overruns = calibration.skipped.get("surface", ""), 0
        except FitError as error:
            fault = str(error)
        except Exception as error:
            fault = f"the fit failed: {type(error).__name__} {error}"
            if not self._fault:
                _log.exception("a fit failed", underlying=self._underlying)
            self._watch.engine.forget_fits()
            if isinstance(error, OverrunError):  # the worker's other underlyings come first
                self._overruns += 1
                self._fit_at = time.monotonic() + min(limit * 3**self._overruns, _LONGEST_REST)
            if self._published:
                self._publish(
                    replace(self._published, status="degraded", skipped={"surface": fault})
                )
        if fault and not self._fault:
            _log.warning("there is no new surface", underlying=self._underlying, cause=fault)
        self._writes.count(metrics.FAULTS, bool(fault), "fit")
        self._writes.note(fault=fault)
        if fault and self._published is None:
            self._writes.note(fitted_at=0)  # the surface from before a restart is stale at once
        if fault and (verdicts := self._watch.engine.verdicts_of_failure()):
            self._display.note_verdicts(verdicts)
        self._fault = fault
        return not fault

    def _tend_models(self) -> None:
        """Call it only while the book is the one that was last fitted."""
        if self._models_due and time.monotonic() >= self._models_at:
            self._refit_models()
        self._rounds.exchange(self._writes)
        with self._worker.watchdog.limit(self._settings.fit_timeout_seconds):
            outcome = self._searches.collect(self._writes)
        if outcome:
            self._display.note_annealing(self._writes, self._watch.engine.book.now, outcome)
        if outcome == "adopted" and self._recorded:
            self._publish(self._watch.calibration())

    def _refit_models(self) -> None:
        """A model that fails or hangs is left out, and the surface goes on without it."""
        started, engine, self._models_due = time.monotonic(), self._watch.engine, False
        if started < self._models_at and not engine.models:
            return
        try:
            with self._worker.watchdog.limit(self._settings.fit_timeout_seconds):
                self._watch.refit_models()
        except Exception as error:
            _log.exception("a model failed", underlying=self._underlying)
            engine.drop_heston(f"its fit failed: {type(error).__name__} {error}")
            self._writes.count(metrics.FAULTS, 1, "fit")
            self._models_at = time.monotonic() + _LONGEST_REST / 5
            return
        spent = time.monotonic() - started
        if engine.models:
            self._models_at = started + min(spent * (1 + _MODELS_REST), 1.0)
            self._writes.observe(metrics.FIT_TIME, spent, "heston")
        outputs.write_drift(self._writes, self._watch)

    def _model_is_newer(self) -> bool:
        engine, published = self._watch.engine, self._published
        models = engine.models | engine.side_fits
        return bool(published and not self._fault and published.models != models)

    def _watch_silence(self) -> bool:
        """Return whether the feed has just fallen silent."""
        if self._recorded or not (self._tally.heard_at and self._watch.engine.book.now):
            return False
        silence, most = self._claim.store.now() - self._tally.heard_at, self._settings.stale_seconds
        if silence > most:
            self._watch.silence.feed_silent(silence, most)
        was, self._silent = self._silent, silence > most
        return self._silent and not was

    def _publish(self, calibration: Calibration) -> None:
        if self._silent:
            calibration = replace(calibration, status="stale")
        if self._published is None:
            expiries = sum(piece.basis != "heston" for piece in calibration.slices)
            _log.info("publishing", underlying=self._underlying, expiries=expiries)
        self._sequence += 1
        document = to_document(calibration, self._sequence, time.time_ns())
        most = self._settings.redis.max_stream_surfaces
        text, error = outputs.write_surface(self._writes, document, most)
        self._display.note_surface(self._writes, calibration.now, document, text, error)
        self._published, now = calibration, self._claim.store.now()
        for arrived, count in self._tally.arrivals:
            self._writes.observe(metrics.LATENCY, max(now - arrived, 0.0), times=count)
        if not self._fit_at:
            self._writes.note(fitted_at=self._tally.heard_at)

    def _commit(self, save: bool = False) -> None:
        writes, taken, watch = self._writes, self._taken, self._watch
        self._changes += watch.ledger.drain()
        if changes := self._changes:
            outputs.write_alerts(writes, changes, watch.ledger)
        overdue = self._unsaved and time.monotonic() > self._saved_at + _CHECKPOINT_SECONDS
        # A drift alert must be stored with the detectors that hold it open.
        drifted = any(alert["type"] == "drift" for _, alert in changes)
        if save or overdue or drifted or self._unsaved > 0.25:
            at: EntryId = taken[-1].id if taken else self._claim.done
            outputs.write_checkpoint(writes, checkpoint.save(watch, at), at, self._settings)
            self._saved_at, self._unsaved = time.monotonic(), 0.0
        if writes or taken:
            self._tally.write(writes)
            writes.note(recorded=int(self._recorded))
            self._claim.commit(writes, taken)
        self._writes, self._taken, self._changes = self._claim.writes(), [], []
        outputs.log_alerts(changes)
