"""What each monitor's work runs under, so that the daemon can go on without one that fails."""

from collections.abc import Callable
from contextlib import AbstractContextManager

Guard = Callable[[str], AbstractContextManager[object]]  # it is told the monitor's name
