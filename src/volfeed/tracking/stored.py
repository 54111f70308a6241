"""The tracker's state as plain values, for a checkpoint. Its fields are the stored format.

Version 1 has the same fields with a few more, which are passed over, and fewer of each quote's.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from volfeed.market.book import Book
from volfeed.numerics.arrays import Floats
from volfeed.pricing.mixture import Mixture
from volfeed.tracking.kalman import STICKINESS, forward_at
from volfeed.tracking.level import Level
from volfeed.tracking.quote_table import UNSEEN
from volfeed.tracking.refit_rule import Memory
from volfeed.tracking.tracker import Tracker

VERSION = 2

_FIGURES = "years", "forward", "rate", "sd", "stretch", "shock"
_LATER = "skew", "rate_error"  # since version 2
_VARIANCES = "forward_variance", "sd_variance"  # a restart refits, which ends their covariances
_OF_QUOTES = "then", "level", "stretch", "shock", "skew", "ticked", "repeated"
_COLUMNS = {1: 4, VERSION: len(_OF_QUOTES)}  # how many of those each version has


@dataclass
class StoredExpiry:
    figures: dict[str, float]
    interpolated: bool
    weights: Floats
    means: Floats
    widths: Floats
    premiums: Floats


@dataclass
class StoredStickiness:
    ratio: float
    variance: float


@dataclass
class StoredTracker:
    version: int
    now: int
    level: Level
    response: StoredStickiness
    expiries: dict[int, StoredExpiry]
    rated: float = 0.0  # the fits that the rates average


def store(tracker: Tracker, book: Book) -> tuple[StoredTracker, Floats]:
    """Return it with `_OF_QUOTES` for each row of the book; NaN where it has yet to see the row."""
    state, expiries = tracker.state, {}
    variances, table = state.laws.covariance.diagonal().tolist(), state.table
    for expiry, law in state.mixtures().items():
        track, own = state.track(expiry), variances[forward_at(state.places[expiry]) :]
        figures = {name: float(track[name]) for name in (*_FIGURES, *_LATER)}
        figures |= dict(zip(_VARIANCES, own, strict=False))
        premiums = track["premiums"] if track["premiums"][-1] else np.zeros(0)
        parts = law.weights, law.means, law.widths, premiums
        expiries[expiry] = StoredExpiry(figures, bool(track["interpolated"]), *parts)
    quotes = np.full((len(_OF_QUOTES), len(book.rows) + 1), math.nan)
    quotes[:, table.rows_in(book)] = [table.quotes.states[name] for name in _OF_QUOTES]
    quotes[:, book.changed_since(table.revision)] = quotes[:, np.isnan(quotes[0])] = math.nan
    level = replace(tracker.level, seen=tracker.level.seen * book.basis)
    response = StoredStickiness(float(state.laws.common[STICKINESS]), variances[STICKINESS])
    stored = StoredTracker(VERSION, tracker.now, level, response, expiries, tracker.fits.rated)
    return stored, quotes[:, :-1]


def restore(tracker: Tracker, book: Book, stored: StoredTracker, quotes: Floats) -> None:
    """Fill a new tracker, on the book that was stored with it. Every expiry is then refitted."""
    if not (names := _OF_QUOTES[: _COLUMNS.get(stored.version, 0)]):
        raise ValueError(f"its tracker's version is {stored.version}, and {VERSION} is the latest")
    state, table = tracker.state, tracker.state.table
    tracker.now, tracker.level, tracker.fits.rated = stored.now, stored.level, stored.rated
    state.lay_out(book, {*stored.expiries})
    expiries = {at: own for at, own in stored.expiries.items() if at in state.places}
    tracks, _, _, common, covariance = state.laws
    common[STICKINESS] = stored.response.ratio
    covariance[STICKINESS, STICKINESS] = stored.response.variance
    for expiry, own in expiries.items():
        track, first = state.track(expiry), forward_at(state.places[expiry])
        for name in _FIGURES + _LATER:
            track[name] = own.figures[name] if name in _FIGURES else own.figures.get(name, 0.0)
        for i, name in enumerate(_VARIANCES, first):
            covariance[i, i] = own.figures[name]
        track["premiums"][: len(own.premiums)] = own.premiums
        track["known"], track["interpolated"] = True, own.interpolated
    state.set_mixtures({at: Mixture.of(e.weights, e.means, e.widths) for at, e in expiries.items()})
    table.take(book, book.rows["reason"].copy(), book.now)
    columns, states = quotes.reshape(len(names), len(book.rows))[:, table.rows], table.quotes.states
    seen, states["ticked"] = ~np.isnan(columns[0]), stored.level.ticked
    for name, column in zip(names, columns, strict=True):
        states[name] = column
    tracks["faulty"], tracks["relisted"], states["seen"] = True, ~tracks["known"], seen
    table.standing[table.rows[~seen]] = UNSEEN
    tracker.memory, tracker.fits.rated_at = Memory(int(seen.sum()), math.inf), stored.now
    tracker.memory.quoted = True
