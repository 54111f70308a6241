"""Fitting some expiries again with the filter's state as the prior, or all of them with none."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from functools import cache, partial

import numpy as np

from volfeed.errors import FitError
from volfeed.fitting.backbone.model import RATE
from volfeed.fitting.backbone.posterior import Posterior, Prior, Smile, posterior_of
from volfeed.fitting.carry.policies import Carry
from volfeed.fitting.carry.stock import StockCarry
from volfeed.fitting.fit import NO_FORWARD, Quotes, Terms, fit, structure_bands, unfounded
from volfeed.fitting.smile.arbitrage_gate import FAULTS
from volfeed.fitting.smile.calendar_order import fit_surface
from volfeed.fitting.smile.evidence import NEVER, evidence_of
from volfeed.fitting.smile.expiry_fit import Evidence, ExpiryFit
from volfeed.fitting.smile.quote_bands import NO_BANDS
from volfeed.fitting.solution import Solution
from volfeed.market.instants import SECOND
from volfeed.market.rejection_reasons import Reason
from volfeed.market.structures import Structure
from volfeed.numerics.arrays import Records
from volfeed.pricing.mixture import Mixture
from volfeed.tracking import fit_interface, motion
from volfeed.tracking.state import State

_HELD = 900 * SECOND  # for which an expiry outlives its last price
_WITHDRAWN = (Reason.STALE, Reason.OUT_OF_RANGE)  # quotes that are gone for good hold none
_RATES_KEPT, _DIVIDENDS_KEPT = 59 * SECOND, 600 * SECOND  # before they are fitted again
_RATE_HALF_LIFE = 2400 * SECOND  # of one fit's weight in the rates: they average about 60 fits
_JUMP, _LEAST_JUMP = 4.0, 0.01  # standard errors of one fit, and a rate beside them
# An expiry is refitted once its discount factor is out by this much, and by this share of the
# standard error that one fit gives it.
_STALE_CARRY = 2e-4, 0.25
_NEIGHBOURS = 2  # on each side: further expiries add nothing to a backbone's prior


class Refitter:
    """Keeps the last fit of each expiry, and what the fits have found of the carry."""

    def __init__(self, state: State) -> None:
        self._state = state
        self.solutions: dict[int, Solution] = {}  # never changed in place
        self.skipped: dict[int, str] = {}
        self.assumed: dict[str, str] = {}  # of the carry
        self.stock: StockCarry | None = None
        self.counts = Counter[str]()  # of the expiries fitted so far, by reason
        self.rated_at, self.rated = 0, 0.0  # when the rates were fitted, and the fits in them

    def restart(self, quotes: Quotes, terms: Terms, reason: str) -> None:
        """Replace the state with the pure fit of these quotes."""
        state, (posterior, solutions, chains, skipped) = self._state, fit(quotes, terms)
        for expiry in state.places:
            state.drop(expiry)
        state.set_mixtures({at: own.fit.mixture for at, own in solutions.items()})
        state.adopt(
            {at: (own.fit, chains[at], posterior.carries[at]) for at, own in solutions.items()}
        )
        tracks = state.laws.tracks
        tracks["review_at"] = tracks["rate_error"] = tracks["unchecked"] = self.rated = 0
        self._take_carry(posterior)
        self.solutions, self.skipped = solutions, skipped
        self.counts[reason] += len(solutions)

    def refit(
        self, due: dict[int, str], structures: Sequence[Structure], terms: Terms, weight: float,
        keeping_up: bool,
    ) -> None:  # fmt: skip
        """Leave the `due` expiries fitted to their quotes and through the gate, or else left out.

        The state is their prior, at this `weight`. The rates are fitted too, if they are due.
        """
        state, now, ordered = self._state, terms.carry.now, not self._state.spec.per_expiry
        legs = {leg.expiry for structure in structures for leg in structure.legs}
        chain_of = cache(partial(state.chain, keeping_up=keeping_up))
        reviews = {at: self._held_until(at) for at in due.keys() - legs if not len(chain_of(at))}
        self.leave_out(gone := {at: "" for at, until in reviews.items() if until <= now})
        wanted, laws, carries = due.keys() - gone, state.mixtures(), state.carries()
        whole = self.owes_rates(now, keeping_up) or not self.solutions
        chains = {at: chain_of(at) for at in (wanted | laws.keys() if whole else wanted)}
        posterior = self._posterior(chains, structures, terms, weight, whole)
        fitted = {at: own for at, own in posterior.carries.items() if at in chains}
        self.leave_out(dict.fromkeys(wanted - fitted.keys(), NO_FORWARD))
        stale = {at: "carry" for at in fitted if at in laws and self._is_stale(at, fitted[at])}
        due, carries = stale | {at: due[at] for at in wanted & fitted.keys()}, carries | fitted
        bands = structure_bands(structures, carries, posterior.inputs, terms.rules)

        @cache
        def evidence(at: int) -> Evidence:
            track, hold = state.track(at), int(terms.rules.spike_seconds * SECOND)
            smile = posterior.smiles[at] if at in fitted else self._moved_smile(at)
            young = now - hold if track["known"] and not track["interpolated"] else NEVER
            own, spike = evidence_of(
                at, chain_of(at), bands, carries[at], smile, terms.rules, young
            )
            reviews.setdefault(at, spike and spike + hold)
            memory = NO_BANDS
            if young < NEVER:
                memory = fit_interface.memory_of(state.laws, state.places[at], own.bands, weight)
            return own._replace(memory=memory, last=laws[at].table) if len(memory) else own

        sds = dict(zip(state.places, state.laws.tracks["sd"].tolist(), strict=True))
        if new := {at: chains[at] for at in due.keys() - laws.keys() - legs}:
            levels = {at: sds[at] for at in laws} | {at: evidence(at).sd for at in new}
            self.leave_out(causes := unfounded(new, levels, now))
            due = {at: why for at, why in due.items() if at not in causes}
        earlier = self.solutions.keys() - due
        kept = {at: _moved(self.solutions[at].fit, laws[at], sds[at]) for at in earlier}
        given = {at: evidence(at) if at in due else kept[at].evidence for at in sorted(kept | due)}
        fits = fit_surface([*given.values()], terms.clock, kept, evidence, ordered)

        state.set_mixtures({at: own.mixture for at, own in fits.items() if own is not kept.get(at)})
        fits = {at: own for at, own in fits.items() if at in due or own.evidence is not given[at]}
        state.adopt({at: (own, chain_of(at), carries[at]) for at, own in fits.items()})
        for at in fits:
            state.track(at)["review_at"] = reviews[at]
            self.counts[due.get(at, "order")] += 1
            self.skipped.pop(at, None)
        if whole:
            self._take_carry(posterior)
        solutions = {at: Solution(own, bands) for at, own in fits.items()}
        self.solutions = dict(sorted((self.solutions | solutions).items()))
        faults = zip(
            state.places, motion.gate(*state.laws[:2], False, ordered).tolist(), strict=True
        )
        self.leave_out({at: f"it failed the gate: {FAULTS[own]}" for at, own in faults if own})
        if not self.solutions:
            raise FitError("the surface failed the gate")

    def owes_rates(self, now: int, keeping_up: bool) -> bool:
        """Return whether the rates are due. Quotes that lag the market would mislead them."""
        return keeping_up and not 0 <= now - self.rated_at < _RATES_KEPT

    def leave_out(self, causes: Mapping[int, str]) -> None:
        """Drop these expiries. Those with a cause are named in `skipped`."""
        if causes:
            for expiry in causes.keys() & self._state.places.keys():
                self._state.drop(expiry)
            self.solutions = {at: own for at, own in self.solutions.items() if at not in causes}
            self.skipped = {at: why for at, why in {**self.skipped, **causes}.items() if why}

    def _posterior(
        self, chains: Mapping[int, Records], structures: Sequence[Structure], terms: Terms,
        weight: float, whole: bool,
    ) -> Posterior:  # fmt: skip
        """Fit the backbone of these chains. Unless it is the `whole` one, the carry is held."""
        state, now, stock = self._state, terms.carry.now, self.stock
        known = state.laws.tracks["known"].nonzero()[0]
        near = known.searchsorted([state.places[at] for at in chains])[:, None]
        places = known[(abs(near - np.arange(len(known))) <= _NEIGHBOURS).any(axis=0)]
        means, errors = fit_interface.backbone_of(state.laws, places)
        expiries, noises = (state.laws.tracks[name][places] for name in ("expiry", "rate_error"))
        holds = not whole or bool(stock and 0 <= now - stock.time < _DIVIDENDS_KEPT)
        prior = Prior(expiries, means, errors / math.sqrt(weight), stock, holds)
        if not whole:
            return posterior_of(chains, structures, terms.carry, terms.clock, prior)
        self.rated *= 0.5 ** (abs(now - self.rated_at) / _RATE_HALF_LIFE)
        noises[noises == 0] = math.inf
        # The expiries err together, so between them they count once.
        prior.errors[:, RATE] = noises * math.sqrt(len(places) / (self.rated + 1e-9))
        posterior = posterior_of(chains, structures, terms.carry, terms.clock, prior)

        def has_jumped(own: Posterior, gain: float) -> bool:
            move = own.smiles[expiries[best := noises.argmin()]].params[RATE] - means[best, RATE]
            return bool(abs(move) > gain * math.hypot(_JUMP * noises[best], _LEAST_JUMP))

        # The heavy tails of the quotes' noise may halve the gain of a fit.
        if len(places) and has_jumped(posterior, 0.5 / (1 + self.rated)):
            prior.errors[:, RATE] = math.inf
            alone = posterior_of(chains, structures, terms.carry, terms.clock, prior)
            if has_jumped(alone, 1.0):
                posterior, self.rated = alone, 0.0
        return posterior

    def _take_carry(self, posterior: Posterior) -> None:
        for expiry in posterior.carries:
            track = self._state.track(expiry)
            track["rate_error"] = track["rate_error"] or posterior.smiles[expiry].rate_error
        self.assumed, self.stock = posterior.assumed, posterior.inputs.stock
        self.rated_at, self.rated = posterior.inputs.now, self.rated + 1

    def _is_stale(self, expiry: int, carry: Carry) -> bool:
        track = self._state.track(expiry)
        most = max(_STALE_CARRY[0], _STALE_CARRY[1] * track["rate_error"] * track["years"])
        return bool(abs(math.log(carry.discount) + track["rate"] * track["years"]) > most)

    def _moved_smile(self, expiry: int) -> Smile:
        """Return the backbone of an expiry that is not due, for when a neighbour presses on it."""
        state, smile = self._state, self.solutions[expiry].fit.evidence.backbone
        params = fit_interface.backbone_of(state.laws, np.array([state.places[expiry]]))[0][0]
        return smile._replace(params=params)

    def _held_until(self, expiry: int) -> int:
        """Return when an expiry that has lost its last price leaves the surface."""
        track, table = self._state.track(expiry), self._state.table
        own = slice(track["start"], track["stop"])
        if not track["known"] or np.isin(table.standing[table.rows[own]], _WITHDRAWN).any():
            return 0
        return int(table.quotes.states["time"][own].max(initial=0)) + _HELD


def _moved(fit: ExpiryFit, law: Mixture, sd: float) -> ExpiryFit:
    """Return a fit with its mixture as the filter has moved it. `_replace` is far slower."""
    if fit.mixture is law:
        return fit
    own = fit.evidence if fit.interpolated else Evidence._make((*fit[0][:4], sd, *fit[0][5:]))
    return ExpiryFit(own, law, *fit[2:])
