"""The fit as a pure function: from quotes, terms and an optional prior to every expiry's law."""

import math
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from volfeed.config.calibration import FilterSettings
from volfeed.errors import FitError
from volfeed.fitting.backbone.lagging import brought_forward, is_lagging
from volfeed.fitting.backbone.posterior import Posterior, posterior_of
from volfeed.fitting.carry.inputs import CarryInputs
from volfeed.fitting.carry.policies import Carry
from volfeed.fitting.earlier_surface import laws_from, prior_from
from volfeed.fitting.smile.arbitrage_gate import FAULTS, fault_of
from volfeed.fitting.smile.calendar_order import fit_surface
from volfeed.fitting.smile.evidence import evidence_of
from volfeed.fitting.smile.expiry_fit import Evidence
from volfeed.fitting.smile.quadratic_programme import NO_LAW
from volfeed.fitting.smile.structure_bands import StructureBand, structure_band
from volfeed.fitting.solution import Solution
from volfeed.market.book import Book
from volfeed.market.chain import CHAIN, chains_of
from volfeed.market.contracts import ContractSpec
from volfeed.market.rejection_reasons import Reason
from volfeed.market.structures import Structure
from volfeed.numerics.arrays import Codes, Records
from volfeed.surface.calibration import Calibration
from volfeed.surface.vol_clock import VolClock

NO_FORWARD = "its forward is unknown"
_LONE = "it has a lone quote"
_AT_ODDS = "it is quoted at one strike, at odds with the other expiries"
HARMLESS = (NO_FORWARD, _LONE, _AT_ODDS)  # such an expiry is left out, and the surface stays live

_LEAST_STRIKES = 3  # which show a level, a slope and a curvature
_AT_ODDS_BY = 0.15  # of the volatility: a year too many on a two-year option takes off 0.18
_LAGGING_ROUNDS = 2  # of moving old quotes by a backbone that was fitted to them


class Quotes(NamedTuple):
    chains: Mapping[int, Records]  # by expiry
    structures: Sequence[Structure] = ()


class Terms(NamedTuple):
    carry: CarryInputs
    clock: VolClock
    rules: FilterSettings


class Fit(NamedTuple):
    posterior: Posterior
    solutions: dict[int, Solution]
    chains: Mapping[int, Records]  # as they were fitted, each row beside its band
    skipped: dict[int, str]  # the expiries that are left out, and why


def quotes_of(
    book: Book, standing: Codes, structures: Sequence[Structure], spec: ContractSpec
) -> Quotes:
    """Take the book's usable quotes as they stand. An expiry may have only structures."""
    legs = {leg.expiry: np.zeros(0, CHAIN) for own in structures for leg in own.legs}
    return Quotes(legs | chains_of(book, standing, spec), structures)


def fit(quotes: Quotes, terms: Terms, prior: Calibration | None = None) -> Fit:
    """Fit the backbone of all expiries, and then each one's mixture in calendar order."""
    (chains, structures), (inputs, clock, rules) = quotes, terms
    known = prior_from(prior, sorted(chains), inputs.now) if prior else None
    posterior = posterior_of(chains, structures, inputs, clock, known)
    for _ in range(_LAGGING_ROUNDS * any(map(is_lagging, chains.values()))):
        chains = brought_forward(quotes.chains, posterior)
        posterior = posterior_of(chains, structures, inputs, clock, known)
    carries = posterior.carries
    bands = structure_bands(structures, carries, posterior.inputs, rules)
    evidence = {
        at: evidence_of(at, chains[at], bands, carry, posterior.smiles[at], rules)[0]
        for at, carry in carries.items()
    }
    if prior:
        laws = laws_from(prior, {at: own.sd for at, own in evidence.items()}, inputs.now)
        evidence = {at: own._replace(last=laws[at].table) for at, own in evidence.items()}
    require_enough([*evidence.values()])
    legs = {leg.expiry for structure in structures for leg in structure.legs}
    sds = {at: own.sd for at, own in evidence.items()}
    skipped = dict.fromkeys(sorted(chains.keys() - carries.keys()), NO_FORWARD)
    skipped |= unfounded({at: chains[at] for at in carries.keys() - legs}, sds, inputs.now)
    founded = [own for at, own in evidence.items() if at not in skipped]
    solutions, before = {}, NO_LAW
    for at, own in fit_surface(
        founded, clock, {}, evidence.__getitem__, not inputs.spec.per_expiry
    ).items():
        if fault := fault_of(own.mixture.table, before):
            skipped[at] = f"it failed the gate: {FAULTS[fault]}"
        else:
            solutions[at] = Solution(own, bands)
            before = before if inputs.spec.per_expiry else own.mixture.table
    if not solutions:
        raise FitError("the surface failed the gate")
    return Fit(posterior, solutions, chains, skipped)


def structure_bands(
    structures: Sequence[Structure], carries: Mapping[int, Carry], inputs: CarryInputs,
    rules: FilterSettings,
) -> list[StructureBand]:  # fmt: skip
    """Return the bands of those structures whose legs all have a carry."""
    priced = (own for own in structures if all(leg.expiry in carries for leg in own.legs))
    return [structure_band(own, carries, inputs, rules.outlier_spreads) for own in priced]


def unfounded(chains: Mapping[int, Records], sds: Mapping[int, float], now: int) -> dict[int, str]:
    """Name those of these chains that a mistyped date would explain, if there are other expiries.

    `sds` are the total volatilities at the money of all expiries.
    """
    thin = {
        at: own for at, own in chains.items() if len(own) and own["strike"][0] == own["strike"][-1]
    }
    vols = {at: sd / math.sqrt(at - now) for at, sd in sorted(sds.items()) if at not in thin}
    causes = {}
    for at, chain in thin.items() if vols else ():
        usual = np.interp(at, [*vols], [*vols.values()]) * math.sqrt(at - now)
        if len(set(chain["is_call"].tolist())) == 1:
            causes[at] = _LONE
        elif not abs(sds[at] / usual - 1) < _AT_ODDS_BY:
            causes[at] = _AT_ODDS
    return causes


def require_prices(priced: bool, standing: Codes) -> None:
    if not priced:
        counts = [f"{n} {Reason(r).label}" for r, n in enumerate(np.bincount(standing)) if r and n]
        raise FitError("no live option has a price" + (f" ({', '.join(counts)})" if counts else ""))


def require_enough(evidence: Collection[Evidence]) -> None:
    if not evidence:
        raise FitError(
            "the forward is unknown: it needs a call and a put at a strike, a future or a spot"
        )
    count = sum(own.two_sided + len(own.structures) for own in evidence)
    if count < 4 * _LEAST_STRIKES:
        strikes = (own.bands["x"][own.bands["fitted"]] for own in evidence)
        count = sum(len(set(own)) for own in strikes) + sum(len(o.structures) for o in evidence)
    if count < _LEAST_STRIKES:
        raise FitError(
            f"too few quotes: a smile needs prices at {_LEAST_STRIKES} strikes, not {count}"
        )
    mids = (own.two_sided or own.bands["pull"][own.bands["fitted"]].any() for own in evidence)
    if not (any(mids) or any(own.structures for own in evidence)):
        raise FitError("too few quotes: no option has both a bid and an ask above intrinsic value")
