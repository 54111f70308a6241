"""What keeps one underlying's arithmetic from hanging the worker."""

import signal
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

from numba.core.compiler_lock import global_compiler_lock

_FATAL = 12  # times the limit, by the wall clock


class OverrunError(Exception):
    """The arithmetic has used up its processor time."""


class Watchdog:
    """Python code is interrupted. Compiled code cannot be, so in the end the process is killed."""

    def __init__(self) -> None:
        self._armed, self._seconds = False, 0.0

    def arm(self) -> None:
        """In a process whose main thread does the work, and whose timers are ours."""
        signal.signal(signal.SIGPROF, self._interrupt)
        self._armed = True

    @contextmanager
    def limit(self, seconds: float) -> Iterator[None]:
        self._set(seconds)
        try:
            yield
        finally:
            self._set(0.0)

    def _set(self, seconds: float) -> None:
        if self._armed:
            self._seconds = seconds
            signal.setitimer(signal.ITIMER_PROF, seconds, seconds)
            signal.setitimer(signal.ITIMER_REAL, seconds and max(_FATAL * seconds, 30))

    def _interrupt(self, _: int, __: FrameType | None) -> None:
        if global_compiler_lock.is_locked():  # a kernel's first use, which is no hang
            self._set(self._seconds)
        elif self._seconds:
            raise OverrunError(f"it took over {self._seconds:g} s")
