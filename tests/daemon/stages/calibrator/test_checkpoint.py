"""Whatever state quotes can bring about survives the round trip."""

import json
from contextlib import suppress
from dataclasses import asdict, is_dataclass

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from tests.support.made_up import at, chain, shifted, with_rows
from volfeed.adapters.context import Context
from volfeed.adapters.quote_records import parse_frame
from volfeed.config.settings import Settings
from volfeed.daemon.stages.calibrator import checkpoint
from volfeed.errors import FitError
from volfeed.filtering.screen import screen
from volfeed.monitors.drift.cusum import Cusum
from volfeed.store.keys import EntryId
from volfeed.store.serialisation import public_json
from volfeed.tracking.stored import store

SETTINGS = Settings.model_validate(
    {"drift": {"sample_seconds": 1, "warm_up_seconds": 1}, "heston": {"bounds": {"xi": [1, 2]}}}
)
STRADDLE = {"kind": "structure", "code": "STRD", "strike": 100, "expiry": at(days=400), "ask": 19}
EVENTS = {
    "calm": lambda quotes, _: quotes,
    "dirty": lambda quotes, rng: quotes.assign(
        **quotes[["bid", "ask"]].mul(np.exp(rng.normal(0, 0.1, len(quotes))), axis=0)
    ),
    "one-sided": lambda quotes, _: quotes.assign(bid=np.nan),
    "off parity": lambda quotes, _: shifted(quotes, 1.0),
    "a few": lambda quotes, rng: quotes.sample(3, random_state=rng),
    "another source": lambda quotes, _: quotes.assign(source="거래소 \\"),
    "a spot": lambda quotes, _: with_rows(quotes, {"kind": "spot", "bid": 99.9, "ask": 100.1}),
    "a structure": lambda quotes, _: with_rows(quotes, STRADDLE),
}
STEPS = st.tuples(
    st.sampled_from(sorted(EVENTS)),
    st.sampled_from([0.2, 0.21, 0.4]),
    st.sampled_from([1, 60, 9000]),
)
WARM_UP = [("calm", 0.2, 2)] * 8


def state_of(monitored):
    engine, book = monitored.engine, monitored.engine.book
    levels = book.history.times, book.history.levels
    arrays = book.rows, book.heard_at, book.shows_sides, *levels
    return {
        "arrays": [array.tobytes() for array in arrays],
        "book": (book.now, book.level_expiry, book.sources, repr([*book.structures.values()])),
        "models": {name: asdict(fit) for name, fit in engine.models.items()},
        "drift": asdict(monitored.drift.state),
        "health": asdict(engine.health),
        "tracker": [
            asdict(own) if is_dataclass(own) else own for own in store(engine.tracker, book)
        ],
    }


@settings(max_examples=12)
@given(st.lists(STEPS, min_size=4, max_size=10), st.integers(0, 99))
@example([("dirty", 0.2, 60)] * 4 + [("calm", 0.4, 60)] * 4, 0)  # opens the drift alerts
def test_any_reachable_state_survives_the_round_trip(steps, seed):
    monitored, rng = checkpoint.new_engine("XYZ", SETTINGS), np.random.default_rng(seed)
    seconds = 0
    for event, vol, gap in WARM_UP + steps:
        seconds += gap
        quotes = EVENTS[event](chain(seconds, vol=vol, strikes=range(80, 121, 5)), rng)
        for batch in parse_frame(quotes, Context(SETTINGS.spec, "test")).batches:
            monitored.apply(screen(batch, SETTINGS.filter))
        with suppress(FitError):
            monitored.calibrate()

        saved = checkpoint.save(monitored, EntryId(seconds, 1))
        restored = checkpoint.new_engine("XYZ", SETTINGS)
        assert checkpoint.load(restored, saved) == EntryId(seconds, 1)
        np.testing.assert_equal(state_of(restored), state_of(monitored))
        for alert in monitored.alerts.open.values():
            assert json.loads(public_json(alert))["id"] == alert["id"]
    assert monitored.drift.state.detectors


@given(st.lists(st.floats(-1, 1), max_size=12), st.booleans())
@example([1, 1, 1, 0.002], True)  # an alarm that is fading, whose flag is then numpy's own
def test_a_detector_that_is_fed_numpys_numbers_survives_it(figures, trailing):
    monitored, restored = (checkpoint.new_engine("XYZ", SETTINGS) for _ in range(2))
    detector = monitored.drift.state.detectors["figure"] = Cusum(trailing)
    for figure in np.array([0.0] * 7 + figures):
        detector.add(figure, 0.01, 1.0, True)
    checkpoint.load(restored, checkpoint.save(monitored, EntryId()))
    assert restored.drift.state == monitored.drift.state


def test_a_restored_tracker_goes_on_from_a_book_that_lags_the_market():
    def take(monitored, quotes):
        monitored.apply(*parse_frame(quotes, Context(SETTINGS.spec, "test")).batches)

    monitored, restored = (checkpoint.new_engine("XYZ", SETTINGS) for _ in range(2))
    for quotes in (chain(), chain(1, spot=98, vol=0.23).sample(frac=0.2, random_state=0)):
        take(monitored, quotes)
        monitored.calibrate()
    take(monitored, chain(1.1, spot=98, vol=0.23, strikes=[101]))  # new, and yet to be fitted
    checkpoint.load(restored, checkpoint.save(monitored, EntryId()))
    for own in (monitored, restored):
        surface = own.calibrate().surface
        assert surface.forward(1e-3) == pytest.approx(98, abs=0.03)
        assert surface.implied_vol(surface.forward(0.25), 0.25) == pytest.approx(0.23, abs=1e-3)
        assert not own.engine.rejections().reasons.any()


def test_a_frozen_feed_is_still_known_after_a_restart():
    def status(monitored, seconds, spot):
        quotes = with_rows(chain().assign(time=at(seconds)), {"kind": "spot", "last": spot})
        monitored.apply(*parse_frame(quotes, Context(SETTINGS.spec, "test")).batches)
        return set(monitored.calibrate().skipped)

    monitored, restored = (checkpoint.new_engine("XYZ", SETTINGS) for _ in range(2))
    assert [status(monitored, 0, 100.0), status(monitored, 1, 99.0)] == [set(), {"frozen"}]
    checkpoint.load(restored, checkpoint.save(monitored, EntryId()))
    assert [status(restored, seconds, 99.0) for seconds in (10, 20)] == [{"frozen"}] * 2


def test_a_found_event_that_would_be_too_faint_to_find_again_is_kept():
    def events(monitored, seconds, move):
        days = np.arange(7, 43, 7)
        quotes = chain(seconds, days=days, vol=np.sqrt(0.09 + move**2 * 365 / days * (days > 20)))
        monitored.apply(*parse_frame(quotes, Context(SETTINGS.spec, "test")).batches)
        return len(monitored.calibrate().surface.events)

    monitored, restored, new = (checkpoint.new_engine("XYZ", SETTINGS) for _ in range(3))
    assert events(monitored, 0, 0.05) == 1
    checkpoint.load(restored, checkpoint.save(monitored, EntryId()))
    assert (events(restored, 5, 0.024), events(new, 5, 0.024)) == (1, 0)
