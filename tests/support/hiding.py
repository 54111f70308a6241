"""Quotes are hidden from a fit, which is then held against the fit of the whole chain.

Each measure gives rows of days, error and error bar, with the last two in vol points.
"""

from functools import cache

import numpy as np
import pandas as pd

import volfeed
from tests.support import real_data
from tests.support.measures import years_to

EARNINGS = {"time": "2025-10-30T16:30:00-04:00", "name": "earnings"}


class Chain:
    def __init__(self, quotes, config=None):
        self.quotes, self._config = quotes, config
        self.whole = volfeed.fit(quotes, [], config=config).surface
        self.days = (quotes.expiry - self.whole.as_of) / pd.Timedelta(days=1)

    def without(self, hidden, models=()):
        return volfeed.fit(self.quotes[~hidden], models, config=self._config).surface

    def miss(self, surface, expiry, place=0.0):
        """At so many of the whole fit's standard deviations from its forward."""
        years = expiry if isinstance(expiry, float) else years_to(self.whole, expiry)
        strike = self.whole.forward(expiry) * np.exp(place * self.sd(expiry))
        error = surface.implied_vol(strike, expiry) - self.whole.implied_vol(strike, expiry)
        return 365 * years, 100 * error, 100 * surface.vol_error_bar(strike, expiry)

    def sd(self, expiry):
        years = expiry if isinstance(expiry, float) else years_to(self.whole, expiry)
        return self.whole.implied_vol(self.whole.forward(expiry), expiry) * years**0.5

    def inner_expiries(self, most_days):
        inner = [
            at for at in self.whole.expiries[1:-1] if years_to(self.whole, at) < most_days / 365
        ]
        return [self.miss(self.without(self.quotes.expiry == at), at) for at in inner]

    def by_the_calendar(self):
        """The errors at the inner expiries of a variance that is linear in calendar time."""
        years = np.array([years_to(self.whole, at) for at in self.whole.expiries])
        variances = np.array([self.sd(at) ** 2 for at in self.whole.expiries])
        inner = range(1, len(years) - 1)
        linear = [np.interp(years[j], np.delete(years, j), np.delete(variances, j)) for j in inner]
        return 100 * (np.sqrt(linear) - np.sqrt(variances[1:-1])) / np.sqrt(years[1:-1])

    def all_but_fridays(self):
        hidden = self.quotes.expiry.notna() & (self.quotes.expiry.dt.day_of_week != 4)
        return [self.miss(self.without(hidden), self.whole.expiries[0])]

    def long_end(self, cuts, days):
        return [self.miss(self.without(self.days > cut, ["heston"]), days / 365) for cut in cuts]

    def without_wings(self, low=-2.0, high=1.5):
        expiry, listed = self.quotes.expiry, self.whole.expiries
        forward = expiry.map({at: self.whole.forward(at) for at in listed})
        places = np.log(self.quotes.strike / forward) / expiry.map(
            {at: self.sd(at) for at in listed}
        )
        return self.without((places < low) | (places > high))

    def wings(self, place=-4.0, **kept):
        surface = self.without_wings(**kept)
        listed = [at for at in surface.expiries if 7 <= 365 * years_to(surface, at) <= 400]
        return [self.miss(surface, at, place) for at in listed]


@cache
def spx_closes():
    return [Chain(volfeed.read_quotes(real_data.path(name))) for name in real_data.SPX_CLOSES]


def aapl_quotes():
    return volfeed.read_quotes(real_data.path(real_data.AAPL), "AAPL", "2025-10-06")


def aapl_around_earnings():
    chain = Chain(aapl_quotes(), {"underlyings": {"AAPL": {"events": [EARNINGS]}}})
    around = chain.whole.expiries[2:4]
    return [chain.miss(chain.without(chain.quotes.expiry == at), at) for at in around]


def figures(rows):
    """The rms and the worst error, the share within two bars, and the bars' rms over that rms."""
    _, errors, bars = np.array(rows).T
    rms = np.sqrt(np.mean(errors**2))
    within = np.mean(abs(errors) <= 2 * bars)
    return rms, abs(errors).max(), within, np.sqrt(np.mean(bars**2)) / rms
