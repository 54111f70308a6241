"""Errors of volfeed's own: each is counted, and the last is kept for a replay to report."""

import math
import time

import structlog

from volfeed.store import metrics
from volfeed.store.writes import Writes

_LOG_SECONDS = 60.0  # between the tracebacks of one part that keeps failing

_log = structlog.get_logger()


class Failures:
    def __init__(self) -> None:
        self._logged_at: dict[tuple[str, str], float] = {}

    def note(self, writes: Writes, part: str, error: BaseException | str) -> None:
        """`part` is what failed, such as "the checkpoint"."""
        name, now = writes.underlying, time.monotonic()
        raised = None if isinstance(error, str) else error
        cause = f"{type(raised).__name__} {raised}" if raised else error
        if now > self._logged_at.get((name, part), -math.inf) + _LOG_SECONDS:
            self._logged_at[name, part] = now
            _log.error("internal error", underlying=name, part=part, cause=cause, exc_info=raised)
        writes.count(metrics.FAULTS, 1, "internal")
        writes.note(failure=f"{part} failed: {cause}"[:300].encode(errors="replace"))
