"""The surface between solves: it moves with the market, and each fresh quote corrects it."""

import math
from collections.abc import Collection, Mapping
from functools import cached_property

import numpy as np

from volfeed.assessment.picture import Findings, Tally
from volfeed.config.calibration import FilterSettings
from volfeed.fitting.carry.policies import Carry
from volfeed.fitting.smile.arbitrage_gate import FAULTS
from volfeed.fitting.smile.expiry_fit import ExpiryFit
from volfeed.fitting.term.term_fit import Levels
from volfeed.market.book import Book
from volfeed.market.contracts import ContractSpec
from volfeed.market.instants import SECOND, YEAR
from volfeed.market.rejection_reasons import Reason
from volfeed.numerics.arrays import Codes, Floats, Ints, Records
from volfeed.numerics.jit import kernel
from volfeed.pricing.components import COLUMNS
from volfeed.pricing.mixture import Mixture, lognormal
from volfeed.surface.vol_clock import VolClock
from volfeed.tracking import correction, motion, order, review, solving
from volfeed.tracking.level import Level, Response
from volfeed.tracking.marks import Marks
from volfeed.tracking.state import COUNTED, INSIDE, TRACK, USABLE, Reading

_UNKNOWN_VOL = 0.25
_CATCHING_UP = 2 * SECOND  # for which a feed that was seen to lag is taken to
_OUTGROWN = 1.2  # times the options that it began with
_WITHDRAWN = (Reason.STALE, Reason.OUT_OF_RANGE)
_OPAQUE = np.dtype((np.void, TRACK.itemsize))


class Picture:
    """The tracker's expiries and verdicts at one moment. Later updates do not change it."""

    def __init__(self, tracker: "Tracker") -> None:
        self.tracks = tracker.tracks.view(_OPAQUE).copy().view(TRACK)
        self._components, self._made = tracker.components.copy(), tracker.mixtures
        marks = tracker.marks
        self._flags, self._verdicts = marks.flags.copy(), marks.verdicts.copy()
        self._rows, self.standing = marks.rows, marks.standing

    @cached_property
    def reasons(self) -> Codes:
        reasons, judged = self.standing.copy(), self._verdicts.nonzero()[0]
        reasons[self._rows[judged]] = self._verdicts[judged]
        return reasons

    @cached_property
    def tallies(self) -> dict[int, Tally]:
        counts = _count(self.tracks, self._flags, self._verdicts, self._rows, self.standing)
        return dict(
            zip(self.tracks["expiry"].tolist(), map(Tally._make, counts.tolist()), strict=True)
        )

    @cached_property
    def mixtures(self) -> dict[int, Mixture]:
        return _mixtures(self.tracks, self._components, self._made)

    def mixture(self, expiry: int) -> Mixture:
        j = self.tracks["expiry"].searchsorted(expiry)
        return _mixtures(self.tracks[j : j + 1], self._components, self._made)[expiry]


