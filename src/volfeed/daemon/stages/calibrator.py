"""From `clean` to surfaces and alerts. Here each quote is counted as accepted or rejected."""

import threading
import time
from dataclasses import replace

import numpy as np
import structlog

from volfeed.calibration.document import to_document
from volfeed.calibration.engine import Calibration
from volfeed.calibration.monitors.watch import Watch
from volfeed.config.settings import Settings
from volfeed.daemon import checkpoint, metrics, outputs
from volfeed.daemon.claim import Claim
from volfeed.daemon.entries import Update, count_of, unpack
from volfeed.daemon.keys import Entry
from volfeed.daemon.searches import Searches
from volfeed.daemon.stage import Stage
from volfeed.daemon.stages.modeller import Rounds
from volfeed.daemon.writes import MAX_QUOTE_ENTRIES
from volfeed.errors import FitError, InputError
from volfeed.market.book import is_snapshot
from volfeed.market.reasons import Reason

_CHECKPOINT_SECONDS = 5.0
_WAIT_FOR_THE_REST = 1.0  # seconds that a live fit waits for the rest of a split update
_QUIET_SECONDS = 0.5  # after which a model's new fit is published without waiting for a quote

_log = structlog.get_logger()


def stage(settings: Settings, stop: threading.Event) -> Stage:
    sequences: dict[str, int] = {}  # outlives a Redis that comes back empty
    return Stage("calibrator", "clean", lambda claim: _Calibrator(claim, settings, stop, sequences))


