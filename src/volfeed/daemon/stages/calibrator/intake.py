"""Runs of entries into the book. What the book cannot take is kept in `dead_letters`."""

import time

from volfeed.daemon.stages.calibrator import checkpoint
from volfeed.daemon.stages.calibrator.context import Context
from volfeed.daemon.stages.calibrator.engine_state import EngineState
from volfeed.daemon.stages.calibrator.feed_watch import FeedWatch
from volfeed.daemon.stages.calibrator.runs import Run
from volfeed.market.book import is_snapshot
from volfeed.market.rejection_reasons import Reason
from volfeed.store.entries import Update, count_of
from volfeed.store.keys import Entry
from volfeed.store.writes import MAX_DEAD_LETTERS

_WAIT_FOR_THE_REST = 1.0  # seconds that a live fit waits for the rest of a split update


class Intake:
    def __init__(self, context: Context, state: EngineState, feed: FeedWatch) -> None:
        self._context, self._state, self._counts, self._feed = context, state, state.counts, feed
        self._more = False  # the last entry was part of a split update
        self._quotes = 0  # since the recording began
        self._refusals = 0  # by the book, in a row

    @property
    def fit_is_due(self) -> bool:
        """Live, all that is waiting goes into one fit, once no update is half-way through."""
        waited = time.monotonic() - self._counts.waiting_since
        if self._feed.recorded:  # whose steps are fitted as they end, unless the rest never comes
            return bool(self._counts.unjudged) and waited > 30 * _WAIT_FOR_THE_REST
        return not self._more or waited > _WAIT_FOR_THE_REST

    def apply(self, run: Run) -> bool:
        """Return whether the run is dealt with. If not, the book is as it was before."""
        context, counts, (entries, update) = self._context, self._counts, run
        serial = entries[-1].id.serial
        if update is None:
            counts.lose(serial, Reason.MALFORMED)
        else:
            before = serial - len(update.batch)
            if before > counts.counted:
                self._state.monitored.doubt()  # what was shed may have outdated any price
            if not self._into_book(entries, update):
                return False
            counts.lose(before, Reason.SHED)
            counts.counted = max(counts.counted, serial)
            self._state.note_unsaved(len(update.batch), len(entries))
        self._more = bool(update and update.more)
        context.taken += entries
        return True

    def book_is_to_blame(self, run: Run) -> bool:
        """Whether it has refused two entries in a row, of which an empty book takes the second."""
        context = self._context
        self._refusals += 1
        if self._refusals != 2 or run.update is None:
            return False
        with context.contained("the book"), context.time_limit():
            checkpoint.new_engine(context.underlying, context.settings).apply(run.update.batch)
            return True
        return False

    def set_aside(self, entry: Entry) -> None:
        context, serial = self._context, entry.id.serial
        self._counts.lose(serial - count_of(entry.fields), Reason.SHED)
        self._counts.lose(serial, Reason.INTERNAL_ERROR)
        context.writes.append("dead_letters", entry.fields, MAX_DEAD_LETTERS)
        context.taken.append(entry)
        self._state.monitored.doubt()

    def _into_book(self, entries: list[Entry], update: Update) -> bool:
        context, state, batch = self._context, self._state, update.batch
        if update.marker == "withdraw":
            state.monitored.withdraw(batch.sources)
            return True
        if not update.recorded and self._feed.is_ahead_of_clock() and not batch.reasons.all():
            context.log.warning("the clock has stepped back: the book starts afresh")
            state.begin_afresh()
        try:
            with context.time_limit():
                state.take_terms(batch)
                reasons = state.monitored.apply(batch)
        except Exception as error:
            context.fail("the book", error)
            self._state.roll_back()
            return False
        self._feed.recorded, self._refusals = update.recorded, 0
        self._quotes = 0 if update.marker else self._quotes + len(update.batch.records)
        self._counts.reject(update.batch.refused(reasons))
        if self._counts.hear(entries, reasons):
            self._feed.hear(batch, reasons, self._counts.arrivals[-1][0])
        return True

    def end_recording(self) -> None:
        self._state.monitored.conclude(is_snapshot(self._quotes, len(self._state.engine.book.rows)))