class Tracker:
    def __init__(self, spec: ContractSpec, rules: FilterSettings) -> None:
        self._hold = int(rules.spike_seconds * SECOND)
        self.ordered = not spec.per_expiry  # whether calendar order holds
        self.moneyness = rules.moneyness or (0.0, math.inf)
        self.marks, self.level, self.response = Marks(spec), Level(), Response(spec.stickiness)
        self.now = self.behind_until = 0
        self.began_with = 0  # so many options, at its last start
        self.rates: dict[int, Reading] = {}
        self.rated_quotes = 0  # so many, when the rates were last fitted afresh
        self.tracks: Records = np.zeros(0, TRACK)
        self.places: dict[int, int] = {}  # of each expiry among the tracks
        self.components: Floats = np.zeros((0, COLUMNS))
        self.mixtures: dict[int, tuple[int, Mixture]] = {}  # the last made, with its version
        self._directions: Floats = np.zeros((0, 2))
        self._changed: Ints = np.zeros(0, np.int64)
        self._legs: Collection[int] = ()

    @property
    def vol(self) -> float:
        """At the money, of the expiry nearest a month."""
        return _month_vol(self.tracks)

    @property
    def _reading(self) -> tuple[float, bool]:
        """How to read old quotes: the smile's response, and whether the feed is keeping up."""
        return self.response.ratio, self.now >= self.behind_until

    def due(self) -> list[int]:
        due: list[int] = self.tracks["expiry"][self.tracks["due"]].tolist()
        return due

    def carries(self) -> dict[int, Carry]:
        names = ("expiry", "forward", "rate", "years", "forward_variance", "known")
        return {
            expiry: Carry(forward, math.exp(-rate * years), math.sqrt(variance))
            for expiry, forward, rate, years, variance, known in zip(
                *(self.tracks[name].tolist() for name in names), strict=True
            )
            if known
        }

    def nodes(self) -> tuple[Ints, Floats, Floats]:
        """The expiries of the surface, with their forwards and discount factors."""
        return _nodes(self.tracks)

    def laws(self) -> dict[int, Mixture]:
        return _mixtures(self.tracks, self.components, self.mixtures)

    def levels(self) -> Levels:
        return Levels(*_levels(self.tracks))

    def advance(self, book: Book, standing: Codes, legs: Collection[int], clock: VolClock) -> None:
        """Move to the book's present, and mark as due the expiries that its quotes contradict.

        `legs` are the expiries of its structures. The `clock` stands at the last update.
        """
        marks, level, response = self.marks, self.level, self.response
        self.lay_out(book, legs)
        seconds, self.now = (book.now - self.now) / SECOND * bool(self.now), book.now
        young, tick, vol = book.now - self._hold, level.tick(book), self.vol
        self._changed, touched = marks.take(book, standing, young)
        if not self.tracks["known"].any():  # as at the start: there is nothing to move
            self.tracks["years"] = (self.tracks["expiry"] - book.now) / YEAR
            self.tracks["due"], level.unconfirmed = True, 0.0
            return
        laws = self.tracks, self.components, self._directions
        years = (self.tracks["expiry"] - clock.now) / YEAR
        spent = clock.spent((book.now - clock.now) / YEAR, years, self.tracks["sd"] ** 2)
        motion.pass_time(self.tracks, book.now, seconds, spent, tick, response.ratio)
        motion.reshape(*laws, not len(touched))
        anchored, quotes = level.is_anchored(book), (marks.table, marks.flags, marks.verdicts)
        variances = level.age(seconds, vol, anchored)
        response.follow(tick, seconds)
        if len(touched):
            moves, slide, noise, likeness = correction.correct(
                *laws, *quotes, touched, young, tick, response.ratio, variances, anchored
            )
            level.confirm(book, moves, variances, seconds)
            response.follow(float(moves[0]), 0.0)
            if noise < math.inf:
                response.learn(slide, noise, likeness, vol)
        if review.is_behind(*laws[:2], *quotes):
            self.behind_until = book.now + _CATCHING_UP
        review.review(*laws[:2], *quotes, marks.misses, standing, touched, *self._reading)

    def lay_out(self, book: Book, legs: Collection[int]) -> None:
        """Follow the listing of contracts, and the passing of expiries."""
        passed = next(iter(self.places), math.inf) <= book.now
        if book.keys is self.marks.keys and legs == self._legs and not passed:
            return
        expiries = sorted(at for at in {*book.spans, *legs} if at > book.now)
        tracks = np.zeros(len(expiries), TRACK)
        tracks["expiry"], tracks["forward"], tracks["sd"] = expiries, 1.0, 1.0
        for j, expiry in enumerate(expiries):
            if expiry in self.places:
                tracks[j] = self.tracks[self.places[expiry]]
        bounds = self.marks.lay_out(book, expiries)
        tracks["start"], tracks["stop"] = bounds[:-1], bounds[1:]
        self.tracks, self._legs = tracks, legs
        self.places = {expiry: j for j, expiry in enumerate(expiries)}
        self.mixtures = {at: own for at, own in self.mixtures.items() if at in self.places}

    def findings(self) -> Findings:
        """Count the last update's quotes near the money, and the whole book's rejections."""
        marks = self.marks
        near = review.near_money(
            self.tracks, marks.table, marks.flags, marks.verdicts, self._changed
        )
        return Findings(
            *near, *_count_rejected(marks.flags, marks.verdicts), self.level.unconfirmed
        )

    def restart_if_outgrown(self) -> None:
        """While a book fills, what looks like a move may be the mending of a poor first surface.
        So the expiries that are quoted start again, as if new."""
        tracks, met, usable = self.tracks, self.marks.table["met"], self.marks.flags > 0
        self.began_with = min(self.began_with, int(met.sum()))
        if (count := int((met | usable).sum())) > _OUTGROWN * self.began_with:
            own = np.unique(self.marks.table["track"][usable])
            tracks["known"][own], tracks["due"][own], tracks["lead"][own] = False, True, 0.0
            tracks["last"][own] = tracks["first"][own]
            self.began_with, self.behind_until, self.rates = count, 0, {}

    def guess_for_lagging(self, book: Book) -> list[int]:
        """New expiries need some surface by which to move quotes that were made at other levels.
        Give them a plain one, and return which."""
        tracks, marks, laws = self.tracks, self.marks, {}
        new = tracks["due"] > tracks["known"]
        if not (book.level > 0 and new.any()):
            return []
        places = new.repeat(tracks["stop"] - tracks["start"]).nonzero()[0]
        if len(places) > len(self._changed) or not new.all():
            marks.renew(book, places)
        for j in np.unique(marks.table["track"][places[marks.table["lag"][places] != 0]]).tolist():
            sd = _UNKNOWN_VOL * math.sqrt(tracks["years"][j])
            tracks["forward"][j], tracks["sd"][j] = book.level, sd
            laws[int(tracks["expiry"][j])] = lognormal(sd)
        self.set_laws(laws)
        return [*laws]

    def take_as_guess(self, expiries: Collection[int]) -> None:
        """Their solutions only serve to move their quotes for the next."""
        places = [self.places[expiry] for expiry in expiries]
        self.tracks["known"][places], self.tracks["due"][places] = False, True

    def emptied_at(self, expiry: int) -> int:
        """When it lost its last price; 0 if its quotes were withdrawn, or ruled out."""
        track = self.tracks[self.places[expiry]]
        own = slice(track["start"], track["stop"])
        gone = np.isin(self.marks.standing[self.marks.rows[own]], _WITHDRAWN)
        return 0 if gone.any() else int(self.marks.table["time"][own].max(initial=0))

    def chain(self, expiry: int) -> Records:
        marks, j = self.marks, self.places[expiry]
        return solving.chain_of(
            self.tracks, j, self.components, marks.table, marks.flags, *self._reading
        )

    def last_sd(self, expiry: int) -> float:
        """0 unless the expiry has a surface of its own."""
        track = self.tracks[self.places[expiry]]
        return float(track["sd"]) if track["known"] and not track["interpolated"] else 0.0

    def law_table(self, expiry: int) -> Floats:
        track = self.tracks[self.places[expiry]]
        return self.components[track["first"] : track["last"]].copy()

    def premiums(self, expiry: int) -> Floats:
        """Its table of early-exercise premiums, to be changed in place."""
        table: Floats = self.tracks["premiums"][self.places[expiry]]
        return table

    def rich(self, filling: bool = False) -> list[int]:
        """List the expiries that can do without their last surface, as `solving.rich` does."""
        found = solving.rich(self.tracks, self.marks.table, self.marks.flags, filling)
        expiries: list[int] = found.tolist()
        return expiries

    def memory(self, expiry: int, bands: Records) -> Records:
        return solving.memory_of(self.tracks, self.places[expiry], self.components, bands)

    def adopt(self, fit: ExpiryFit, chain: Records, carry: Carry, review_at: int) -> None:
        """Its law is taken in by `set_laws`."""
        marks, j = self.marks, self.places[fit.evidence.expiry]
        if len(chain):
            self.tracks["premiums"][j] = fit.evidence.backbone.premiums[0]
        solving.adopt(
            self.tracks, j, marks.table, marks.flags, marks.verdicts, marks.misses, chain,
            fit.evidence.bands, fit.mixture.table, fit.value, fit.far, fit.interpolated,
            self.moneyness, *carry, review_at,
        )  # fmt: skip

    def set_laws(self, laws: Mapping[int, Mixture]) -> None:
        """In place of those that these expiries had."""
        if not laws:
            return
        tracks, parts = self.tracks, []
        spans = [*map(slice, tracks["first"].tolist(), tracks["last"].tolist())]
        for (expiry, j), span in zip(self.places.items(), spans, strict=True):
            if law := laws.get(expiry):
                self.mixtures[expiry] = int(tracks["version"][j]), law
                parts.append((law.table, np.empty((len(law.table), 2))))
            else:
                parts.append((self.components[span], self._directions[span]))
        sizes = [len(table) for table, _ in parts]
        tracks["last"] = np.cumsum(sizes)
        tracks["first"] = tracks["last"] - sizes
        self.components, self._directions = map(np.concatenate, zip(*parts, strict=True))

    def take_repaired(self, expiry: int, law: Mixture) -> None:
        """The same components, with a wing raised."""
        track = self.tracks[self.places[expiry]]
        self.components[track["first"] : track["last"]] = law.table
        track["version"], track["unchecked"] = track["version"] + 1, True

    def forget(self, expiry: int) -> None:
        track = self.tracks[self.places[expiry]]
        track["known"], track["last"], track["premiums"] = False, track["first"], 0.0
        track["version"], track["due"] = track["version"] + 1, False
        self.marks.verdicts[track["start"] : track["stop"]] = 0
        self.tracks["unchecked"] = True

    def faults(self, mending: bool = False) -> dict[int, str]:
        """Put what has changed through the gate. Each expiry is held to the last that passed."""
        found = order.gate(self.tracks, self.components, mending, self.ordered)
        return {int(self.tracks["expiry"][j]): FAULTS[found[j]] for j in found.nonzero()[0]}


