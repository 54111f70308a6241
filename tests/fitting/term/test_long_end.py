import numpy as np
import pytest

import volfeed
from tests.support import hiding, measures
from tests.support.made_up import chain
from volfeed.market.key_figures import key_figures
from volfeed.surface.document import summary_of

SHORT = chain(days=[3, 7, 10], strikes=np.arange(90, 110.1), vol=[0.22, 0.2, 0.21], skew=-0.5)


def at_three_years(quotes, **prior):
    result = volfeed.fit(quotes, config={"heston": {"prior": prior}})
    return result.surface.implied_vol(result.surface.forward(3.0), 3.0), result


def test_the_prior_decides_as_far_as_the_quotes_do_not_reach():
    (plain, _), (high, result) = at_three_years(SHORT), at_three_years(SHORT, theta=0.16)
    assert plain == pytest.approx(0.21, abs=0.02)
    assert 0.27 < high < 0.4
    assert result.models["heston"].at_bounds == ()
    assert measures.worst_arbitrage(result.surface) < 1e-9
    far = chain(days=[30, 182, 365, 730])
    assert at_three_years(far, theta=0.16)[0] == pytest.approx(0.2, abs=0.01)


def test_hestons_parameters_lean_to_their_prior():
    kappas = [
        at_three_years(SHORT, kappa=own)[1].models["heston"].params["kappa"] for own in (1, 20)
    ]
    assert kappas[1] > 1.5 * kappas[0]
    with pytest.raises(volfeed.VolfeedError, match=r"prior\.theta = 20 is outside"):
        at_three_years(SHORT, theta=20)


@pytest.mark.parametrize("models", [[], ["heston"]])
def test_the_error_bar_widens_away_from_the_quotes(models):
    surface = volfeed.fit(SHORT, models).surface
    by_time = [surface.vol_error_bar(100, days / 365) for days in (7, 8.5, 30, 365, 3650)]
    assert (np.diff(by_time) > 0).all()
    by_strike = surface.vol_error_bar([100, 90, 85, 75], surface.expiries[1])
    assert (np.diff(by_strike) > 0).all()
    quoted = surface.quality(surface.expiries[1])["vol_error_bar"]
    assert by_strike[0] == pytest.approx(quoted, rel=0.001)


def test_a_constant_maturity_far_beyond_the_quotes_is_marked_and_not_kept():
    document = volfeed.fit(SHORT).to_document()
    assert [own["extrapolated"] for own in document["constant_maturity"]] == [False, *[True] * 4]
    assert [name for name in key_figures(document) if "atm" in name] == ["atm_7d"]
    assert key_figures(document)["atm_7d"] == pytest.approx(0.2, abs=0.001)
    assert summary_of(document)["atm_30d_extrapolated"]


@pytest.mark.parametrize(
    ("cuts", "days", "floor"), [((4, 8, 14), 30, 4.0), ((45, 95, 190), 1095, 2.0)]
)
def test_hidden_long_expiries_of_spx(cuts, days, floor):
    rows = [row for own in hiding.spx_closes() for row in own.long_end(cuts, days)]
    _, worst, within, _ = hiding.figures(rows)
    assert (worst < floor, within >= 0.9) == (True, True)


def test_the_skew_lasts_into_the_long_end():
    spx = hiding.spx_closes()[0]
    for cut, years in ((4, 30 / 365), (45, 3.0)):
        assert abs(spx.miss(spx.without(spx.days > cut, ["heston"]), years, -2.0)[1]) < 3
