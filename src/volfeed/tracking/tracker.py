"""One update of a surface that follows the market: predict, update, refit, and forget."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from volfeed.assessment.snapshot import Confirmation, Findings
from volfeed.config.calibration import FilterSettings
from volfeed.fitting.carry.inputs import CarryInputs
from volfeed.fitting.fit import Terms, quotes_of, require_prices
from volfeed.fitting.term.term_fit import TermFit
from volfeed.market.book import Book
from volfeed.market.chain import WILDEST_LAG
from volfeed.market.contracts import ContractSpec
from volfeed.market.instants import SECOND, YEAR
from volfeed.market.structures import Structure
from volfeed.numerics.arrays import Codes
from volfeed.tracking import innovations, motion, residuals
from volfeed.tracking.confirmation import census_of, count_missed
from volfeed.tracking.kalman import BASIS, NOISE, SHORT_VOL, VOL
from volfeed.tracking.quote_table import Arrivals
from volfeed.tracking.refit import Refitter
from volfeed.tracking.refit_rule import expiries_to_refit
from volfeed.tracking.snapshot import TrackedSnapshot, month_vol
from volfeed.tracking.state import State

_ALIVE = 10 * SECOND  # since its last tick, for a future or spot to anchor the level
_MOST_LAGGING = 0.2  # of the quotes near the money, on a feed that keeps up
_MOVING = 0.02  # of the book: when so much of it has changed, it no longer stands still
# Half a spread's change in one quote, or a tick as large as ten minutes bring, may be the first of a
# move. After either, the book counts as still for no more than three half-lives.
_STIR, _STIRRED = (0.5, 600.0), 3 * NOISE.half_life
_FORGOTTEN = 0.01  # the past's weight, below which the pure fit takes over
_OUTGROWN = 1.2  # times as many options as the pure fit had, or as few: the book is another
# Volatility's noise follows the pace of its latest moves: over so many seconds, and up to so many
# times the usual one. A fast market then needs no jump in each update.
_PACE = 0.5, 10.0


@dataclass
class Level:
    """The future or spot. Its fields are part of the stored format."""

    seen: float = math.nan  # as last followed, over the book's basis
    unconfirmed: float = 0.0  # its log move since the last option quote
    ticked: float = 0.0  # the sum of the log moves that the surface has made with it


class Tracker:
    """The `Maker` of a surface that follows the market."""

    def __init__(self, spec: ContractSpec, rules: FilterSettings) -> None:
        self.state, self.level, self.now = State(spec, rules), Level(), 0
        self.fits = Refitter(self.state)
        self._arrived = np.zeros(0, np.int64)
        self._structures: Sequence[Structure] = ()
        self._underliers: tuple[int, ...] = ()
        self._confirmation, self._keeping_up = Confirmation(), True
        # Since the last pure fit: the seconds that the book has stood still, and the quotes changed.
        self._still, self.news = 0.0, 0.0
        self._pace = 0.0  # the variance a second of volatility's latest moves
        self.began_with = 0  # so many options, at that fit

    def update(
        self, book: Book, standing: Codes, structures: Sequence[Structure], inputs: CarryInputs,
        term: TermFit,
    ) -> None:  # fmt: skip
        state, fits = self.state, self.fits
        legs = {leg.expiry for structure in structures for leg in structure.legs}
        state.lay_out(book, legs)
        fits.leave_out(dict.fromkeys((fits.solutions | fits.skipped).keys() - state.places, ""))
        young = book.now - int(state.rules.spike_seconds * SECOND)
        arrivals = state.table.take(book, standing, young)
        self._arrived, quotes = arrivals.arrived, state.table.quotes
        self._filter(book, arrivals, young, term)
        self._confirm(book)
        require_prices(bool(structures or quotes.flags.any()), standing)

        if (underliers := (inputs.spot is None, *inputs.futures)) != self._underliers:
            state.laws.tracks["relisted"] |= not {*underliers} <= {*self._underliers}
        requoted = {*structures} ^ {*self._structures} if structures or self._structures else ()
        changed = {leg.expiry for own in requoted for leg in own.legs} & state.places.keys()
        due = expiries_to_refit(state.laws.tracks, book.now, legs, changed)
        weight = 0.5 ** (self._still / NOISE.half_life)
        if (reason := self._restart_reason(due, weight)) or due:
            terms = Terms(inputs, term.usual_clock(book.now), state.rules)
            quotes.states["seen"][arrivals.arrived] |= quotes.flags[arrivals.arrived] > 0
            if reason:
                fits.restart(quotes_of(book, standing, structures, state.spec), terms, reason)
                self._still, self.news, self.began_with = 0.0, 0.0, int(quotes.states["seen"].sum())
                self.level.seen, state.laws.common[BASIS] = book.level / book.basis, 0.0
            else:
                fits.refit(due, structures, terms, max(weight, _FORGOTTEN), self._keeping_up)
            self._confirm(book)
        self._structures, self._underliers = structures, underliers

    def snapshot(self) -> TrackedSnapshot:
        counts = count_missed(self.state.laws, self.state.table.quotes, self._arrived)
        return TrackedSnapshot(self.state, Findings(*counts, self._confirmation))

    def _filter(self, book: Book, arrivals: Arrivals, young: int, term: TermFit) -> None:
        """Predict, update, and judge the fresh quotes."""
        laws, quotes, level = self.state.laws, self.state.table.quotes, self.level
        clock, seconds = term.clock(self.now or book.now), (book.now - (self.now or book.now)) / SECOND
        self.now, self.news = book.now, self.news + arrivals.news
        move, fresh = self._follow(book, arrivals, seconds), arrivals.fresh
        anchored = level.seen > 0 and book.now - int(book.history.times[-1]) < _ALIVE
        variance = month_vol(laws.tracks) ** 2 * NOISE.busy * SECOND / YEAR
        share = arrivals.news / (_MOVING * max(self.began_with, 1))
        self._still = (self._still + seconds) * max(1 - share, 0.0)
        if arrivals.news > _STIR[0] or (move + self._tick(book)[1]) ** 2 > _STIR[1] * variance:
            self._still = min(self._still, _STIRRED)
        years = (laws.tracks["expiry"] - clock.now) / YEAR
        spent = clock.spent(seconds * SECOND / YEAR, years, laws.tracks["sd"] ** 2)
        noise, before = NOISE, laws.common[VOL] + laws.common[SHORT_VOL]
        if self._pace > NOISE.vol**2:
            noise = NOISE._replace(vol=min(math.sqrt(self._pace), _PACE[1] * NOISE.vol))
        motion.advance(laws, noise, book.now, seconds, spent, move, variance * NOISE.basis ** (2 * anchored))
        motion.reshape(laws, True)
        if len(fresh):
            innovations.correct(laws, NOISE, quotes, fresh, book.now, young, level.ticked, anchored)
            motion.reshape(laws, False)
            residuals.judge(laws, quotes, self.state.table.standing, fresh, level.ticked, self._keeping_up)
        if seconds:
            pace = (laws.common[VOL] + laws.common[SHORT_VOL] - before) ** 2 / seconds
            self._pace -= math.expm1(-seconds / _PACE[0]) * (pace - self._pace)
        motion.gate(laws.tracks, laws.components, True, not self.state.spec.per_expiry)

    def _follow(self, book: Book, arrivals: Arrivals, seconds: float) -> float:
        """Return the log move that the future or spot predicts.

        A tick that closes the basis is only catching up with the options. A wild one may be
        mistyped, so it waits for another tick, or for options that have jumped too.
        """
        level, common, levels = self.level, self.state.laws.common, book.history.levels
        tick, move = self._tick(book)
        again = len(levels) > 1 and abs(math.log(levels[-1] / levels[-2])) < WILDEST_LAG
        if abs(move) > WILDEST_LAG and not (again or 3 * arrivals.jumped > len(arrivals.arrived)):
            return 0.0
        if tick:
            common[BASIS] = (common[BASIS] + tick - move) * 0.5 ** (seconds / NOISE.half_life)
        level.seen, level.ticked = book.level / book.basis, level.ticked + move
        level.unconfirmed = 0.0 if len(arrivals.arrived) else level.unconfirmed + move
        return move

    def _tick(self, book: Book) -> tuple[float, float]:
        """Return the log move that is yet to be followed, and its part beyond the basis."""
        ratio, lead = book.level / book.basis / self.level.seen, -float(self.state.laws.common[BASIS])
        tick = math.log(ratio) if ratio > 0 else 0.0
        return tick, tick - min(max(tick, min(lead, 0.0)), max(lead, 0.0))

    def _restart_reason(self, due: dict[int, str], weight: float) -> str:
        """Return why the past has nothing to add to the pure fit of the book, if so."""
        if weight < _FORGOTTEN and abs(self._confirmation.move) < WILDEST_LAG:
            return "forgotten"
        if not self.state.made:
            return "listing"
        if "listing" not in due.values():
            return ""
        quotes = self.state.table.quotes
        growth = np.count_nonzero(quotes.states["seen"] | quotes.flags) / max(self.began_with, 1)
        another = self._keeping_up and not 1 / _OUTGROWN < growth < _OUTGROWN
        return "listing" * (another or (self.news < 1 and not self._confirmation.move))

    def _confirm(self, book: Book) -> None:
        laws, table = self.state.laws, self.state.table
        shares, culprit = census_of(laws, table.quotes, self.level.ticked)
        _, lagging, overtaken, frozen, unconfirmed, tight = shares.tolist()
        source, since, pending = "", 0.0, self._tick(book)[1]
        if frozen:
            source = book.sources[book.rows[table.rows[culprit]]["source"]]
            since = float(table.quotes.states[culprit]["repeated"])
        unconfirmed, move = max(unconfirmed, abs(pending) > WILDEST_LAG), self.level.unconfirmed + pending
        self._confirmation = Confirmation(unconfirmed, move, frozen, source, since, overtaken, tight)
        self._keeping_up = lagging <= _MOST_LAGGING
