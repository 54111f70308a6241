"""From the tracker to a fit: the due expiries' quotes, with the last surface as the prior."""

import math
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from volfeed.config.calibration import FilterSettings
from volfeed.fitting.backbone.model import CURVATURE, LOG_SD, OWN, PREPAID, RATE, SKEW
from volfeed.fitting.backbone.posterior import Posterior, Prior, posterior_of
from volfeed.fitting.backbone.shape import shape_of
from volfeed.fitting.carry.inputs import CarryInputs
from volfeed.fitting.carry.policies import Carry
from volfeed.fitting.smile.evidence import NEVER, evidence_of
from volfeed.fitting.smile.expiry_fit import Evidence
from volfeed.fitting.smile.structure_bands import StructureBand, structure_band
from volfeed.market.instants import SECOND
from volfeed.market.structures import Structure
from volfeed.numerics.arrays import Floats, Ints, Records
from volfeed.numerics.jit import kernel
from volfeed.surface.vol_clock import VolClock
from volfeed.tracking.state import Reading
from volfeed.tracking.tracker import Tracker

_HELD = 900 * SECOND  # for which an expiry outlives its last price
_RATES_KEPT, _DIVIDENDS_KEPT = 59 * SECOND, 600 * SECOND
_MORE = 1.2  # times the quotes that the carry was fitted to, at which it is fitted afresh
_JUMP, _LEAST_JUMP = 4.0, 0.01  # standard errors of one fit, and a rate beside them
_AVERAGED = 30  # fits of the rates, which the tracked ones weigh as at most
_REPEATED = 2.0  # times a forward's standard error: the quotes that gave it are read again
_SMILE_ERRORS = 0.008, 0.1, 0.3  # of a backbone that is read off a mixture: level, skew, curvature
_STALE_DISCOUNT = 2e-4  # an expiry is solved once its discount factor is out by this much


class Prepared(NamedTuple):
    evidence: Evidence
    chain: Records
    carry: Carry
    review_at: int  # when a spike will have stood long enough, or an empty expiry; or 0


class FitInputs:
    """For one solve. It fits the backbone of the expiries that are due; and once a minute, or when
    the book has grown, that of all of them, with the rates.

    Those solved `afresh` do without their last surface."""

    def __init__(
        self,
        tracker: Tracker,
        afresh: Collection[int],
        structures: Sequence[Structure],
        inputs: CarryInputs,
        clock: VolClock,
        rules: FilterSettings,
    ) -> None:
        self._tracker, self._rules, self._afresh, self.inputs = tracker, rules, afresh, inputs
        self._legs = {leg.expiry for structure in structures for leg in structure.legs}
        self._tracked = tracker.carries()
        self._chains = {expiry: tracker.chain(expiry) for expiry in tracker.due()}
        self.gone = [at for at, chain in self._chains.items() if not (len(chain) or self._held(at))]
        for expiry in self.gone:
            del self._chains[expiry]
            self._tracked.pop(expiry, None)
        due, quotes = {*self._chains}, int(np.count_nonzero(tracker.marks.flags))
        readings = {at: own for at, own in tracker.rates.items() if at in self._tracked}
        self._grown = not (readings and quotes < _MORE * tracker.rated_quotes)
        self.rated_quotes = quotes if self._grown else tracker.rated_quotes
        readings, self._read_at = {} if self._grown else readings, inputs.now
        recent = [own for own in readings.values() if 0 <= inputs.now - own.time < _RATES_KEPT]
        if afresh and recent and all(own.variance >= own.noise for own in recent):
            # While the book fills, its first reading is replaced: it is of a part of these quotes.
            readings, recent, self._read_at = {}, [], recent[0].time
        self.whole = not recent
        if self.whole:
            self._chains |= {at: tracker.chain(at) for at in self._tracked.keys() - due}
        posterior = posterior_of(self._chains, structures, inputs, clock, self._prior(readings))
        if self.whole and _has_moved(readings, posterior):
            alone = posterior_of(self._chains, structures, inputs, clock, self._prior({}))
            if _has_jumped(readings, alone):
                readings, posterior = {}, alone
        self.posterior = posterior
        self.inputs, self.readings = posterior.inputs, tracker.rates
        if self.whole:
            self.readings = {at: self._reading(at, readings.get(at)) for at in posterior.carries}
            due |= {
                at
                for at, own in self._tracked.items()
                if at in posterior.carries
                and abs(math.log(posterior.carries[at].discount / own.discount)) > _STALE_DISCOUNT
            }
        fitted = {at: own for at, own in posterior.carries.items() if at in self._chains}
        self.carries = self._tracked | fitted
        self.due = sorted(due & fitted.keys())
        self.unknown = [at for at in due - fitted.keys() if len(self._chains[at])]
        self.structures: list[StructureBand] = [
            structure_band(structure, self.carries, self.inputs, rules.outlier_spreads)
            for structure in structures
            if all(leg.expiry in self.carries for leg in structure.legs)
        ]
        self.prepared: dict[int, Prepared] = {}

    def evidence(self, expiry: int) -> Evidence:
        """Of any expiry that has a carry."""
        if expiry not in self.prepared:
            self.prepared[expiry] = self._prepare(expiry)
        return self.prepared[expiry].evidence

    def is_leg(self, expiry: int) -> bool:
        """Whether a live structure has a leg that expires then."""
        return expiry in self._legs

    def _held(self, expiry: int) -> bool:
        if self.is_leg(expiry):
            return True
        return (
            expiry in self._tracked and self.inputs.now < self._tracker.emptied_at(expiry) + _HELD
        )

    def _prior(self, readings: dict[int, Reading]) -> Prior | None:
        tracker, stock = self._tracker, self.inputs.stock
        if not self._tracked:
            return None
        expiries = np.array([*self._tracked])
        means, errors = _tracked_backbone(tracker.tracks, tracker.components, expiries)
        errors[:, PREPAID] *= _REPEATED
        if self._afresh:  # the last smiles rest on a part of the same quotes
            errors[[at in self._chains for at in self._tracked], LOG_SD:] = math.inf
            errors[[at in self._afresh for at in self._tracked], PREPAID] = math.inf
        if self.whole:
            errors[:, RATE] = [
                math.sqrt(len(readings) * own.variance) if (own := readings.get(at)) else math.inf
                for at in self._tracked
            ]
        holds = bool(stock and 0 <= self.inputs.now - stock.time < _DIVIDENDS_KEPT)
        return Prior(expiries, means, errors, stock, (holds and not self._grown) or not self.whole)

    def _reading(self, expiry: int, last: Reading | None) -> Reading:
        """Count one more fit into the variance of a rate. The first one's own is the `noise`."""
        smile = self.posterior.smiles[expiry]
        noise = last.noise if last else smile.rate_error**2
        fits = min(noise / last.variance + 1, _AVERAGED) if last and noise else 1
        return Reading(float(smile.params[RATE]), noise / fits, noise, self._read_at)

    def _prepare(self, expiry: int) -> Prepared:
        tracker, rules, posterior = self._tracker, self._rules, self.posterior
        last, hold = tracker.last_sd(expiry), int(rules.spike_seconds * SECOND)
        smile, chain = posterior.smiles[expiry], self._chains.get(expiry)
        if chain is None:  # a neighbour has pressed on it
            chain, smile = (
                tracker.chain(expiry),
                smile._replace(premiums=np.tile(tracker.premiums(expiry), (2, 1))),
            )
        young, carry = self.inputs.now - hold if last else NEVER, self.carries[expiry]
        evidence, spiked_at = evidence_of(
            expiry, chain, self.structures, carry, smile, rules, young
        )
        if last and expiry not in self._afresh:
            memory = tracker.memory(expiry, evidence.bands)
            if len(memory):
                evidence = evidence._replace(memory=memory, last=tracker.law_table(expiry))
        review_at = spiked_at and spiked_at + hold
        if not (len(chain) or self.is_leg(expiry)):
            review_at = tracker.emptied_at(expiry) + _HELD
        return Prepared(evidence, chain, carry, review_at)


