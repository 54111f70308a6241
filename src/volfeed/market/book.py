"""The book: each source's newest quote for each contract of one underlying."""

from collections.abc import Callable, Collection
from dataclasses import replace
from math import isnan, nan
from operator import itemgetter

import numpy as np

from volfeed.market import book_rows
from volfeed.market.book_rows import IGNORED, Image, keys_of
from volfeed.market.instants import DAY, SECOND
from volfeed.market.level_history import LevelHistory
from volfeed.market.quotes import (
    ADJUSTED,
    MAX_SOURCES,
    QUOTE,
    Batch,
    Kind,
    copied,
    opaque,
    select,
    underlier_price,
)
from volfeed.market.rejection_reasons import FIRST_SUSPECT, Reason
from volfeed.market.splits import unsplit
from volfeed.market.structures import Leg, Structure
from volfeed.numerics.arrays import Bools, Codes, Ints, Records

MAX_CONTRACTS = 500_000
MAX_STRUCTURES = 2_000

_NO_INSTRUMENT = -1
_WILD = 30 * DAY
_ROLLED = 900 * SECOND  # of silence, after which a future gives way to a later one that ticks
_FORGOTTEN = 7 * DAY  # after which a withdrawn quote loses its row
_FEW = 50
_SIDED = 20, 0.25  # options with a bid or an ask: so many, or this share of those with closes
_IMAGE_COST = 20  # rows, beside those that an image holds
# From a row as a tuple, which is many times quicker to read than its fields.
_PRICE_FIELDS = "time", "expiry", "bid", "ask", "last", "reason"
_PRICING = itemgetter(*map((QUOTE.names or ()).index, _PRICE_FIELDS))