class _Calibrator:
    def __init__(
        self, claim: Claim, settings: Settings, stop: threading.Event, sequences: dict[str, int]
    ) -> None:
        self._claim, self._settings, self._stop = claim, settings, stop
        self._underlying, self._sequences = claim.underlying, sequences
        state = claim.store.fields(claim.keys("state"))
        stored = int(state.get("sequence", 0))
        sequences[self._underlying] = max(stored, sequences.get(self._underlying, 0))
        self._counted = int(state.get("counted", 0))  # the serial of the last quote seen
        self._unjudged = int(state.get("unjudged", 0))  # in the book, and yet to meet a fit
        self._heard_at = float(state.get("heard_at", 0))  # when the last sound quote arrived
        self._recorded = state.get("recorded") == b"1"
        self._fault = state.get("fault", b"").decode()
        self._writes, self._taken = claim.writes(), list[Entry]()
        self._arrivals: list[tuple[float, int]] = []
        self._saved_at, self._unsaved = time.monotonic(), 0.0
        self._fitted_at = self._waiting_since = time.monotonic()
        self._use(checkpoint.recover(claim, settings))
        outputs.write_alerts(self._writes, [], self._watch.ledger)

    def take(self, entries: list[Entry]) -> None:
        """Live, all that is waiting goes into one fit. Each step of a recording gets its own."""
        update = None
        for entry in entries:
            if self._stop.is_set():
                break
            update = self._apply(entry)
            if update and update.recorded and not update.more:
                self._fit()
        overdue = time.monotonic() > self._waiting_since + _WAIT_FOR_THE_REST
        if not self._recorded and (overdue or not (update and update.more)):
            self._fit()
        self._commit()

    def tick(self) -> None:
        now, watch = time.monotonic(), self._watch
        patience = _WAIT_FOR_THE_REST * (30 if self._recorded else 1)
        if self._unjudged and now > self._waiting_since + patience:
            self._fit()
        if not self._unjudged:
            quiet = now > self._fitted_at + _QUIET_SECONDS
            self._rounds.exchange(self._writes)
            if self._searches.collect(self._writes) or (quiet and self._model_is_newer()):
                self._publish(watch.calibration())
        if self._heard_at and watch.engine.book.now and not self._recorded:
            silence = self._claim.store.now() - self._heard_at
            if silence > self._settings.stale_seconds:
                watch.silence.feed_silent(silence, self._settings.stale_seconds)
                self._mark_stale()
        self._commit()

    def close(self) -> None:
        self._commit(save=self._unsaved > 0)

    def _use(self, watch: Watch) -> None:
        self._watch, self._searches = watch, Searches(self._claim, watch)
        self._rounds = Rounds(self._claim, watch)
        self._published: Calibration | None = None
        self._silent, self._quotes = False, 0

    def _apply(self, entry: Entry) -> Update | None:
        self._taken.append(entry)
        try:
            update = unpack(self._underlying, entry.fields)
        except InputError:
            update = None
        count = count_of(entry.fields) if update else 0
        if (lost := entry.id.serial - count - self._counted) > 0:
            _log.warning("quotes were shed", underlying=self._underlying, count=lost)
            self._writes.count(metrics.REJECTED, lost, Reason.SHED.label)
        self._counted = max(self._counted, entry.id.serial)
        # In units of what the stream retains, which must reach back to the checkpoint.
        self._unsaved += count / self._settings.redis.max_stream_quotes + 1 / MAX_QUOTE_ENTRIES
        if update is None:
            return None
        if update.marker == "withdraw":
            self._watch.withdraw(update.batch.sources)
            return update
        self._recorded = update.recorded
        if update.marker == "begin":
            self._begin_afresh()
        elif update.marker == "end":
            self._watch.conclude(is_snapshot(self._quotes, len(self._watch.engine.book.rows)))
            self._finish_rounds()
        self._quotes += len(update.batch.records)
        reasons = self._watch.apply(update.batch)
        outputs.write_rejected(self._writes, update.batch.refused(reasons))
        if sound := int(np.count_nonzero(reasons == Reason.NONE)):
            self._waiting_since = self._waiting_since if self._unjudged else time.monotonic()
            self._unjudged += sound
            self._heard_at, self._silent = entry.id.milliseconds / 1000, False
            self._arrivals.append((self._heard_at, sound))
        return update

    def _finish_rounds(self) -> None:
        """A recording ends with every model fitted to its last quotes."""
        end = self._taken.pop()  # acknowledged only after that
        self._commit()
        while True:
            if self._rounds.exchange(self._writes) and self._watch.engine.fits:
                self._publish(self._watch.calibration())
            self._commit()
            if not self._rounds.wait(self._stop):
                break
        self._taken.append(end)

    def _begin_afresh(self) -> None:
        watch = self._watch
        for key in list(watch.ledger.open):
            watch.ledger.resolve(key, watch.engine.book.now)
        outputs.write_alerts(self._writes, watch.ledger.drain(), watch.ledger)
        self._writes.command("DEL", "latest")
        self._writes.command("HDEL", "state", "summary")
        self._use(checkpoint.new_watch(self._underlying, self._settings))
        self._commit(save=True)

    def _fit(self) -> None:
        """Publish the surface first. Only a first fit, or a recording, waits for the models."""
        watch, engine = self._watch, self._watch.engine
        sound = engine.book.unjudged()
        if not (self._unjudged or engine.book.fresh.any() or engine.book.fresh_structures):
            return
        if self._recorded:
            watch.silence.note_recorded_step(self._settings.stale_seconds)
        elif self._unjudged:
            watch.silence.feed_heard()
        together = self._recorded or not engine.models
        refused = 0
        if self._calibrate(together):
            late = engine.verdicts().late_rejections(sound)
            outputs.write_rejected(self._writes, late)
            refused = len(late)
        self._writes.count(metrics.ACCEPTED, self._unjudged - refused)
        self._unjudged, self._arrivals = 0, []
        self._commit()
        if not (together or self._fault):
            self._refit_models()
        outputs.write_drift(self._writes, watch)
        self._rounds.exchange(self._writes)
        if self._searches.collect(self._writes) and self._recorded:
            self._publish(watch.calibration())
        cause = self._searches.request(self._writes)
        if self._recorded and cause not in (None, "timer"):
            self._commit()
            self._searches.wait(self._stop)
            if self._searches.collect(self._writes):
                self._publish(watch.calibration())
        self._fitted_at = time.monotonic()

    def _calibrate(self, refit_models: bool) -> bool:
        """Fit and publish. Whatever goes wrong, the quotes are consumed and the stage goes on."""
        started = time.perf_counter()
        try:
            self._watch.fit_surface()
            self._writes.observe(metrics.FIT_TIME, time.perf_counter() - started, "surface")
            if refit_models:
                self._refit_models()
            calibration = self._watch.calibration()
            self._publish(calibration)
            fault = calibration.skipped.get("surface", "")
        except FitError as error:
            fault = str(error)
        except Exception as error:
            fault = f"the fit failed: {type(error).__name__}"
            if fault != self._fault:
                _log.exception("a fit failed", underlying=self._underlying)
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
        self._fault = fault
        return not fault

    def _refit_models(self) -> None:
        started = time.perf_counter()
        self._watch.refit_models()
        if self._watch.engine.models:
            self._writes.observe(metrics.FIT_TIME, time.perf_counter() - started, "heston")

    def _model_is_newer(self) -> bool:
        engine, published = self._watch.engine, self._published
        models = engine.models | engine.side_fits
        return bool(published and not self._fault and published.models != models)

    def _mark_stale(self) -> None:
        if not self._silent:
            self._silent = True
            if self._published:
                self._publish(self._published)

    def _publish(self, calibration: Calibration) -> None:
        if self._silent:
            calibration = replace(calibration, status="stale")
        if self._published is None:
            expiries = sum(piece.basis != "heston" for piece in calibration.slices)
            _log.info("publishing", underlying=self._underlying, expiries=expiries)
        self._sequences[self._underlying] += 1
        document = to_document(calibration, self._sequences[self._underlying], time.time_ns())
        outputs.write_surface(self._writes, document, self._settings.redis.max_stream_surfaces)
        self._published, now = calibration, self._claim.store.now()
        for arrived, count in self._arrivals:
            self._writes.observe(metrics.LATENCY, max(now - arrived, 0.0), times=count)
        self._writes.note(fitted_at=self._heard_at)

    def _commit(self, save: bool = False) -> None:
        writes, taken, watch = self._writes, self._taken, self._watch
        if changes := watch.ledger.drain():
            outputs.write_alerts(writes, changes, watch.ledger)
        overdue = self._unsaved and time.monotonic() > self._saved_at + _CHECKPOINT_SECONDS
        # A drift alert must be stored with the detectors that hold it open.
        drifted = any(alert["type"] == "drift" for _, alert in changes)
        if save or overdue or drifted or self._unsaved > 0.25:
            at = taken[-1].id if taken else self._claim.done
            outputs.write_checkpoint(writes, checkpoint.save(watch, at))
            self._saved_at, self._unsaved = time.monotonic(), 0.0
        if writes or taken:
            writes.note(
                counted=self._counted,
                unjudged=self._unjudged,
                heard_at=self._heard_at,
                recorded=int(self._recorded),
            )
            self._claim.commit(writes, taken)
        self._writes, self._taken = self._claim.writes(), []
        outputs.log_alerts(changes)
