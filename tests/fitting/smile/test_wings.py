import numpy as np
import pandas as pd
import pytest

import volfeed
from tests.support import hiding, measures
from tests.support.made_up import at, black, chain

YEARS = 91 / 365


def svi(log_x):
    return np.sqrt((0.005 + 0.08 * (np.hypot(log_x - 0.03, 0.06) - 0.6 * (log_x - 0.03))) / YEARS)


@pytest.mark.parametrize("step", [1, 5])
def test_a_smile_goes_on_as_it_ends(step):
    strikes, parts = np.arange(80.0, 115.1, step), []
    for kind in ("call", "put"):
        price = black(100, strikes, YEARS, svi(np.log(strikes / 100)), kind)
        parts.append(
            pd.DataFrame(
                {"kind": kind, "strike": strikes, "bid": price - 0.005, "ask": price + 0.005}
            )
        )
    quotes = pd.concat(parts).assign(time=at(), expiry=at(days=91), underlying="XYZ")
    further = np.array([55.0, 65, 120, 125])
    vols = volfeed.fit(quotes, []).surface.implied_vol(further, YEARS)
    assert vols == pytest.approx(svi(np.log(further / 100)), rel=0.06)


@pytest.mark.parametrize("strikes", [range(90, 111), [95, 100, 105]])
def test_a_flat_smile_stays_flat(strikes):
    surface = volfeed.fit(chain(skew=0, strikes=strikes, days=[30]), []).surface
    further = 100 * np.exp(np.array([-4, -3, 3, 4]) * 0.2 * (30 / 365) ** 0.5)
    assert surface.implied_vol(further, 30 / 365) == pytest.approx([0.2] * 4, abs=0.004)


def test_hidden_wings_of_spx():
    rms, _, within, width = hiding.figures([r for own in hiding.spx_closes() for r in own.wings()])
    assert (rms < 0.7, within >= 0.9, width < 3) == (True, True, True)
    calls = [row for own in hiding.spx_closes() for row in own.wings(2.5)]
    assert hiding.figures(calls)[0] < 0.5


def test_wings_never_fall_away_and_keep_lees_bound():
    spx = hiding.spx_closes()[1]
    surface = spx.without_wings()
    for expiry in surface.expiries:
        for places in (-np.arange(2.0, 20), np.arange(3.0, 12)):
            log_x = (places * spx.sd(expiry))[abs(places) * spx.sd(expiry) < 4]
            vols = surface.implied_vol(surface.forward(expiry) * np.exp(log_x), expiry)
            slopes = np.diff(vols**2) * measures.years_to(surface, expiry) / abs(np.diff(log_x))
            assert 0 < slopes.min() <= slopes.max() < 2


def test_a_continued_wing_pushes_no_later_quote_aside():
    assert measures.inside_of(volfeed.fit(hiding.spx_closes()[0].quotes, [])).mean() > 0.9993
