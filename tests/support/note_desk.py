"""The close watch and the valuer on a real Redis, a step at a time, with surfaces put there."""

import itertools
import json
from functools import cache

import pandas as pd

import volfeed
from tests.support import made_up
from volfeed.config.loading import parse_settings
from volfeed.daemon.notes.close_watch import CloseWatch
from volfeed.daemon.notes.valuer import Valuer
from volfeed.store.connection import Store
from volfeed.store.keys import NOTES
from volfeed.store.lease import Lease
from volfeed.store.published import Published
from volfeed.store.published_notes import VALUER, PublishedNotes
from volfeed.surface.document import summary_of

# The plain contract closes at 16:00 UTC, on weekdays. The chains start on Monday 2 March 2026.
CLOSE = 3600


def terms(*names, **more):
    """Issued on the Friday before, with a date on Wednesday."""
    names = names or ("XYZ",)
    return {
        "underlyings": [{"name": name, "initial": 100} for name in names],
        "correlations": [0.5] * (len(names) - 1),
        "coupon": 0.073,
        "barriers": [0.95, 0.9],
        "knock_in": 0.8,
        "issued": "2026-02-27",
        "dates": ["2026-03-04", "2026-04-01"],
    } | more


def configured(notes, **more):
    table = {name: {"terms": own, "paths": 1000} for name, own in notes.items()}
    return parse_settings({"notes": table} | more, "test")


@cache
def _document(underlying, level, days, seconds):
    chain = made_up.chain(spot=level, strikes=made_up.STRIKES * level / 100, underlying=underlying)
    chain = made_up.with_rows(chain, {"kind": "spot", "bid": level, "ask": level})
    moved = {"time": made_up.at(seconds, days), "expiry": chain.expiry + pd.Timedelta(days=days)}
    return volfeed.fit(chain.assign(**moved), []).to_document()


class Desk:
    def __init__(self, url):
        self.store = Store(url, "volfeed")
        self.published = Published(self.store)
        self.notes = PublishedNotes(self.published)
        self._sequences, self.time = itertools.count(1), 0.0

    def start(self, notes, **more):
        """As after a restart or a reload."""
        settings = configured(notes, **more)
        self.lease = Lease(self.store, NOTES, VALUER, VALUER, 600).acquire("test")
        self.valuer = Valuer(self.lease, settings, lambda: self.time)
        self.watch = CloseWatch("XYZ", settings, self.published)
        return self

    def publish(self, level=100.0, days=0, seconds=0, underlying="XYZ", **changed):
        document = _document(underlying, level, days, seconds) | changed
        document["sequence"], keys = next(self._sequences), self.store.keys(underlying)
        state = {"summary": json.dumps(summary_of(document)), "sequence": document["sequence"]}
        state |= {"fitted_at": self.store.now(), "stale_seconds": 600}
        self.store.client.set(keys("latest"), json.dumps(document))
        self.store.client.hset(keys("state"), mapping=state)
        self.watch.look()
        return document

    def round(self):
        """The notes that were valued, in order."""
        self.time += 2
        return [*iter(self.valuer.take_turn, None)]

    def result(self, name="a"):
        self.round()
        return self.notes.result(name)
