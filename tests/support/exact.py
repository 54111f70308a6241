"""For checking valuations: surfaces of exactly one volatility, notes at an edge, and misses."""

from datetime import UTC, datetime, timedelta

import numpy as np
from dateutil.relativedelta import relativedelta

import volfeed
from volfeed.config.settings import Settings
from volfeed.market.instants import YEAR, to_instant
from volfeed.pricing.mixture import lognormal
from volfeed.surface.carry_curve import CarryCurve
from volfeed.surface.surface import Slice, level_of
from volfeed.surface.vol_clock import VolClock

NOW, RATE = datetime(2026, 3, 2, 16, tzinfo=UTC), 0.03  # a Monday, at the plain terms' close
STEP_DOWN = {"coupon": 0.06, "barriers": [0.9, 0.9, 0.85, 0.85, 0.8, 0.75], "knock_in": 0.5}
ENGINES = ("monte-carlo", "finite-differences")


def flat(name="XYZ", vol=0.2, spot=100.0, now=NOW, years=5.0):
    """With no dividend, on the calendar's clock."""
    times, start = np.array([years]), to_instant(now)
    curve = CarryCurve(times, spot * np.exp(RATE * times), np.exp(-RATE * times), spot)
    piece = Slice(start + int(years * YEAR), lognormal(vol * years**0.5), "quotes", None, dict)
    return volfeed.Surface(name, VolClock(start), curve, [piece])


def seasoned(surface, share, date, days):
    """The step-down note with its underlying at that share, so many days before that date."""
    today = surface.as_of.astimezone(Settings().spec(surface.underlying).zone).date()
    own = {"name": surface.underlying, "initial": level_of(surface) / share}
    issued = today + timedelta(days) - relativedelta(months=6 * date)
    return STEP_DOWN | {"issued": issued, "underlyings": [own]}


def misses(simulated, gridded):
    """In standard errors: of the price, and of the first underlying's delta and gamma."""
    ours, theirs = (next(iter(own["greeks"].values())) for own in (simulated, gridded))
    gaps = [(simulated["price"] - gridded["price"], simulated["standard_error"])]
    gaps += [(ours[n] - theirs[n], ours[f"{n}_standard_error"]) for n in ("delta", "gamma")]
    return np.array([abs(gap) / (error + 1e-12) for gap, error in gaps])


def vanilla_misses(surface, years, deviations, paths):
    """In standard errors, and as a share of the surface's own price."""
    forward, kind = surface.forward(years), "put" if deviations < 0 else "call"
    strike = forward * np.exp(deviations * surface.implied_vol(forward, years) * years**0.5)
    terms = {"strike": strike, "years": years, "surface": surface, "params": {"paths": paths}}
    found, exact = volfeed.price("monte-carlo", kind, **terms), surface.price(strike, years, kind)
    return abs(found["price"] - exact) / np.array([found["standard_error"], exact])
