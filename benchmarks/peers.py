"""QuantLib's fitters on the same quotes, forwards and times as ours."""

from typing import NamedTuple

import numpy as np
import QuantLib as ql
from scipy.stats import norm

from tests.support import measures
from volfeed.pricing import black
from volfeed.pricing.implied_vol import implied_sd

BODY = (-4, 2.5)  # standard deviations
STRIKE_COUNTS = (10, 15, 20)  # an expiry, for Andreasen-Huge
TODAY = ql.Date(5, 1, 2024)
COUNTER = ql.Actual365Fixed()
ql.Settings.instance().evaluationDate = TODAY
# Everything is in units of the forward, so the spot is 1 and the curves are flat at zero.
SPOT = ql.QuoteHandle(ql.SimpleQuote(1.0))
FLAT = ql.YieldTermStructureHandle(ql.FlatForward(TODAY, 0.0, COUNTER))


class Smile(NamedTuple):
    """One expiry's two-sided out-of-the-money quotes, undiscounted and over the forward."""

    years: float
    days: int
    x: np.ndarray
    bid: np.ndarray
    ask: np.ndarray
    sds: np.ndarray
    atm_sd: float

    def within(self, low, high):
        keep = (np.log(self.x) >= low * self.atm_sd) & (np.log(self.x) <= high * self.atm_sd)
        return self.only(keep)

    def only(self, which):
        return self._replace(**{name: getattr(self, name)[which] for name in self._fields[2:6]})

    @property
    def day_vols(self):
        """QuantLib counts whole days: these volatilities keep each price as it is."""
        return self.sds / np.sqrt(self.days / 365)

    def inside(self, prices):
        return (prices >= self.bid - 1e-12) & (prices <= self.ask + 1e-12)


def smiles_of(result):
    surface, smiles = result.surface, []
    for expiry, part in measures.out_of_the_money(result.quotes, surface).groupby("expiry"):
        part = part.sort_values("strike")
        forward, years = surface.forward(expiry), measures.years_to(surface, expiry)
        x = part.strike.to_numpy() / forward
        bid, ask = (
            part[n].to_numpy() / (forward * surface.discount(expiry)) for n in ("bid", "ask")
        )
        atm_sd = surface.implied_vol(forward, expiry) * years**0.5
        sds = implied_sd(x, (bid + ask) / 2)
        smiles.append(Smile(years, max(round(years * 365), 1), x, bid, ask, sds, atm_sd))
    return smiles


def compared_smiles(result):
    """Andreasen-Huge takes dates, so of a morning and an afternoon series it gets one."""
    return [*{smile.days: smile.within(*BODY) for smile in smiles_of(result)}.values()]


def spaced(smile, count):
    return smile.only(np.unique(np.linspace(0, len(smile.x) - 1, count).round().astype(int)))


def andreasen_huge(smiles, count):
    """On so many strikes of each smile, spread over its range.

    Returns a function that calibrates afresh, so that building the inputs is not timed.
    """
    options = ql.CalibrationSet()
    for smile in (spaced(whole, count) for whole in smiles):
        exercise = ql.EuropeanExercise(TODAY + smile.days)
        for x, vol in zip(smile.x, smile.day_vols, strict=True):
            payoff = ql.PlainVanillaPayoff(ql.Option.Call if x >= 1 else ql.Option.Put, x)
            options.push_back((ql.VanillaOption(payoff, exercise), ql.SimpleQuote(vol)))

    def calibrate():
        fitted = ql.AndreasenHugeVolatilityInterpl(options, SPOT, FLAT, FLAT)
        fitted.calibrationError()
        return fitted

    return calibrate


def andreasen_huge_prices(fitted, smile, x):
    years = smile.days / 365
    return np.array(
        [fitted.optionPrice(years, k, ql.Option.Call if k >= 1 else ql.Option.Put) for k in x]
    )


def svi(smile):
    """A function from moneyness to out-of-the-money price."""
    vols, variance = list(smile.day_vols), smile.atm_sd**2
    section = ql.SviInterpolatedSmileSection(
        TODAY + smile.days, 1.0, list(smile.x), False, vols[0], vols,
        variance / 2, smile.atm_sd / 2, smile.atm_sd, -0.4, 0.0, *[False] * 5, True,
    )  # fmt: skip
    section.volatility(1.0)
    return lambda x: black.time_value(x, np.sqrt([max(section.variance(k), 1e-16) for k in x]))


def sabr(smile):
    strikes, vols = ql.Array(list(smile.x)), ql.Array(list(smile.sds / smile.years**0.5))
    atm = smile.atm_sd / smile.years**0.5
    fitted = ql.SABRInterpolation(
        strikes, vols, smile.years, 1.0, atm, 1.0, 1.0, -0.5, False, True, False, False
    )
    fitted(1.0, True)
    return lambda x: black.time_value(x, np.array([fitted(k, True) for k in x]) * smile.years**0.5)


def heston(smiles, start):
    """Returns a function that calibrates from `start` on vega-weighted price errors."""
    helpers, weights = [], []
    for smile in smiles:
        vegas = norm.pdf(smile.sds / 2 - np.log(smile.x) / smile.sds) * smile.years**0.5
        weights += list(vegas**-2.0)
        for x, vol in zip(smile.x, smile.day_vols, strict=True):
            quote, term = ql.QuoteHandle(ql.SimpleQuote(vol)), ql.Period(smile.days, ql.Days)
            helpers.append(
                ql.HestonModelHelper(
                    term, ql.NullCalendar(), 1.0, x, quote, FLAT, FLAT,
                    ql.BlackCalibrationHelper.PriceError,
                )
            )  # fmt: skip

    def calibrate():
        model = ql.HestonModel(ql.HestonProcess(FLAT, FLAT, SPOT, *start.values()))
        engine = ql.ExponentialFittingHestonEngine(model)
        for helper in helpers:
            helper.setPricingEngine(engine)
        stop = ql.EndCriteria(200, 20, 1e-8, 1e-8, 1e-8)
        model.calibrate(helpers, ql.LevenbergMarquardt(), stop, ql.NoConstraint(), weights)
        return {name: getattr(model, name.replace("xi", "sigma"))() for name in start}

    return calibrate
