"""The book: each source's newest quote for each contract of one underlying."""

from collections.abc import Collection
from dataclasses import replace
from math import isnan, nan

import numpy as np

from volfeed.market.arrays import Bools, Codes, Ints, Records
from volfeed.market.instants import DAY, SECOND
from volfeed.market.level_history import LevelHistory
from volfeed.market.quotes import (
    DELAYED,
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
from volfeed.market.structures import Leg, Structure

MAX_CONTRACTS = 500_000
MAX_STRUCTURES = 2_000

_NO_INSTRUMENT = -1
_WILD = 30 * DAY
# These say nothing about the contract's present price, so they leave the earlier quote standing.
_IGNORED = (Reason.OUT_OF_ORDER, Reason.AHEAD_OF_CLOCK, Reason.OVER_LIMIT)


class Book:
    """Rows are sorted by expiry, kind, strike and source, so each expiry is one slice.

    A rejected or emptied quote takes its contract's row like any other, which withdraws the
    earlier price. A spot has expiry 0, and so comes first.
    """

    def __init__(self, polled_sources: Collection[str] = (), gap_seconds: float = 7200) -> None:
        self.rows: Records = np.zeros(0, QUOTE)
        self.fresh: Bools = np.zeros(0, bool)  # arrived since `settle`
        self.structures: dict[tuple[str, tuple[Leg, ...]], Structure] = {}
        self.fresh_structures: set[tuple[str, tuple[Leg, ...]]] = set()
        self.sources: list[str] = []
        self.heard_at: Ints = np.zeros(MAX_SOURCES, np.int64)
        self.shows_sides: Bools = np.zeros(MAX_SOURCES, bool)  # has ever sent an option bid or ask
        self.quoted_at: dict[int, int] = {}  # the time of each expiry's newest option quote
        self.now = 0
        self.history = LevelHistory()  # of the front future, else of the spot
        self.level_expiry = _NO_INSTRUMENT  # that instrument's expiry
        self._keys: Records = np.zeros(0, complex)
        self._polled = frozenset(polled_sources)
        self._gap = int(gap_seconds * SECOND)
        self._spans: dict[int, slice] | None = None
        self._underliers: Ints | None = None

    @property
    def level(self) -> float:
        """The price of the front future, else of the spot, else NaN."""
        return self.history.latest

    @property
    def underlier_rows(self) -> Records:
        """A copy of the rows of futures and spots."""
        if self._underliers is None:
            self._underliers = np.flatnonzero(self.rows["kind"] >= Kind.FUTURE)
        return select(self.rows, self._underliers)

    @property
    def spans(self) -> dict[int, slice]:
        """The rows of each expiry, earliest first."""
        if self._spans is None:
            expiries, starts = np.unique(self.rows["expiry"], return_index=True)
            bounds = [*starts.tolist(), len(self.rows)]
            self._spans = {
                expiry: slice(bounds[i], bounds[i + 1])
                for i, expiry in enumerate(expiries.tolist())
            }
        return self._spans

    def underliers(self) -> dict[int, float]:
        """The newest price of each live future by its expiry, and of the spot under 0."""
        rows = self.underlier_rows
        rows = select(rows, np.argsort(rows["time"], kind="stable"))
        return {
            expiry: price
            for expiry, price, reason in zip(
                rows["expiry"].tolist(),
                underlier_price(rows).tolist(),
                rows["reason"].tolist(),
                strict=True,
            )
            if not (reason or isnan(price) or 0 < expiry <= self.now)
        }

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
        named = np.array([name in sources for name in self.sources], bool)[self.rows["source"]]
        reasons = self.rows["reason"]
        gone = named & ((reasons == Reason.NONE) | (reasons >= FIRST_SUSPECT))
        reasons[gone], self.fresh[gone] = Reason.STALE, True

    def doubt(self) -> None:
        """Updates were lost. Until quoted again, each option counts as a polled one does."""
        options = self.rows["kind"] <= Kind.PUT
        self.rows["tied"] |= options

    def unjudged(self) -> Bools:
        """Which rows, and then structures, have arrived since `settle` with no fault so far."""
        structures = [
            key in self.fresh_structures and not held.reason
            for key, held in self.structures.items()
        ]
        return np.append(self.fresh & (self.rows["reason"] == 0), np.array(structures, bool))

    def settle(self) -> None:
        """Mark every quote as seen."""
        self.fresh[:] = False
        self.fresh_structures.clear()

    def forget_the_past(self) -> None:
        """Drop what expired over a day ago, once it has been seen."""
        horizon = self.now - DAY
        if any(0 < expiry < horizon for expiry in self.spans):
            expiry = self.rows["expiry"]
            kept = (expiry == 0) | (expiry >= horizon) | self.fresh
            fresh = self.fresh[kept]
            self.restore(select(self.rows, kept))
            self.fresh = fresh
        for key, structure in list(self.structures.items()):
            if (
                min(structure.first_expiry, structure.time + 6 * DAY) < horizon
                and key not in self.fresh_structures
            ):
                del self.structures[key]

    def restore(self, rows: Records) -> None:
        """Replace all rows with ones already in the book's order."""
        self.rows, self._keys = rows, _keys(rows)
        self._spans = self._underliers = None
        self.fresh = np.zeros(len(rows), bool)
        self.quoted_at = {}
        self._note_quoted(rows)

    def _apply_records(self, records: Records, names: tuple[str, ...]) -> Codes:
        reasons: Codes = records["reason"].copy()
        numbers = np.array([self._source_number(name) for name in names])[records["source"]]
        reasons[numbers < 0] = Reason.OVER_LIMIT
        records["source"] = np.maximum(numbers, 0)
        order = np.flatnonzero(~_is_ignored(reasons))
        if not len(order):
            return reasons
        keys = _keys(records)
        order = order[np.argsort(keys[order], kind="stable")]
        keys = keys[order]

        places = np.searchsorted(self._keys, keys)
        known = np.zeros(len(keys), bool)
        floor = np.zeros(len(keys), np.int64)
        if len(self.rows):
            nearest = np.minimum(places, len(self.rows) - 1)
            known = self._keys[nearest] == keys
            floor = np.where(known, self.rows["time"][nearest], 0)
        late = _out_of_order(keys, records["time"][order], floor)
        reasons[order[late]] = Reason.OUT_OF_ORDER

        newest = np.flatnonzero(~late)
        newest = newest[np.append(keys[newest][1:] != keys[newest][:-1], True)[: len(newest)]]
        surplus = newest[~known[newest]][max(MAX_CONTRACTS - len(self.rows), 0) :]
        if len(surplus):
            reasons[order[np.isin(keys, keys[surplus])]] = Reason.OVER_LIMIT
            newest = np.setdiff1d(newest, surplus)
        if not len(newest):
            return reasons

        ignored = _is_ignored(reasons)
        taken = select(records, ~ignored) if ignored.any() else records
        self._hear(taken)
        latest = select(records, order[newest])
        written = self._write(latest, keys[newest], places[newest], known[newest])
        self._note_quoted(latest)
        self._follow_level(taken)
        self._stamp(written)
        return reasons

    def _write(self, records: Records, keys: Records, places: Ints, known: Bools) -> Ints:
        """Overwrite or insert rows, and return where they now are."""
        if not known.all():
            at = places[~known]
            self.rows = np.insert(opaque(self.rows), at, opaque(records)[~known]).view(QUOTE)
            self._keys = np.insert(self._keys, at, keys[~known])
            self.fresh = np.insert(self.fresh, at, True)
            self._spans = self._underliers = None
            places = places + np.cumsum(~known) - ~known
        opaque(self.rows)[places] = opaque(records)
        self.fresh[places] = True
        return places

    def _note_quoted(self, rows: Records) -> None:
        """`rows` are in the book's order."""
        starts = np.flatnonzero(np.diff(rows["expiry"], prepend=-1))
        times = np.maximum.reduceat(rows["time"] * (rows["kind"] <= Kind.PUT), starts)
        for expiry, time in zip(rows["expiry"][starts].tolist(), times.tolist(), strict=True):
            if time > self.quoted_at.get(expiry, 0):
                self.quoted_at[expiry] = time

    def _hear(self, records: Records) -> None:
        """Advance the clocks. What a source said before a long silence is no longer live."""
        sided = (records["kind"] <= Kind.PUT) & ~(
            np.isnan(records["bid"]) & np.isnan(records["ask"])
        )
        for source in np.flatnonzero(np.bincount(records["source"])):
            own = records["source"] == source
            times = np.sort(np.append(records["time"][own], self.heard_at[source]))
            gaps = np.flatnonzero(np.diff(times) > self._gap)
            if len(gaps) and self.heard_at[source] and times[gaps[-1]] >= self.heard_at[source]:
                old = (self.rows["source"] == source) & (self.rows["reason"] == Reason.NONE)
                self.rows["reason"][old] = Reason.STALE
            self.heard_at[source] = times[-1]
            self.shows_sides[source] |= (own & sided).any()
        self.now = max(self.now, int(self.heard_at.max()))

    def _follow_level(self, records: Records) -> None:
        if self.level_expiry == _NO_INSTRUMENT or self.now < self.level_expiry:
            settled = True
        else:
            settled = self.level_expiry == 0
        if settled and not (records["kind"] >= Kind.FUTURE).any():
            return
        prices = self.underliers()
        front = min((expiry for expiry in prices if expiry), default=0 if prices else None)
        if front is None:
            return
        if front != self.level_expiry and self.level_expiry != _NO_INSTRUMENT:
            # The front rolled: restate the past in the new instrument, so a basis is no move.
            basis = prices[front] / prices.get(self.level_expiry, self.level)
            self.history.levels = self.history.levels * basis
            self.rows["reference"][~(self.fresh & self.rows["tied"])] *= basis
            self.history.extend(np.array([self.now]), np.array([prices[front]]))
        self.level_expiry = front
        own = (records["expiry"] == front) & (records["kind"] >= Kind.FUTURE)
        ticks = select(records, own & (records["reason"] == Reason.NONE))
        self.history.extend(ticks["time"], underlier_price(ticks))

    def _stamp(self, places: Ints) -> None:
        """Note the level at which each new quote was made, unless it names one itself."""
        rows = self.rows
        if len(self.history.times):
            given = rows["reference"][places]
            seen = self.history.at(rows["time"][places])
            rows["reference"][places] = np.where(np.isnan(given), seen, given)
        polled = np.array([name in self._polled or name.endswith(DELAYED) for name in self.sources])
        if polled.any():
            rows["tied"][places] |= polled[rows["source"][places]]

    def _apply_structure(self, structure: Structure) -> Reason:
        if structure.reason in _IGNORED:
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

    def _source_number(self, name: str) -> int:
        if name not in self.sources:
            if len(self.sources) == MAX_SOURCES:
                return -1
            self.sources.append(name)
        return self.sources.index(name)


def is_snapshot(quotes: int, contracts: int) -> bool:
    """Whether the quotes are one picture of the market, in which hardly a contract comes twice."""
    return quotes <= 1.1 * contracts


def count_contracts(records: Records) -> int:
    keys = np.sort(_keys(records))
    return int(np.count_nonzero(keys[1:] != keys[:-1])) + bool(len(keys))


def _is_ignored(reasons: Codes) -> Bools:
    table = np.zeros(256, bool)
    table[list(_IGNORED)] = True
    return table[reasons]


def _keys(records: Records) -> Records:
    """One sortable number a contract and source: numpy orders complex numbers by real part first.

    The source and the premium's unit replace the strike's last eight bits, which hold only
    rounding noise.
    """
    keys = np.empty(len(records), complex)
    keys.real = records["expiry"] // SECOND * 4 + records["kind"]
    bits = (records["strike"] + 1.0).view(np.int64)
    tag = records["source"].astype(np.int64) * 2 + records["coin"]
    keys.imag = (((bits + 128) & ~255) | tag).view(np.float64)
    return keys


def _out_of_order(keys: Records, times: Ints, floor: Ints) -> Bools:
    """Which quotes, grouped by contract in order of arrival, are older than one seen before."""
    late: Bools = times < floor
    follows = keys[1:] == keys[:-1]
    if (follows & (times[1:] < times[:-1])).any():
        rank = np.unique(times, return_inverse=True)[1]
        ordered = np.cumsum(np.append(False, ~follows)) * len(times) + rank
        late |= ordered < np.maximum.accumulate(ordered)
    return late
