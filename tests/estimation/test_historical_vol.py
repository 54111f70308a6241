import numpy as np
import pandas as pd
import pytest
from statsmodels.tsa.regime_switching.markov_regression import MarkovRegression

import volfeed
from tests.support import real_data


def test_maximum_likelihood_matches_statsmodels():
    path = real_data.path("history/kospi200.csv")
    ours, returns = volfeed.estimate_history(path), np.diff(np.log(pd.read_csv(path).close))
    theirs = MarkovRegression(100 * returns, 2, switching_variance=True).fit()
    stay, come, *means, calm, wild = theirs.params
    assert ours.log_likelihood == pytest.approx(theirs.llf + len(returns) * np.log(100), abs=1e-3)
    assert [ours.p12, ours.p21] == pytest.approx([1 - stay, come], rel=0.005)
    assert [ours.sigma1, ours.sigma2] == pytest.approx(np.sqrt([calm / 40, wild / 40]), rel=1e-3)
    assert [ours.mean1, ours.mean2] == pytest.approx(2.5 * np.array(means), abs=0.003)
