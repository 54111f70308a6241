import numpy as np
import pytest

from tests.support.made_up import chain, shifted
from volfeed.adapters.quote_records import Context, parse_frame
from volfeed.calibration.engine import Engine
from volfeed.config.settings import Settings

HALF = 0.02


def fit(engine, quotes, reuse):
    """Each expiry's law after these quotes."""
    engine.apply(parse_frame(quotes, Context(Settings().spec, "test")).batches[0])
    engine.fit_surface(reuse)
    return [own.mixture for own in engine.fits.values()]


def prices(engine, quotes):
    surface = engine.calibration().surface
    return np.array([surface.price(q.strike, q.expiry, q.kind) for q in quotes.itertuples()])


def same(before, after):
    return [one is other for one, other in zip(before, after, strict=True)]


@pytest.fixture
def engine():
    return Engine("XYZ", Settings().spec("XYZ"), Settings().calibration("XYZ"))


def test_a_small_move_keeps_the_laws_on_the_new_forward_until_there_is_time(engine):
    first, moved = fit(engine, chain(), False), chain(1, spot=100.01, vol=0.20005)
    assert same(first, fit(engine, moved, True)) == [True] * 3
    assert engine.provisional
    assert engine.calibration().surface.forward(30 / 365) == pytest.approx(100.2569, abs=1e-3)

    engine.fit_surface()
    fresh = Engine("XYZ", engine.spec, engine.settings)
    fit(fresh, moved, False)
    assert not engine.provisional
    assert prices(engine, moved) == pytest.approx(prices(fresh, moved), abs=1e-9)


def test_only_the_expiry_that_a_quote_has_left_is_solved_again(engine):
    strikes = np.arange(70, 130.1, 0.25)  # so many that one quote hardly moves the mean
    first = fit(engine, chain(strikes=strikes), False)
    moved = shifted(chain(1, strikes=strikes), 1.2 * HALF, strike=105)
    assert same(first, fit(engine, moved, True)) == [True, False, True]


def test_a_bad_print_is_still_refused(engine):
    fit(engine, chain(), False)
    fit(engine, shifted(chain(1), 3.0, strike=105), True)
    refused = engine.rejections().judged_book().records
    assert refused["strike"][refused["reason"] > 0].tolist() == [105]


@pytest.mark.parametrize("seed", range(3))
def test_small_moves_add_up_and_the_surface_stays_near_the_mids(engine, seed):
    rng, spot, vol, kept = np.random.default_rng(seed), 100.0, 0.2, []
    laws = fit(engine, chain(), False)
    for second in range(1, 31):
        spot, vol = spot + rng.normal(0, 0.01), vol + rng.uniform(0, 1e-4)
        quotes = chain(second, spot=spot, vol=vol)
        before, laws = laws, fit(engine, quotes, True)
        kept += same(before, laws)
        two_sided = quotes[quotes.bid > 0]
        error = prices(engine, two_sided) - (two_sided.ask - HALF)
        assert abs(error).max() < HALF / 2
    assert 0.5 < np.mean(kept) < 0.95
