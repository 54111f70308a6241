"""What a venue's messages say, in terms that all venues share."""

from collections.abc import Collection, Sequence
from datetime import UTC, datetime
from typing import NamedTuple

Number = str | float | None  # as the venue writes it; empty or zero for none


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
    message: object


Event = Tick | Index | Reply | Relist | Renew | Send


def time_of(milliseconds: Number) -> datetime:
    if not 0 < (seconds := float(milliseconds or "") / 1000) < 1e11:
        raise ValueError("a timestamp is out of range")
    return datetime.fromtimestamp(seconds, UTC)
