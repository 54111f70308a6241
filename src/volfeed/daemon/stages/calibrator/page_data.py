"""What the calibrator stores for people to look at: the day's trend, and the book on request."""

import time
from collections.abc import Mapping
from typing import Any

from pydantic_core import to_json

from volfeed.calibration.rejections import Verdicts
from volfeed.market.instants import SECOND, to_iso
from volfeed.market.key_figures import headline
from volfeed.store.book_snapshot import WANTED, JudgedBook, write_book
from volfeed.store.lease import Claim
from volfeed.store.published import ANNEALINGS, TRENDS
from volfeed.store.writes import Writes

_LOOK_SECONDS = 0.25
_QUIET_SECONDS = 5.0  # after which the book is stored unasked, as at a close
_MOST_ANNEALINGS = 1500


class Display:
    def __init__(self, claim: Claim) -> None:
        self._claim = claim
        self._periods = dict.fromkeys(TRENDS, -1)
        self._unstored: Verdicts | None = None
        self._document = b""
        self._changed_at = self._look_at = 0.0

    def note_surface(
        self, writes: Writes, now: int, document: Mapping[str, Any], text: bytes, error: float
    ) -> None:
        self._document = text
        for stream, (seconds, most) in TRENDS.items():
            if (period := now // (seconds * SECOND)) != self._periods[stream]:
                self._periods[stream] = period
                point = {"time": document["as_of"], "surface.error": error} | headline(document)
                writes.append(stream, {b"json": to_json(point, inf_nan_mode="null")}, most)

    def note_annealing(self, writes: Writes, now: int, outcome: str) -> None:
        text = to_json({"time": to_iso(now), "outcome": outcome})
        writes.append(ANNEALINGS, {b"json": text}, _MOST_ANNEALINGS)

    def note_verdicts(self, verdicts: Verdicts) -> None:
        self._unstored, self._changed_at = verdicts, time.monotonic()

    def serve(self, writes: Writes, closing: bool = False) -> None:
        now, claim = time.monotonic(), self._claim
        if now < self._look_at and not closing:
            return
        wanted = claim.store.client.hexists(claim.keys("state"), WANTED)
        if wanted:
            writes.command("HDEL", "state", WANTED)
        if self._unstored and (wanted or closing or now > self._changed_at + _QUIET_SECONDS):
            verdicts, self._unstored = self._unstored, None
            book = JudgedBook(verdicts.judged_book(), verdicts.model_prices(), self._document)
            write_book(writes, book)
        # However many ask, this takes at most a twentieth of the calibrator's time.
        self._look_at = now + max(_LOOK_SECONDS, min(20 * (time.monotonic() - now), 1.5))
