"""The tracker's state as plain values, for a checkpoint. Its fields are the stored format."""

import math
from dataclasses import dataclass, replace

import numpy as np

from volfeed.market.book import Book
from volfeed.numerics.arrays import Floats
from volfeed.pricing.mixture import Mixture
from volfeed.tracking.level import Level, Response
from volfeed.tracking.state import Reading
from volfeed.tracking.tracker import Tracker

VERSION = 1

_FIGURES = (
    "years", "forward", "forward_variance", "rate", "lead", "sd", "sd_variance", "stretch", "shock",
)  # fmt: skip
_OF_QUOTES = ("then", "level", "stretch", "shock")


@dataclass
class StoredExpiry:
    figures: dict[str, float]
    interpolated: bool
    weights: Floats
    means: Floats
    widths: Floats
    premiums: Floats


@dataclass
class StoredTracker:
    version: int
    now: int
    behind_until: int
    level: Level
    response: Response
    rates: dict[int, Reading]
    expiries: dict[int, StoredExpiry]


def store(tracker: Tracker, book: Book) -> tuple[StoredTracker, Floats]:
    """With it, `_OF_QUOTES` for each row of the book; NaN where the tracker has yet to see it."""
    expiries, marks = {}, tracker.marks
    for expiry, law in tracker.laws().items():
        track = tracker.tracks[tracker.places[expiry]]
        figures = {name: float(track[name]) for name in _FIGURES}
        premiums = track["premiums"] if track["premiums"][-1] else np.zeros(0)
        expiries[expiry] = StoredExpiry(
            figures, bool(track["interpolated"]), law.weights, law.means, law.widths, premiums
        )
    rows, quotes = marks.rows_in(book), np.full((len(_OF_QUOTES), len(book.rows) + 1), math.nan)
    for name, column in zip(_OF_QUOTES, quotes, strict=True):
        column[rows] = marks.table[name]
    quotes[:, marks.unseen(book)] = math.nan
    level = replace(tracker.level, seen=tracker.level.seen * book.basis)
    parts = tracker.now, tracker.behind_until, level, tracker.response, tracker.rates, expiries
    return StoredTracker(VERSION, *parts), quotes[:, :-1]


def restore(tracker: Tracker, book: Book, stored: StoredTracker, quotes: Floats) -> None:
    """Into a new tracker, on the book that was stored with it. Every expiry is then due."""
    if stored.version != VERSION:
        raise ValueError(f"its tracker's version is {stored.version}, not {VERSION}")
    tracker.now, tracker.behind_until, tracker.rates = stored.now, stored.behind_until, stored.rates
    tracker.level, tracker.response = stored.level, stored.response
    tracker.lay_out(book, {*stored.expiries})
    laws = {}
    for expiry in stored.expiries.keys() & tracker.places.keys():
        own, track = stored.expiries[expiry], tracker.tracks[tracker.places[expiry]]
        for name in _FIGURES:
            track[name] = own.figures[name]
        track["premiums"][: len(own.premiums)], track["solved_sd"] = own.premiums, track["sd"]
        track["known"], track["interpolated"] = True, own.interpolated
        laws[expiry] = Mixture.of(own.weights, own.means, own.widths)
    tracker.set_laws(laws)
    tracker.tracks["due"] = True
    marks = tracker.marks
    own_quotes = quotes.reshape(len(_OF_QUOTES), len(book.rows))[:, marks.rows]
    marks.resume(book, np.flatnonzero(np.isnan(own_quotes[0])))
    for name, column in zip(_OF_QUOTES, own_quotes, strict=True):
        marks.table[name] = column
    marks.table["met"] = ~np.isnan(own_quotes[0])
    tracker.rated_quotes = tracker.began_with = int(marks.table["met"].sum())
