"""What a venue declares: its limits, its listing, its requests, and what its messages mean."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Iterable, Sequence
from datetime import UTC, datetime
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar

from volfeed.adapters.live.feed import FeedError
from volfeed.config.crypto import CryptoSource

Json = Any
Number = str | float | None  # as the venue writes it; empty or zero for none
Source = TypeVar("Source", bound=CryptoSource, covariant=True)


class Limits(NamedTuple):
    per_line: int  # channels on one connection
    per_request: int
    request_seconds: float  # between two requests on a connection
    query_seconds: float  # between a listing's reply and the next query
    relist_seconds: float
    requests_an_hour: int = 100_000  # on one connection
    line_seconds: float = float("inf")  # after which a connection is replaced
    idle_seconds: float = 0.0  # for which an option's channel may have nothing to say
    full_codes: tuple[int, ...] = ()  # with which a line that has too many channels is closed


class Instrument(NamedTuple):
    name: str
    terms: dict[str, Any]  # the part of a quote record that never changes
    channel: str
    index_name: str = ""  # as an `Index` has it
    index_channel: str = ""  # unless it comes with the quotes
    coins: float | None = 1.0  # in a unit of size; None if sizes are in dollars
    premium_coins: float = 1.0  # for which the premium is quoted


class Tick(NamedTuple):
    """The whole top of an instrument's book. Times are milliseconds since the epoch."""

    name: str
    time: Number
    bid: Sequence[Number] = ()  # the price and the size
    ask: Sequence[Number] = ()
    open_interest: Number = None


class Index(NamedTuple):
    name: str
    time: Number
    price: Number


class Reply(NamedTuple):
    """To a request. With no number, it is to the one that waits."""

    number: int | str | None
    granted: Collection[str] | None = ()  # None for all that were asked for
    refusal: str = ""
    refused: Collection[str] = ()  # if it names them
    whole: bool = True  # no other reply will follow


class Relist(NamedTuple):
    """The listing has changed."""


class Renew(NamedTuple):
    """The venue is about to close this line."""


class Send(NamedTuple):
    message: Json


Event = Tick | Index | Reply | Relist | Renew | Send


class RefusedError(FeedError):
    """A request has failed, and what streams already goes on."""


class Venue(ABC, Generic[Source]):
    """None of its methods does I/O. One that meets an unknown message raises a `ValueError`."""

    limits: ClassVar[Limits]
    ping: ClassVar[str] = ""  # the frame that keeps a line open
    greeting: ClassVar[Json] = None  # the first message on each line

    def __init__(self, source: Source) -> None:
        self.source = source

    @abstractmethod
    def queries(self) -> Iterable[str]:
        """The parts of the listing: paths under `rest_url`, unless they are `call`s."""

    def call(self, number: int, query: str) -> Json:
        """The request for a query, if the listing comes over the socket."""
        return None

    @abstractmethod
    def rows(self, page: Json) -> Iterable[Json]:
        """Raise a `RefusedError` if the page is an error."""

    def next_page(self, query: str, page: Json) -> str | None:
        return None

    @abstractmethod
    def instrument(self, row: Json) -> Instrument | None:
        """None if it is not wanted, or does not trade."""

    @abstractmethod
    def notices(self) -> Iterable[str]:
        """The channels that tell of new listings and of maintenance."""

    @abstractmethod
    def request(self, number: int, action: str, channels: list[str]) -> Json:
        """The action is "subscribe" or "unsubscribe"."""

    def parts(self, message: Json) -> Iterable[Json]:
        """The rows of a message that has many, so that a bad one costs no other."""
        return (message,)

    @abstractmethod
    def events(self, part: Json) -> Iterable[Event]: ...


def option_terms(
    underlying: str, kind: str, expiry: Number, strike: Number, premium: str
) -> dict[str, Any]:
    """`kind` is any word for a call or a put."""
    return {
        "underlying": underlying,
        "kind": {"c": "call", "p": "put"}[kind[0].lower()],
        "expiry": time_of(expiry),
        "strike": float(strike or ""),
        "premium": premium,
    }


def time_of(milliseconds: Number) -> datetime:
    if not 0 < (seconds := float(milliseconds or "") / 1000) < 1e11:
        raise ValueError("a timestamp is out of range")
    return datetime.fromtimestamp(seconds, UTC)


def said(code: object, words: object) -> str:
    return f"error {str(code)[:20]}: {str(words)[:200]}"
