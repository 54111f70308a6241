"""When a global search is due: at a cold start, on a timer, on a jump in the error, on an alert."""

import math
from typing import Literal

from volfeed.config.calibration import AnnealingSettings
from volfeed.market.instants import SECOND

Cause = Literal["start", "alert", "error", "timer"]

_SLIGHT = 1e-3  # a rise in the error that is no jump, however small the error was


class Schedule:
    def __init__(self, settings: AnnealingSettings) -> None:
        self._settings = settings
        self._searched: int | None = None
        self._least_error = math.inf
        self._answered: frozenset[str] = frozenset()

    def due(self, now: int, error: float, troubles: frozenset[str]) -> Cause | None:
        """`troubles` are the ids of open drift alerts. A cause that is returned counts as met."""
        cause = self._cause(now, error, troubles) if self._settings.enabled else None
        self._least_error = error if cause else min(self._least_error, error)
        if cause:
            self._searched, self._answered = now, troubles
        return cause

    def _cause(self, now: int, error: float, troubles: frozenset[str]) -> Cause | None:
        if self._searched is None:
            return "start"
        settings, seconds = self._settings, (now - self._searched) / SECOND
        if seconds >= settings.min_interval_seconds:
            if troubles - self._answered:
                return "alert"
            if error > max(settings.error_jump * self._least_error, self._least_error + _SLIGHT):
                return "error"
        return "timer" if seconds >= settings.interval_seconds else None