def _best_known(readings: dict[int, Reading], posterior: Posterior) -> tuple[Reading, float] | None:
    """Return the reading with the least noise, and how far this fit has moved its rate."""
    known = [at for at, own in readings.items() if own.noise and at in posterior.smiles]
    if not known:
        return None
    last = readings[best := min(known, key=lambda at: readings[at].noise)]
    return last, float(posterior.smiles[best].params[RATE]) - last.rate


def _has_moved(readings: dict[int, Reading], posterior: Posterior) -> bool:
    """Return whether a rate has moved from its prior by twice what noise would move it."""
    if not (found := _best_known(readings, posterior)):
        return False
    last, move = found
    return move**2 > 4 * last.variance**2 / (last.variance + last.noise)


def _has_jumped(readings: dict[int, Reading], alone: Posterior) -> bool:
    """Return whether the quotes alone put the best known rate far from the tracked one."""
    found = _best_known(readings, alone)
    return found is not None and found[1] ** 2 > _JUMP**2 * found[0].noise + _LEAST_JUMP**2


@kernel
def _tracked_backbone(tracks: Records, components: Floats, expiries: Ints) -> tuple[Floats, Floats]:
    """Read a prior off these expiries of the tracked surface. Their rates are held."""
    means, errors, j = np.empty((len(expiries), OWN)), np.empty((len(expiries), OWN)), 0
    for track in tracks:
        if j < len(expiries) and track["expiry"] == expiries[j]:
            means[j, PREPAID], errors[j, PREPAID] = (
                math.log(track["forward"]),
                math.sqrt(track["forward_variance"]),
            )
            means[j, RATE], errors[j, RATE] = track["rate"], 0.0
            means[j, LOG_SD] = math.log(track["sd"])
            errors[j, LOG_SD] = math.sqrt(track["sd_variance"] + _SMILE_ERRORS[0] ** 2)
            law = components[track["first"] : track["last"]]
            means[j, SKEW], means[j, CURVATURE] = shape_of(law, track["sd"])
            errors[j, SKEW], errors[j, CURVATURE] = _SMILE_ERRORS[1], _SMILE_ERRORS[2]
            j += 1
    return means, errors
