"""What an adapter is handed, and how it fails."""

from collections.abc import Awaitable, Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, Literal, Protocol

from volfeed.errors import VolfeedError

if TYPE_CHECKING:
    from volfeed.market.quotes import Parsed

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


Step = Literal["connect", "log in", "list", "subscribe"]


class VenueFeed(Feed):
    """What a built-in adapter tells beside its quotes, so that a first contact can be examined.

    By default it is ignored: the calibrator watches the quotes' own times, and only
    `volfeed doctor` keeps frames.
    """

    def put_parsed(self, parsed: "Parsed") -> None:
        """Take quotes that are packed already, from a feed too fast for one record at a time."""

    def begin(self, step: Step, seconds: float = 0.0) -> None:
        """A step starts. It may take these seconds, in which no quote is due."""

    def passed(self, step: Step, detail: str = "") -> None:
        """A step has succeeded."""

    def clock(self, instant: int) -> None:
        """What the venue's clock reads, or read a moment ago."""

    def capture(self, channel: str, frame: bytes) -> None:
        """A frame as it came, with no login in it. `channel` tells its `Parser` what it is."""


Adapter = Callable[[VenueFeed], Awaitable[None]]
# It takes a captured channel and frame, and puts what they say into the feed that it was made with.
Parser = Callable[[str, bytes], object]


class FeedError(VolfeedError):
    """The connection is no use. The next one should wait at least `pause` seconds."""

    def __init__(self, cause: str, pause: float = 0.0) -> None:
        super().__init__(cause)
        self.pause = pause


class RefusedError(FeedError):
    """A request has failed, and what streams already goes on."""


@contextmanager
def refusing(feed: Feed, what: str) -> Iterator[None]:
    """Count what the block cannot read as malformed, and go on after the block."""
    try:
        yield
    except UNREADABLE as error:
        feed.refuse(f"{what} is not understood: {error!r}")
