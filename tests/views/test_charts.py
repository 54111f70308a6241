import pytest

import volfeed
from tests.support.made_up import at, chain
from volfeed.views.registry import drawn, scene_of

MARKUP = '<img src=x onerror="window.broken=1"></script><b>'


@pytest.mark.parametrize("premium", ["cash", "coin"])
def test_the_markets_bars_are_at_its_volatilities(premium):
    quotes = chain(skew=0, rate=0, half=0.001).assign(premium=premium)
    if premium == "coin":
        quotes[["bid", "ask"]] /= 100
    result = volfeed.fit(quotes, models=[])
    scene = scene_of(result.to_document(), at().tz, result.quotes.assign(source=MARKUP))
    smile = drawn(scene, "smile", at(days=182).isoformat())["charts"][0]["figure"]["data"]
    (bars,) = (trace for trace in smile if trace["name"] == "bid-ask")
    assert (len(bars["y"]), bars["y"]) == (25, pytest.approx([0.2] * 25, abs=2e-5))
    assert "<img" not in bars["text"][0]


def test_a_notebook_gets_each_figure():
    surface = volfeed.fit(chain(days=[30])).surface
    assert [trace.type for trace in volfeed.fit(chain()).surface.plot().data] == ["surface"] * 2
    for view in ("local_vol", "term_structure", "forward", "density"):
        assert surface.plot(view).layout.title.text.startswith("XYZ")
    (fit,) = surface.plot("smile", surface.expiries[0]).select_traces({"name": "fit"})
    strike, vol = fit.x[len(fit.x) // 2], fit.y[len(fit.x) // 2]
    assert vol == pytest.approx(surface.implied_vol(strike, 30 / 365), rel=1e-5)
    assert surface.plot("smile", 0.5).layout.title.text.startswith("XYZ: smile at 182 days")
    with pytest.raises(volfeed.InputError, match="not a view"):
        surface.plot("smirk")
