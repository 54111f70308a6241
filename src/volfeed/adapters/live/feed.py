"""What an adapter is handed, and how it fails."""

from collections.abc import Awaitable, Callable, Mapping
from typing import Any, Protocol

from volfeed.errors import VolfeedError

# What reading a message of the wrong shape, or one nested too deeply, raises.
UNREADABLE = (ValueError, LookupError, TypeError, AttributeError, ArithmeticError, RecursionError)


class Feed(Protocol):
    """Where an adapter puts what it hears. No call waits."""

    def put(self, record: Mapping[str, Any]) -> None:
        """Take one quote record. Its time defaults to now, and its source to the adapter's name."""

    def refuse(self, cause: str) -> None:
        """Count and log a message that could not be used."""

    def report(self, what: str, problem: str | None) -> None:
        """Note a standing problem, such as a refused subscription, or with None that it is over."""

    def withdraw(self) -> None:
        """All quotes so far are no longer live."""

    def rest(self, seconds: float) -> None:
        """No quote is due for this long."""


Adapter = Callable[[Feed], Awaitable[None]]


class FeedError(VolfeedError):
    """The connection is no use. The next one should wait at least `pause` seconds."""

    def __init__(self, cause: str, pause: float = 0.0) -> None:
        super().__init__(cause)
        self.pause = pause
