"""One update of a surface that follows the market: predict, update, refit, and forget."""

import math
from collections.abc import Sequence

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
from volfeed.tracking.level import Level
from volfeed.tracking.quote_table import Arrivals
from volfeed.tracking.refit import Refitter
from volfeed.tracking.refit_rule import Memory, expiries_to_refit
from volfeed.tracking.snapshot import TrackedSnapshot, month_vol
from volfeed.tracking.state import State

# Tightest half-spreads that a change of a smile may wait for, as it costs a check of calendar
# order: before fresh quotes, whose readings allow for it; after them; and with none, if the
# updates come in quick succession.
_WAIT_BEFORE, _WAIT_AFTER, _WAIT_ALONE = 5.0, 0.1, 0.5
_MOST_LAGGING = 0.2  # of the quotes near the money, on a feed that keeps up
# Volatility's noise follows the pace of its latest moves: over so many seconds, and up to so many
# times the usual one. A fast market then needs no jump in each update.
_PACE_SECONDS, _FASTEST = 0.5, 10.0


class Tracker:
    """The `Maker` of a surface that follows the market."""

    def __init__(self, spec: ContractSpec, rules: FilterSettings) -> None:
        self.state, self.level, self.memory, self.now = State(spec, rules), Level(), Memory(), 0
        self.fits = Refitter(self.state)
        self._arrived = np.zeros(0, np.int64)
        self._structures, self._underliers = set[Structure](), set[int]()
        self._confirmation, self._keeping_up = Confirmation(), True
        self._pace = 0.0  # the variance a second of volatility's latest moves

    def update(
        self, book: Book, standing: Codes, structures: Sequence[Structure], inputs: CarryInputs,
        term: TermFit,
    ) -> None:  # fmt: skip
        state, fits, places = self.state, self.fits, self.state.places
        legs = {leg.expiry for structure in structures for leg in structure.legs}
        state.lay_out(book, legs)
        if state.places is not places:
            fits.leave_out(dict.fromkeys(places.keys() - state.places, ""))
        young = book.now - int(state.rules.spike_seconds * SECOND)
        arrivals = state.table.take(book, standing, young)
        self._arrived, (states, flags, _, _) = arrivals.arrived, state.table.quotes
        self._filter(book, arrivals, young, term)
        self._confirm(book)
        require_prices(bool(structures or flags.any()), standing)

        if (underliers := {*inputs.futures, *[0] * bool(inputs.spot)}) - self._underliers:
            state.laws.tracks["relisted"] = True
        requoted = {leg.expiry for own in {*structures} ^ self._structures for leg in own.legs}
        due = expiries_to_refit(state.laws.tracks, book.now, legs, requoted & state.places.keys())
        reason = self.memory.why_restart(state, due, self._confirmation.move, self._keeping_up)
        if reason or due or (arrivals.news and fits.owes_rates(book.now, self._keeping_up)):
            terms = Terms(inputs, term.usual_clock(book.now), state.rules)
            states["seen"][self._arrived] |= flags[self._arrived] > 0
            if reason:
                fits.restart(quotes_of(book, standing, structures, state.spec), terms, reason)
                self.memory = Memory(int(states["seen"].sum()))
                self.level.seen, state.laws.common[BASIS] = book.level / book.basis, 0.0
            else:
                fits.refit(due, structures, terms, self.memory.weight, self._keeping_up)
            self._confirm(book)
        self._structures, self._underliers = {*structures}, underliers

    def snapshot(self) -> TrackedSnapshot:
        counts = count_missed(self.state.laws, self.state.table.quotes, self._arrived)
        return TrackedSnapshot(self.state, Findings(*counts, self._confirmation))

    def _filter(self, book: Book, arrivals: Arrivals, young: int, term: TermFit) -> None:
        """Predict, update, and judge the fresh quotes."""
        laws, table, level, fresh = self.state.laws, self.state.table, self.level, arrivals.fresh
        clock, self.now = term.clock(self.now or book.now), book.now
        seconds, years = (book.now - clock.now) / SECOND, (laws.tracks["expiry"] - clock.now) / YEAR
        spent = clock.spent(seconds * SECOND / YEAR, years, laws.tracks["sd"] ** 2)
        variance = month_vol(laws.tracks) ** 2 * NOISE.busy * SECOND / YEAR
        tick = level.pending(book, laws.common) ** 2 / variance
        self.memory.age(seconds, arrivals, tick, max(spent[:1].tolist(), default=0.0))
        move, anchored = level.follow(book, laws.common, arrivals, seconds), level.is_live(book)
        variance *= NOISE.basis**2 if anchored else 1.0
        noise, before = NOISE, laws.common[VOL] + laws.common[SHORT_VOL]
        if self._pace > NOISE.vol**2:
            noise = NOISE._replace(vol=min(math.sqrt(self._pace), _FASTEST * NOISE.vol))
        motion.advance(laws, noise, book.now, seconds, spent, move, variance)
        motion.reshape(laws, _WAIT_BEFORE if len(fresh) else _WAIT_ALONE / (1 + seconds))
        if len(fresh):
            quotes, ticked = table.quotes, level.ticked
            innovations.correct(laws, NOISE, quotes, fresh, book.now, young, ticked, anchored)
            motion.reshape(laws, _WAIT_AFTER)
            residuals.judge(laws, quotes, table.standing, fresh, ticked, self._keeping_up)
        if seconds:
            pace = (laws.common[VOL] + laws.common[SHORT_VOL] - before) ** 2 / seconds
            self._pace -= math.expm1(-seconds / _PACE_SECONDS) * (pace - self._pace)
        motion.gate(laws.tracks, laws.components, True, not self.state.spec.per_expiry)

    def _confirm(self, book: Book) -> None:
        """Find how far the quotes vouch for the state. A wild tick leaves all in doubt."""
        laws, table, source, since = self.state.laws, self.state.table, "", 0.0
        shares, culprit = census_of(laws, table.quotes, self.level.ticked)
        _, lagging, overtaken, frozen, doubted, tight = shares.tolist()
        if frozen:
            source = book.sources[book.rows[table.rows[culprit]]["source"]]
            since = float(table.quotes.states[culprit]["repeated"])
        pending = self.level.pending(book, laws.common)
        doubted, move = max(doubted, abs(pending) > WILDEST_LAG), self.level.unconfirmed + pending
        self._confirmation = Confirmation(doubted, move, frozen, source, since, overtaken, tight)
        self._keeping_up = lagging <= _MOST_LAGGING
