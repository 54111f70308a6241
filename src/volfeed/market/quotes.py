"""The quote record, packed for arrays and streams."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from enum import IntEnum
from typing import NamedTuple, Self

import numpy as np

from volfeed.market.instants import SECOND
from volfeed.market.rejection_reasons import Reason
from volfeed.market.structures import Structure
from volfeed.numerics.arrays import Codes, Floats, Ints, Records


class Kind(IntEnum):
    CALL = 0
    PUT = 1
    FUTURE = 2
    SPOT = 3


NUMBER_FIELDS = (
    "strike", "bid", "ask", "bid_size", "ask_size", "last", "volume", "open_interest", "reference",
)  # fmt: skip

# This layout is stored in streams and checkpoints: changing it needs a new format version.
QUOTE = np.dtype(
    [
        ("time", "<i8"),
        ("expiry", "<i8"),  # 0 for a spot
        *((name, "<f8") for name in NUMBER_FIELDS),  # NaN for none; a future's strike is 0
        ("kind", "u1"),
        ("american", "?"),
        ("coin", "?"),
        ("source", "u1"),  # an index into the names kept beside the records
        ("reason", "u1"),
        ("tied", "?"),  # the price holds at `reference`, and is not known to be still live
    ],
    align=True,
)
MAX_SOURCES = 64
DELAYED = "-delayed"  # a source whose name ends so is treated as polled
ADJUSTED = "-adjusted"  # and one whose name ends so holds contracts with another deliverable

_OPAQUE = np.dtype((np.void, QUOTE.itemsize))


def opaque(records: Records) -> Records:
    """View records as plain bytes, which numpy copies ten times faster than field by field."""
    return records.view(_OPAQUE)


def numbers_of(records: Records) -> Floats:
    """A view of the `NUMBER_FIELDS`, which are its columns."""
    return records.view(np.float64).reshape(len(records), -1)[:, 2 : 2 + len(NUMBER_FIELDS)]


def select(records: Records, which: Records | slice) -> Records:
    """Pick records by mask, index or slice."""
    if isinstance(which, np.ndarray) and which.dtype != bool:  # `take` is three times as quick
        return opaque(records).take(which).view(QUOTE)
    return opaque(records)[which].view(QUOTE)


def copied(records: Records) -> Records:
    return opaque(records).copy().view(QUOTE)


def joined(parts: Sequence[Records]) -> Records:
    return np.concatenate([opaque(part) for part in parts]).view(QUOTE)


def newest_of(records: Records) -> Records:
    """Each contract's last, in their order of arrival."""
    series = records["expiry"] // SECOND * 4 + records["kind"]
    keys = records["strike"].copy(), (series * 256 + records["source"]) * 2 + records["coin"]
    order = np.lexsort(keys)
    strikes, others = (np.diff(key[order], append=-1) for key in keys)
    return select(records, np.sort(order[(strikes != 0) | (others != 0)]))


def blank_records(count: int) -> Records:
    """Records with every number absent."""
    records = np.zeros(count, QUOTE)
    for name in NUMBER_FIELDS:
        records[name] = np.nan
    return records


def underlier_price(records: Records) -> Floats:
    """A future's or a spot's price: the mid if there is one, else the last."""
    mid = (records["bid"] + records["ask"]) / 2
    return np.where(np.isnan(mid), records["last"], mid)


@dataclass(frozen=True, slots=True)
class Origin:
    """What a reader made of its input: the market that it chose, and by topic what it assumed."""

    market: str = ""
    assumed: dict[str, str] = field(default_factory=dict)
    named: bool = False  # the market was the user's choice


@dataclass(frozen=True, slots=True)
class Batch:
    """Quotes on one underlying, in order of arrival."""

    underlying: str
    records: Records
    sources: tuple[str, ...]
    structures: tuple[Structure, ...] = ()
    origin: Origin | None = None

    def __len__(self) -> int:
        return len(self.records) + len(self.structures)

    @property
    def times(self) -> Ints:
        return np.append(self.records["time"], np.array([s.time for s in self.structures], int))

    @property
    def reasons(self) -> Codes:
        of_structures = np.array([s.reason for s in self.structures], np.uint8)
        return np.append(self.records["reason"], of_structures)

    def refused(self, reasons: Codes) -> Self:
        """The quotes that have one of these reasons against them, each marked with its own."""
        own, others = reasons[: len(self.records)], reasons[len(self.records) :]
        records = select(self.records, own > 0)
        records["reason"] = own[own > 0]
        pairs = zip(self.structures, others.tolist(), strict=True)
        structures = tuple(replace(s, reason=Reason(reason)) for s, reason in pairs if reason)
        return replace(self, records=records, structures=structures)

    def part(self, start: int, stop: int) -> Self:
        """Quotes `start` to `stop`, counting the structures after the records."""
        count = len(self.records)
        return replace(
            self,
            records=self.records[start:stop],
            structures=self.structures[max(start - count, 0) : max(stop - count, 0)],
        )


class Malformed(NamedTuple):
    """A row or message that could not be read as a quote."""

    line: int
    cause: str
    underlying: str | None = None


class Parsed(NamedTuple):
    """The readable quotes of some input, by underlying, and what was not readable."""

    batches: list[Batch]
    malformed: list[Malformed]

    def assuming(self, assumed: Mapping[str, str]) -> "Parsed":
        origins = (replace(own.origin or Origin(), assumed=dict(assumed)) for own in self.batches)
        pairs = zip(self.batches, origins, strict=True)
        return Parsed([replace(own, origin=origin) for own, origin in pairs], self.malformed)

    @property
    def rows(self) -> int:
        return sum(map(len, self.batches)) + len(self.malformed)