def _mixtures(
    tracks: Records, components: Floats, made: dict[int, tuple[int, Mixture]]
) -> dict[int, Mixture]:
    """An unchanged law stays the same object, so that what was worked out from it can be kept."""
    columns = (tracks[name].tolist() for name in ("expiry", "version", "first", "last", "known"))
    laws = {}
    for expiry, version, first, last, known in zip(*columns, strict=True):
        if known:
            own = made.get(expiry)
            if own is None or own[0] != version:
                own = made[expiry] = version, Mixture(components[first:last].copy())
            laws[expiry] = own[1]
    return laws


@kernel
def _nodes(tracks: Records) -> tuple[Ints, Floats, Floats]:
    expiries, carries, count = np.empty(len(tracks), np.int64), np.empty((2, len(tracks))), 0
    for track in tracks:
        expiries[count], carries[0, count] = track["expiry"], track["forward"]
        carries[1, count] = math.exp(-track["rate"] * track["years"])
        count += track["known"]
    return expiries[:count], carries[0, :count], carries[1, :count]


@kernel
def _levels(tracks: Records) -> tuple[Ints, Floats, Floats]:
    """An expiry that was filled in from the others tells nothing, unless it is all there is."""
    expiries, levels, count = np.empty(len(tracks), np.int64), np.empty((2, len(tracks))), 0
    for filled_in in (False, True):
        for track in tracks[: 0 if count else len(tracks)]:
            expiries[count], levels[0, count] = track["expiry"], track["sd"]
            levels[1, count] = math.sqrt(track["sd_variance"])
            count += track["known"] and track["interpolated"] == filled_in
    return expiries[:count], levels[0, :count], levels[1, :count]


