"""What a venue declares: its limits, its listing, its requests, and what its messages mean."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar

from volfeed.adapters.live.crypto.events import Event, Number, time_of
from volfeed.config.crypto import CryptoSource

Json = Any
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


class Venue(ABC, Generic[Source]):
    """None of its methods does I/O. One that meets an unknown message raises a `ValueError`."""

    limits: Limits  # `per_line` is lowered when the venue closes a line as too full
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

    def notices(self) -> Iterable[str]:
        """The channels that tell of new listings and of maintenance."""
        return ()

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


def said(code: object, words: object) -> str:
    return f"error {str(code)[:20]}: {str(words)[:200]}"
