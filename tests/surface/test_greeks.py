"""Each greek against a finite difference of what it is defined to be."""

import math

import numpy as np
import pytest
from scipy.stats import norm

import volfeed
from tests.support import real_data
from tests.support.made_up import at, black, chain, with_rows
from volfeed.market.instants import DAY, SECOND, YEAR
from volfeed.pricing.american import Exercise, american_partials, american_values
from volfeed.pricing.mixture import Mixture
from volfeed.pricing.partials import BY_FORWARD
from volfeed.surface.carry_curve import CarryCurve
from volfeed.surface.surface import Slice
from volfeed.surface.vol_clock import VolClock

STRIKES = np.linspace(-1.8, 1.8, 7)  # standard deviations


class Market:
    """A stock, an index or a future, with a skew and a clock whose first days are slow or fast."""

    def __init__(self, seed):
        rng = np.random.default_rng(seed)
        self.spot, self.rate, self.payout = rng.uniform([20, 0.01, 0], [900, 0.07, 0.08])
        self.on_future, self.pace = seed % 3 == 0, rng.uniform(0.2, 1.4)
        self.years = int(rng.uniform(10, 400)) * DAY / YEAR
        dates = np.arange(rng.uniform(0.02, 0.2), self.years, 0.25).tolist() * (seed % 3 == 1)
        self.dividends = [(date, self.spot * rng.uniform(0.001, 0.01)) for date in dates]
        sd, places = rng.uniform(0.12, 0.6) * self.years**0.5, np.linspace(-5, 4, 37)
        weights = np.exp(-(places**2) / np.where(places < 0, 2.6, 1.2))
        weights, means = weights / weights.sum(), np.exp(sd * places)
        law = Mixture.of(weights, means / (weights @ means), np.full(37, 0.3 * sd))
        nodes = [np.array([own]) for own in (self.years, self.forward(), self.discount())]
        spot = None if self.on_future else self.spot
        curve = CarryCurve(*nodes, spot, tuple(self.dividends), on_future=self.on_future)
        clock = VolClock(0, np.array([0, 3 * DAY // SECOND]), np.array([0, 3 / 365 * self.pace]))
        piece = Slice(round(self.years * YEAR), law, "quotes", None, dict)
        self.surface = volfeed.Surface("XYZ", clock, curve, [piece], "live", rng.uniform(0, 2))
        self.strikes = self.forward() * np.exp(sd * STRIKES)
        self.vols = self.surface.implied_vol(self.strikes, self.years)

    def discount(self, time=0.0, rate=0.0):
        return math.exp(-(self.rate + rate) * (self.years - time))

    def forward(self, spot=0.0, time=0.0, rate=0.0):
        if self.on_future:
            return self.spot + spot
        paid = sum(own * math.exp(-(self.rate + rate) * (at - time)) for at, own in self.dividends)
        kept = (self.spot + spot - paid) * math.exp(-self.payout * (self.years - time))
        return kept / self.discount(time, rate)

    def terms(self, spot=0.0, vol=0.0, time=0.0, rate=0.0):
        clock = self.years + 3 / 365 * (self.pace - 1)
        sds = (self.vols + vol) * math.sqrt(self.years * (1 - self.pace * time / clock))
        dividends = tuple((at - time, own) for at, own in self.dividends)
        carry = self.rate + rate, None if self.on_future else self.payout, dividends
        return Exercise(self.forward(spot, time, rate), self.years - time, *carry), sds

    def price(self, kind, exercise, **moved):
        terms, sds = self.terms(**moved)
        if exercise == "american":
            return american_values(terms, self.strikes, np.full(len(sds), kind == "call"), sds)
        discount = math.exp(-terms.rate * terms.years)
        return discount * black(terms.forward, self.strikes, 1.0, sds, kind)

    def delta(self, kind, exercise, time):
        """In closed form, since rounding would swamp a second difference in time."""
        (terms, sds), is_call = self.terms(time=time), np.full(len(self.vols), kind == "call")
        ratio = (self.forward(self.spot, time) - terms.forward) / self.spot
        if exercise == "american":
            return ratio * american_partials(terms, self.strikes, is_call, sds)[BY_FORWARD]
        d1 = np.log(terms.forward / self.strikes) / sds + sds / 2
        return ratio * self.discount(time) * (norm.cdf(d1) - ~is_call)


def differences(market, kind, exercise):
    steps = {"spot": 5e-5 * market.spot, "vol": 2e-5, "time": 1e-7 * market.years, "rate": 1e-7}

    def slope(*names, **moved):
        if not names:
            return market.price(kind, exercise, **moved)
        name, step = names[0], steps[names[0]]
        up, down = (
            slope(*names[1:], **moved | {name: moved.get(name, 0.0) + own}) for own in (step, -step)
        )
        return (up - down) / (2 * step)

    surface, step = market.surface, steps["spot"] / 25
    up, down = (
        surface.at(market.spot + own).price(market.strikes, market.years, kind, exercise)
        for own in (step, -step)
    )
    later, earlier = (market.delta(kind, exercise, own * steps["time"]) for own in (1, -1))
    return {
        "delta": slope("spot"),
        "gamma": slope("spot", "spot"),
        "vega": slope("vol"),
        "theta": slope("time"),
        "rho": slope("rate"),
        "vanna": slope("spot", "vol"),
        "volga": slope("vol", "vol"),
        "charm": (later - earlier) / (2 * steps["time"]),
        "smile_delta": (up - down) / (2 * step),
    }


@pytest.mark.parametrize("exercise", ["european", "american"])
@pytest.mark.parametrize("seed", range(12))
def test_each_greek_is_its_finite_difference(seed, exercise):
    market = Market(seed)
    for kind in ("call", "put"):
        greeks = market.surface.greeks(market.strikes, market.years, kind, exercise=exercise)
        expected = differences(market, kind, exercise)
        assert list(greeks) == list(expected)
        for name, own in expected.items():  # one that passes through zero has no relative error
            assert greeks[name] == pytest.approx(own, rel=1e-4, abs=1e-5 * max(abs(own))), name


@pytest.mark.parametrize("years", [0.03, 0.15, 0.9])
def test_the_smile_delta_is_that_of_the_moved_surface_at_unlisted_expiries(years):
    config = {"underlyings": {"XYZ": {"contract": {"stickiness": 1.6}}}}
    quotes = with_rows(chain(skew=-0.3), {"kind": "spot", "last": 100.0})
    surface, strikes = volfeed.fit(quotes, [], config=config).surface, [96, 100, 103]
    up, down = (surface.at(level).price(strikes, years, "put") for level in (100.001, 99.999))
    greeks = surface.greeks(strikes, years, "put")
    assert greeks["smile_delta"] == pytest.approx((up - down) / 0.002, rel=1e-4)
    assert years < 0.1 or (greeks["smile_delta"] < greeks["delta"] - 0.005).all()


@pytest.mark.parametrize("stale", [0.997, 1.003])
def test_a_stale_spot_is_not_taken_for_carry(stale):
    quotes = chain(days=(2, 9, 30, 91), strikes=np.arange(80, 120, 0.5), half=0.002, skew=0)
    fresh, old = (
        volfeed.fit(with_rows(quotes, {"kind": "spot", "last": 100 * own}), []).surface
        for own in (1, stale)
    )
    for expiry in (0.5 / 365, at(days=2), at(days=30)):
        for kind in ("call", "put"):
            one, other = (own.greeks([85, 100, 115], expiry, kind) for own in (fresh, old))
            assert abs(other["delta"]).max() <= 1
            assert other["theta"][::2] == pytest.approx(one["theta"][::2], abs=0.1)
    assert other["theta"] == pytest.approx(one["theta"], rel=0.01)


def test_the_greeks_of_spx_hardly_depend_on_its_quoted_spot():
    document = volfeed.fit(real_data.chain("SPX"), []).to_document()
    fresh, old = (
        volfeed.from_document(document | {"spot": own * document["spot"]}) for own in (1, 0.997)
    )
    for expiry in fresh.expiries[:12]:
        one, other = (own.greeks([4000, 4700, 5400], expiry, "put") for own in (fresh, old))
        assert other["theta"] == pytest.approx(one["theta"], rel=0.01)
        assert other["delta"].min() >= -1