@kernel
def _month_vol(tracks: Records) -> float:
    vol, nearest = _UNKNOWN_VOL, math.inf
    for track in tracks:
        if track["known"] and abs(track["years"] - 30 / 365) < nearest:
            vol, nearest = track["sd"] / math.sqrt(track["years"]), abs(track["years"] - 30 / 365)
    return vol


@kernel
def _count(tracks: Records, flags: Codes, verdicts: Codes, rows: Ints, standing: Codes) -> Ints:
    counts = np.zeros((len(tracks), 4), np.int64)
    for j in range(len(tracks)):
        for i in range(tracks[j]["start"], tracks[j]["stop"]):
            counts[j, 0] += (flags[i] & USABLE > 0) & (verdicts[i] == 0)
            counts[j, 1] += (verdicts[i] | standing[rows[i]]) > 0
            counts[j, 2] += flags[i] & COUNTED > 0
            counts[j, 3] += flags[i] & (COUNTED | INSIDE) == COUNTED | INSIDE
    return counts


@kernel
def _count_rejected(flags: Codes, verdicts: Codes) -> tuple[int, int]:
    rejected = priced = 0
    for i in range(len(flags)):
        rejected += verdicts[i] >= Reason.ARBITRAGE
        priced += flags[i] & USABLE
    return rejected, priced
