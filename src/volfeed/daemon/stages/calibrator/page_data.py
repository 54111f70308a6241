"""What the calibrator stores for people to look at: the day's trend, and the book on request."""

import time
from collections.abc import Mapping
from typing import Any

from volfeed.assessment.rejections import Rejections
from volfeed.daemon.stages.calibrator.context import Context
from volfeed.market.instants import SECOND, to_iso
from volfeed.market.key_figures import key_figures
from volfeed.store.book_snapshot import CURRENT, UNPRICED_WANTED, WANTED, UnpricedBook, write_book
from volfeed.store.published import ANNEALINGS, TRENDS
from volfeed.store.serialisation import public_json

_LOOK_SECONDS = 0.25
_QUIET_SECONDS = 5.0  # after which the book is stored unasked, as at a close
_MOST_ANNEALINGS = 1500


class PageData:
    def __init__(self, context: Context) -> None:
        self._context = context
        self._periods = dict.fromkeys(TRENDS, -1)
        self._rejections: Rejections | None = None
        self.stored = True  # so that no one need ask for the book
        self._document, self._sequence = b"", 0
        self._unpriced: UnpricedBook | None = None  # each surface takes a piece of it along
        self._changed_at = self._look_at = 0.0

    def note_surface(
        self, now: int, document: Mapping[str, Any], text: bytes, error: float | None
    ) -> None:
        self._document, self._sequence = text, document["sequence"]
        self._write_piece()
        for stream, (seconds, most) in TRENDS.items():
            if (period := now // (seconds * SECOND)) != self._periods[stream]:
                self._periods[stream] = period
                point = {"time": document["as_of"], "surface.error": error} | key_figures(document)
                with self._context.writes.logged(stream == "trend"):
                    self._context.writes.append(stream, {b"json": public_json(point)}, most)

    def note_annealing(self, now: int, outcome: str) -> None:
        text = public_json({"time": to_iso(now), "outcome": outcome})
        self._context.writes.append(ANNEALINGS, {b"json": text}, _MOST_ANNEALINGS)

    def note_rejections(self, rejections: Rejections) -> None:
        self._rejections, self._changed_at = rejections, time.monotonic()
        if self.stored:
            self.outdate()

    def outdate(self) -> None:
        self.stored = False
        self._context.writes.note(**{CURRENT: 0})

    def serve(self, closing: bool = False) -> None:
        now, own = time.monotonic(), self._rejections
        lease, writes = self._context.lease, self._context.writes
        while self._unpriced:
            self._write_piece()
        if (self.stored or now < self._look_at) and not closing:
            return
        wanted, unpriced = lease.store.client.hmget(lease.keys("state"), WANTED, UNPRICED_WANTED)
        self.stored = bool(wanted or closing or now > self._changed_at + _QUIET_SECONDS)
        if self.stored:
            with writes.logged(closing):
                writes.command("HDEL", "state", WANTED, UNPRICED_WANTED)
                writes.note(**{CURRENT: 1})
                if own:
                    write_book(writes, own.judged_book(), own.model_prices(), self._document)
        elif unpriced and own:
            self._unpriced = UnpricedBook(own.judged_book(), self._document, self._sequence)
            self._write_piece()
        # However many ask, this takes at most a twentieth of the calibrator's time.
        self._look_at = now + max(_LOOK_SECONDS, min(20 * (time.monotonic() - now), 1.5))

    def _write_piece(self) -> None:
        if self._unpriced and self._unpriced.write_piece(self._context.writes):
            self._unpriced = None