class Book:
    """Rows are sorted by expiry, kind, strike and source, so each expiry is one slice.

    A rejected or emptied quote takes its contract's row like any other, which withdraws the
    earlier price. A spot has expiry 0, and so comes first.
    """

    def __init__(
        self,
        is_polled: Callable[[str], bool] = lambda _: False,
        gap_seconds: float = 7200,
        silence_seconds: float = 60,
    ) -> None:
        self.rows: Records = np.zeros(0, QUOTE)
        self.keys: Records = np.zeros(0, complex)  # a new array whenever rows come or go
        self.revision = 0  # it rises with each change
        self._revisions: Ints = np.zeros(0, np.int64)  # at which each row last changed
        self._settled = 0
        self._written = -2, 0, self._revisions  # the last small batch: before what, and its rows
        self.edition = 0  # it rises when rows change with no revision of their own
        self._image: tuple[int, int, Image] | None = None
        self.structures: dict[tuple[str, tuple[Leg, ...]], Structure] = {}
        self.fresh_structures: set[tuple[str, tuple[Leg, ...]]] = set()
        self.sources: list[str] = []
        self.heard_at: Ints = np.zeros(MAX_SOURCES, np.int64)
        self.shows_sides: Bools = np.zeros(MAX_SOURCES, bool)  # so that its `last` is no price
        self._split = False  # whether it holds strikes from before one
        self.now = 0
        self.history = LevelHistory()  # of the front future, else of the spot
        self.level_expiry = _NO_INSTRUMENT  # that instrument's expiry
        self.basis = 1.0  # by which rolls have restated the level
        self._is_polled = is_polled
        self._gap, self._silence = int(gap_seconds * SECOND), int(silence_seconds * SECOND)
        self._spans: dict[int, slice] | None = None
        self._underliers: list[int] | None = None

    @property
    def level(self) -> float:
        """The price of the front future, else of the spot, else NaN."""
        return float(self.history.levels[-1]) if len(self.history.levels) else nan

    @property
    def fresh(self) -> Bools:
        """The rows that have arrived since `settle`."""
        return self._revisions > self._settled

    @property
    def quoted_at(self) -> dict[int, int]:
        """The time of each expiry's newest option quote."""
        times = book_rows.newest_options(self.rows, len(self.spans))
        return {at: time for at, time in zip(self.spans, times.tolist(), strict=True) if time}

    def changed_since(self, revision: int) -> Ints:
        if revision == self._written[0] == self.revision - 1 and self._written[1] == self.edition:
            return self._written[2]
        return (self._revisions > revision).nonzero()[0]

    def image(self) -> Image:
        """The rows as they are now, at about the cost of what has changed."""
        image = None
        if self._image and self._image[0] == self.edition:
            _, revision, earlier = self._image
            places = self.changed_since(revision)
            cost = earlier.cost + len(places) + _IMAGE_COST
            if cost < len(self.rows) // 2:
                image = Image(earlier, places, select(self.rows, places), cost)
        image = image or Image(None, slice(None), copied(self.rows), 0)
        self._image = self.edition, self.revision, image
        return image

    @property
    def underlier_rows(self) -> list[Records]:
        """The rows of futures and spots, as views."""
        if self._underliers is None:
            self._underliers = np.flatnonzero(self.rows["kind"] >= Kind.FUTURE).tolist()
        return [self.rows[place] for place in self._underliers]

    @property
    def spans(self) -> dict[int, slice]:
        """The rows of each expiry, earliest first."""
        if self._spans is None:
            starts = np.flatnonzero(np.diff(self.rows["expiry"], prepend=-1))
            expiries, bounds = self.rows["expiry"][starts], [*starts.tolist(), len(self.rows)]
            self._spans = dict(zip(expiries.tolist(), map(slice, bounds, bounds[1:]), strict=True))
        return self._spans

    def underliers(self) -> dict[int, float]:
        """The newest price of each live future by its expiry, and of the spot under 0."""
        prices, rows = {}, [_PRICING(row.item()) for row in self.underlier_rows]
        for _, expiry, bid, ask, last, reason in sorted(rows, key=itemgetter(0)):
            price = last if isnan(bid + ask) else (bid + ask) / 2
            if not (reason or isnan(price) or 0 < expiry <= self.now):
                prices[expiry] = price
        return prices

    def without_wild_dates(self, batch: Batch) -> Batch:
        """Refuse what is dated well after every expiry: the clock could never come back from it."""
        times = batch.records["time"]
        if not len(times) or times.max() < self.now + _WILD:
            return batch
        last = max(int(batch.records["expiry"].max()), max(self.spans, default=0))
        wild = times > last + _WILD
        if not wild.any() or last <= (self.now or times.min()):
            return batch
        records = copied(batch.records)
        records["reason"][wild] = Reason.AHEAD_OF_CLOCK
        return replace(batch, records=records)

    def apply(self, batch: Batch) -> Codes:
        """Take in screened quotes. Return each one's reason, with the book's own refusals."""
        records = copied(batch.records)
        reasons = self._apply_records(records, batch.sources) if len(records) else records["reason"]
        of_structures = [self._apply_structure(structure) for structure in batch.structures]
        return np.concatenate([reasons, np.array(of_structures, np.uint8)])

    def withdraw(self, sources: Collection[str]) -> None:
        """Mark these sources' quotes as stale. Their structures keep their own time to live."""
        named = np.array([name in sources for name in self.sources], bool)
        self._withdraw(named[self.rows["source"]])

    def withdraw_expiry(self, expiry: int) -> None:
        self._withdraw((self.rows["expiry"] == expiry) & (self.rows["kind"] <= Kind.PUT))

    def doubt(self) -> None:
        """Updates were lost. Until quoted again, each option counts as a polled one does."""
        options = self.rows["kind"] <= Kind.PUT
        self.rows["tied"] |= options
        self.edition += 1

    def unjudged(self) -> Bools:
        """Which rows, and then structures, have arrived since `settle` with no fault so far."""
        structures = [
            key in self.fresh_structures and not held.reason
            for key, held in self.structures.items()
        ]
        return np.append(self.fresh & (self.rows["reason"] == 0), np.array(structures, bool))

    def settle(self) -> None:
        """Mark every quote as seen."""
        self._settled = self.revision
        self.fresh_structures.clear()

    def forget_the_past(self) -> None:
        """Drop what expired over a day ago, once it has been seen, and old withdrawn quotes."""
        horizon = self.now - DAY
        if 0 < next((expiry for expiry in self.spans if expiry), 0) < horizon:
            expiry = self.rows["expiry"]
            recent = (self.rows["reason"] == 0) | (self.rows["time"] > self.now - _FORGOTTEN)
            self._keep(((expiry == 0) | (expiry >= horizon)) & recent | self.fresh)
        for key, structure in list(self.structures.items()):
            if (
                min(structure.first_expiry, structure.time + 6 * DAY) < horizon
                and key not in self.fresh_structures
            ):
                del self.structures[key]

    def restore(self, rows: Records) -> None:
        """Replace all rows with ones already in the book's order."""
        self.revision += 1
        self._lay_out(rows, keys_of(rows), np.full(len(rows), self.revision))
        self._split = bool((rows["reason"] == Reason.ADJUSTED).any())

    def _lay_out(self, rows: Records, keys: Records, revisions: Ints) -> None:
        self.rows, self.keys, self._revisions = rows, keys, revisions
        self._spans, self._underliers, self.edition = None, None, self.edition + 1

    def _keep(self, rows: Bools) -> None:
        self._lay_out(select(self.rows, rows), self.keys[rows], self._revisions[rows])

    def _withdraw(self, rows: Bools) -> None:
        reasons = self.rows["reason"]
        gone = rows & ((reasons == Reason.NONE) | (reasons >= FIRST_SUSPECT))
        reasons[gone] = Reason.STALE
        self._revise(gone)

    def _revise(self, rows: Ints | Bools) -> None:
        self.revision += 1
        self._revisions[rows] = self.revision

    def _apply_records(self, records: Records, names: tuple[str, ...]) -> Codes:
        if not set(self.sources).issuperset(names):
            self._admit(records, names)
        numbers = np.array([self.sources.index(n) if n in self.sources else -1 for n in names])
        newest = self.heard_at.copy()
        book_rows.adopt_sources(records, numbers, newest)
        for source in (newest - self.heard_at > self._gap).nonzero()[0].tolist():
            self._end_silence(source, records)
        keys = keys_of(records)
        places, unknown = book_rows.locate(self.keys, keys, records)
        if unknown:
            self._list(records, keys, np.flatnonzero(places == book_rows.UNKNOWN))
            places, _ = book_rows.locate(self.keys, keys, records)
        reasons, written, underliers, new_sides = book_rows.write(
            self.rows, records, places, self.heard_at, self.shows_sides
        )
        if new_sides:
            self._note_sides()
        self._revise(written)
        if len(written) < _FEW:
            self._written = (
                self.revision - 1,
                self.edition,
                np.array(sorted({*written.tolist()}), int),
            )
        self.now = max(self.now, int(self.heard_at.max()))
        if underliers or 0 < self.level_expiry <= self.now:
            self._follow_level(records, written)
        if unknown or self._split:
            self._set_aside_unsplit(reasons, places)
        polled = np.array([*map(self._is_polled, self.sources)], bool)
        book_rows.stamp(self.rows, written, self.history.times, self.history.levels, polled)
        return reasons

    def _list(self, records: Records, keys: Records, new: Ints) -> None:
        """Make a row for each contract among these, as far as there is room."""
        new = new[np.argsort(keys[new], kind="stable")]
        keys = keys[new]
        first = np.append(True, keys[1:] != keys[:-1]).nonzero()[0]
        first = first[: max(MAX_CONTRACTS - len(self.rows), 0)]
        rows, keys, revisions = select(records, new[first]), keys[first], np.zeros(len(first), int)
        if len(self.rows):
            at = np.searchsorted(self.keys, keys)
            rows = np.insert(opaque(self.rows), at, opaque(rows)).view(QUOTE)
            keys, revisions = np.insert(self.keys, at, keys), np.insert(self._revisions, at, 0)
        self._lay_out(rows, keys, revisions)

    def _note_sides(self) -> None:
        """A stray bid among closes does not make their source one of bids and asks."""
        shows = self.shows_sides[: len(self.sources)]
        sided, bare = book_rows.count_prices(self.rows, len(shows), _SIDED[0])
        new = ((sided >= _SIDED[0]) | (sided > _SIDED[1] * bare)) > shows
        shows |= new
        if self._settled and new.any():  # its closes may have been taken for prices
            self._revise(new[self.rows["source"]])

    def _set_aside_unsplit(self, reasons: Codes, places: Ints) -> None:
        """Mark the strikes from before a split, in the book and among the new `reasons`."""
        declared = np.array([name.endswith(ADJUSTED) for name in self.sources], bool)
        if declared.any():  # their level is no rival to the underlying's
            own = np.flatnonzero(~declared[self.rows["source"]])
            old = own[unsplit(select(self.rows, own), self.level, self.shows_sides)]
        else:
            old = unsplit(self.rows, self.level, self.shows_sides)
        self._split = bool(len(old))
        if len(old := old[self.rows["reason"][old] != Reason.ADJUSTED]):
            self.rows["reason"][old] = reasons[np.isin(places, old)] = Reason.ADJUSTED
            self._revise(old)

    def _end_silence(self, source: int, records: Records) -> None:
        """What a source said before a long silence is no longer live."""
        if not (heard := self.heard_at[source]):
            return
        own = (records["source"] == source) & ~np.isin(records["reason"], IGNORED)
        times = np.sort(np.append(np.maximum(records["time"][own], heard), heard))
        if np.diff(times).max() > self._gap:
            old = (self.rows["source"] == source) & (self.rows["reason"] == Reason.NONE)
            self.rows["reason"][old], self.edition = Reason.STALE, self.edition + 1

    def _follow_level(self, records: Records, written: Ints) -> None:
        self._pass_over_rolled_futures()
        prices = self.underliers()
        front = min((expiry for expiry in prices if expiry), default=0 if prices else None)
        if front is None:
            return
        if front != self.level_expiry and self.level_expiry != _NO_INSTRUMENT:
            # The front rolled: restate the past in the new instrument, so a basis is no move.
            basis = prices[front] / prices.get(self.level_expiry, self.level)
            self.history.levels, self.basis = self.history.levels * basis, self.basis * basis
            earlier = np.ones(len(self.rows), bool)
            earlier[written] = False
            self.rows["reference"][earlier] *= basis
            self.edition += 1
            self.history.extend(np.array([self.now]), np.array([prices[front]]))
        self.level_expiry = front
        ticks = select(records, (records["kind"] >= Kind.FUTURE.value).nonzero()[0])
        ticks = select(ticks, (ticks["expiry"] == front) & (ticks["reason"] == 0))
        self.history.extend(ticks["time"], underlier_price(ticks))

    def _pass_over_rolled_futures(self) -> None:
        """A feed moves on to the next future some time before the front one expires."""
        newest, rows = 0, self.underlier_rows
        for row in reversed(rows) if len(rows) > 1 else ():
            if row["expiry"] and not row["reason"]:
                newest = max(newest, int(row["time"]))
                if row["time"] < newest - _ROLLED:
                    row["reason"], self.edition = Reason.STALE, self.edition + 1

    def _apply_structure(self, structure: Structure) -> Reason:
        if structure.reason in IGNORED:
            return structure.reason
        earlier = self.structures.get(structure.key)
        if earlier is None and len(self.structures) >= MAX_STRUCTURES:
            oldest = min(self.structures.values(), key=lambda held: held.time)
            if oldest.time >= structure.time:
                return Reason.OVER_LIMIT
            del self.structures[oldest.key]
        if earlier is not None and structure.time < earlier.time:
            return Reason.OUT_OF_ORDER
        if isnan(structure.reference) and self.level_expiry != _NO_INSTRUMENT:
            # An outright quote was made at the level of its own time.
            structure = replace(
                structure,
                reference=float(self.history.at(np.array([structure.time]))[0]),
                reference_kind="future" if self.level_expiry else "spot",
                delta=nan,
            )
        self.structures[structure.key] = structure
        self.fresh_structures.add(structure.key)
        self.now = max(self.now, structure.time)
        return structure.reason

    def _admit(self, records: Records, names: tuple[str, ...]) -> None:
        """Number the new sources. With no room, the longest silent gives up its place and rows."""
        used = [names[n] for n in np.bincount(records["source"]).nonzero()[0].tolist()]
        heard = records["time"][records["reason"] != Reason.AHEAD_OF_CLOCK]
        silent_since = int(heard.max(initial=self.now)) - self._silence
        for name in (name for name in used if name not in self.sources):
            if len(self.sources) < MAX_SOURCES:
                self.sources.append(name)
                continue
            others = (n for n, own in enumerate(self.sources) if own not in used)
            place = min(others, key=lambda n: int(self.heard_at[n]))
            if self.heard_at[place] < silent_since:
                self._keep(self.rows["source"] != place)
                self.sources[place], self.heard_at[place], self.shows_sides[place] = name, 0, False


def is_snapshot(quotes: int, contracts: int) -> bool:
    """Whether the quotes are one picture of the market, in which hardly a contract comes twice."""
    return quotes <= 1.1 * contracts


def count_contracts(records: Records) -> int:
    keys = np.sort(keys_of(records))
    return int(np.count_nonzero(keys[1:] != keys[:-1])) + bool(len(keys))
