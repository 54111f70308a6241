import numpy as np
import pandas as pd
import pytest
import QuantLib as ql

import volfeed
from tests.support import made_up, real_data, servers


def test_exports(tmp_path):
    surface = volfeed.fit(real_data.chain("SPX"), models=[]).surface
    with ql.SavedSettings():
        ql.Settings.instance().evaluationDate = ql.Date(5, 1, 2024)
        engine = ql.AnalyticEuropeanEngine(volfeed.to_quantlib(surface))
        for day, expiry in {at.date(): at for at in surface.expiries}.items():
            for strike in (4000.0, 4700.0, 4900.0):
                exercise = ql.EuropeanExercise(ql.Date(day.day, day.month, day.year))
                option = ql.VanillaOption(ql.PlainVanillaPayoff(ql.Option.Put, strike), exercise)
                option.setPricingEngine(engine)
                assert option.NPV() == pytest.approx(
                    surface.price(strike, expiry, "put"), abs=0.003
                )
    made_up.chain(skew=0).to_csv(path := tmp_path / "chain.csv", index=False)
    assert servers.volfeed("export", path, tmp_path / "grid.xlsx").returncode == 0
    grid = pd.read_excel(tmp_path / "grid.xlsx").query("moneyness == 1")
    assert np.ravel(grid[["implied_vol", "local_vol"]]) == pytest.approx(0.2, abs=0.005)
