"""Which expiries are fitted again, and the return to the pure fit."""

import numpy as np
import pytest

import volfeed
from tests.support import real_data, upsets
from tests.support.made_up import at, chain, shifted, with_rows
from volfeed.adapters.context import Context
from volfeed.adapters.quote_records import parse_frame
from volfeed.config.settings import Settings
from volfeed.daemon.stages.calibrator.checkpoint import new_engine

STRADDLE = {"kind": "structure", "code": "STRD", "strike": 100, "expiry": at(days=91), "ask": 9}
NEW_STRIKE = chain(2, spot=100.1, days=[91], strikes=[101])
UPDATES = {
    "the same prices": ([chain(1)], {}),
    "a move that the filter follows": ([chain(1, spot=100.5, vol=0.205)], {}),
    "a new strike": ([chain(1, spot=100.1), NEW_STRIKE], {"listing": 1}),
    "a quote that is missed": ([shifted(chain(1), 0.035, 110)], {"innovation": 1}),
    "a far move": ([chain(1, vol=0.24, skew=-0.12, half=0.1)], {"moved": 3}),
    "five busy minutes": ([chain(50 * n, spot=100 + n % 2 / 10) for n in range(1, 7)], {"age": 3}),
    "a structure": ([with_rows(chain(1), STRADDLE)], {"structure": 1}),
    "a book that stands still": ([chain().assign(time=at(210))], {"forgotten": 3}),
}  # fmt: skip


@pytest.mark.parametrize("case", UPDATES)
def test_each_refit_is_counted_under_its_reason(case):
    (updates, expected), settings = UPDATES[case], Settings()
    engine = new_engine("XYZ", settings).engine
    for n, quotes in enumerate([chain(), *updates]):
        engine.apply(*parse_frame(quotes, Context(settings.spec, "")).batches)
        engine.fit_surface()
        if not n:
            engine.tracker.fits.counts.clear()
    assert engine.tracker.fits.counts == expected


@pytest.mark.parametrize("skew", [-0.35, 0.15])
def test_a_wide_book_returns_to_its_pure_fit_from_any_opening_skew(skew):
    terms = {"days": [30], "strikes": np.linspace(88, 112, 9), "vol": 0.3}
    calibrator, book = volfeed.Calibrator("XYZ", models=[]), chain(half=0.25, **terms)
    calibrator.update(chain(skew=skew, half=0.05, **terms))
    distances = []
    for seconds in range(1, 302, 10):
        result = calibrator.update(quotes := book.assign(time=at(seconds)))
        distances.append(upsets.distance_from_pure_fit(result, quotes))
    assert distances[0] > 0.5
    assert distances[-1] < 0.01


@pytest.mark.parametrize("seed", range(4))
def test_an_unchanged_book_returns_to_its_pure_fit_after_any_history(seed):
    book = with_rows(chain(half=0.1), {"kind": "spot", "last": 100.0})
    assert upsets.after_a_history(book, seed) < 0.05


def test_an_expiry_that_is_added_to_the_rest_gives_the_fit_of_the_whole():
    book = volfeed.read_quotes(real_data.path("days/mod-2026-07-22.csv.gz"))
    for expiry in book.expiry.dropna().unique()[[0, -1]]:
        calibrator = volfeed.Calibrator("MOD", models=[])
        calibrator.update(book[book.expiry != expiry])
        result = calibrator.update(book[book.expiry == expiry])
        assert upsets.distance_from_pure_fit(result, book) < 0.01


def test_repeated_quotes_that_the_fit_has_missed_move_nothing():
    book = shifted(shifted(chain(half=0.25), 0.4, 90), -0.4, 100).assign(exercise="american")
    calibrator = volfeed.Calibrator("XYZ", models=[])
    first = calibrator.update(book)
    priced = first.quotes.dropna(subset=["bid", "model_price"])
    assert not priced.model_price.between(priced.bid, priced.ask).all()
    for seconds in range(20, 181, 20):
        result = calibrator.update(book.assign(time=at(seconds)))
    assert upsets.distance_from_pure_fit(result, book.assign(time=at(180))) < 0.01
