"""The surface that the filter moves: each expiry's carry and mixture, and the covariance."""

import math
from collections.abc import Collection, Mapping

import numpy as np

from volfeed.config.calibration import FilterSettings
from volfeed.fitting.carry.policies import Carry
from volfeed.fitting.smile.expiry_fit import ExpiryFit
from volfeed.market.book import Book
from volfeed.market.contracts import ContractSpec
from volfeed.market.instants import YEAR
from volfeed.numerics.arrays import Records
from volfeed.pricing.components import COLUMNS
from volfeed.pricing.mixture import Mixture
from volfeed.tracking import fit_interface
from volfeed.tracking.kalman import BASIS, COMMON, LEVEL, NOISE, STICKINESS
from volfeed.tracking.quote_table import QuoteTable
from volfeed.tracking.tables import TRACK, Laws

Made = dict[int, tuple[int, Mixture]]  # each expiry's last mixture, with its version


class State:
    def __init__(self, spec: ContractSpec, rules: FilterSettings) -> None:
        self.spec, self.rules, self.table = spec, rules, QuoteTable(spec)
        common, covariance = np.zeros(COMMON), np.zeros((COMMON, COMMON))
        common[STICKINESS] = spec.stickiness
        covariance[STICKINESS, STICKINESS] = NOISE.first_stickiness**2
        parts = np.zeros(0, TRACK), np.zeros((0, COLUMNS)), np.zeros((0, 3))
        self.laws = Laws(*parts, common, covariance)
        self.places: dict[int, int] = {}  # of each expiry among the tracks
        self.made: Made = {}
        self._legs: Collection[int] = ()

    def lay_out(self, book: Book, legs: Collection[int]) -> None:
        """Follow the listing of contracts, and the passing of expiries."""
        passed = next(iter(self.places), math.inf) <= book.now
        if book.keys is self.table.keys and legs == self._legs and not passed:
            return
        expiries = sorted(at for at in {*book.spans, *legs} if at > book.now)
        tracks, old = np.zeros(len(expiries), TRACK), self.laws
        tracks["expiry"], tracks["forward"], tracks["sd"] = expiries, 1.0, 1.0
        tracks["years"] = (tracks["expiry"] - book.now) / YEAR
        _, new, kept = np.intersect1d(tracks["expiry"], old.tracks["expiry"], return_indices=True)
        tracks[new], covariance = old.tracks[kept], np.zeros((COMMON + 2 * len(tracks),) * 2)
        new, kept = (np.r_[:COMMON, COMMON + 2 * own, COMMON + 2 * own + 1] for own in (new, kept))
        covariance[np.ix_(new, new)] = old.covariance[np.ix_(kept, kept)]
        bounds = self.table.lay_out(book, expiries)
        tracks["start"], tracks["stop"] = bounds[:-1], bounds[1:]
        self.laws, self._legs = old._replace(tracks=tracks, covariance=covariance), legs
        self.places = {expiry: j for j, expiry in enumerate(expiries)}
        self.made = {at: own for at, own in self.made.items() if at in self.places}

    def track(self, expiry: int) -> Records:
        """Return an expiry's record, as a view."""
        track: Records = self.laws.tracks[self.places[expiry]]
        return track

    def mixtures(self) -> dict[int, Mixture]:
        return mixtures_of(self.laws.tracks, self.laws.components, self.made)

    def carries(self) -> dict[int, Carry]:
        tracks, errors = self.laws.tracks, self.laws.covariance.diagonal()[COMMON::2] ** 0.5
        rows = np.array([tracks["forward"], np.exp(-tracks["rate"] * tracks["years"]), errors]).T
        carries = zip(self.places, rows.tolist(), strict=True)
        return {at: Carry(*row) for at, row in carries if at in self.made}

    def chain(self, expiry: int, keeping_up: bool) -> Records:
        return fit_interface.chain_of(self.laws, self.table.quotes, self.places[expiry], keeping_up)

    def set_mixtures(self, mixtures: Mapping[int, Mixture]) -> None:
        """Put these in place of those that their expiries had."""
        tracks, components, directions = self.laws[:3]
        sizes = tracks["last"] - tracks["first"]
        for expiry, law in mixtures.items():
            sizes[self.places[expiry]] = len(law.table)
        if (sizes != tracks["last"] - tracks["first"]).any():
            firsts = sizes.cumsum() - sizes
            rows = np.arange(sizes.sum()) + (tracks["first"] - firsts).repeat(sizes)
            components, directions = (
                own.take(rows, 0, mode="clip") if len(own) else np.zeros((len(rows), own.shape[1]))
                for own in (components, directions)
            )
            tracks["first"], tracks["last"] = firsts, firsts + sizes
            self.laws = Laws(tracks, components, directions, *self.laws[3:])
        for expiry, law in mixtures.items():
            track = self.track(expiry)
            components[track["first"] : track["last"]] = law.table
            track["version"], track["unchecked"] = track["version"] + 1, True
            self.made[expiry] = int(track["version"]), law

    def adopt(self, fits: Mapping[int, tuple[ExpiryFit, Records, Carry]]) -> None:
        """Take in fits, each with its chain and its carry. Their mixtures are in place.

        If they move most forwards, the level has moved, and the future or spot has yet to follow.
        """
        moves, moneyness = [0.0] * (len(self.made) - len(fits)), self.rules.moneyness
        for expiry, (fit, chain, carry) in fits.items():
            if len(chain):
                self.track(expiry)["premiums"] = fit.evidence.backbone.premiums[0]
            move = fit_interface.adopt(
                self.laws, self.table.quotes, self.table.places, self.places[expiry], chain,
                fit.evidence.bands, fit.value, fit.far, fit.interpolated,
                moneyness or (0.0, math.inf), *carry,
            )  # fmt: skip
            moves.append(move)
        move = sorted(moves, key=abs)[(len(moves) - 1) // 2] if moves else 0.0
        self.laws.common[LEVEL] += move
        self.laws.common[BASIS] -= move

    def drop(self, expiry: int) -> None:
        """Leave an expiry out of the surface."""
        track = self.track(expiry)
        track["known"], track["last"], track["premiums"] = False, track["first"], 0.0
        track["relisted"], self.laws.tracks["unchecked"] = False, True
        self.table.quotes.rejections[track["start"] : track["stop"]] = 0
        self.made.pop(expiry, None)


def mixtures_of(tracks: Records, components: Records, made: Made) -> dict[int, Mixture]:
    """Return each expiry's mixture. An unchanged one stays the same object, so that what was worked
    out from it can be kept."""
    columns = (tracks[name].tolist() for name in ("expiry", "version", "first", "last", "known"))
    mixtures = {}
    for expiry, version, first, last, known in zip(*columns, strict=True):
        if known:
            own = made.get(expiry)
            if own is None or own[0] != version:
                own = made[expiry] = version, Mixture(components[first:last].copy())
            mixtures[expiry] = own[1]
    return mixtures
