"""The volatility surface: any strike, any time, in the market's own units."""

import math
from bisect import bisect_left
from collections.abc import Callable, Sequence
from datetime import date, datetime
from functools import cached_property
from typing import Any, Literal, NamedTuple, TypedDict, overload

import numpy as np
from numpy.typing import ArrayLike

from volfeed.errors import InputError
from volfeed.market.instants import YEAR, to_datetime, to_instant, to_iso
from volfeed.numerics.arrays import Bools, Floats
from volfeed.pricing import black
from volfeed.pricing.american import Exercise, american_partials, american_values
from volfeed.pricing.implied_vol import implied_sd
from volfeed.pricing.mixture import Mixture
from volfeed.surface import error_bars
from volfeed.surface.carry_curve import CarryCurve
from volfeed.surface.greeks import GREEKS, ExpiryTerms, valued
from volfeed.surface.reshaping import slid
from volfeed.surface.smile_response import SMALLEST_PRICE, listed_smile, smile_of
from volfeed.surface.spot_carry import SpotCarry
from volfeed.surface.term_structure import Law, TermStructure
from volfeed.surface.vol_clock import Event, VolClock

Basis = Literal["quotes", "structures", "interpolated", "heston"]
Status = Literal["live", "stale", "degraded"]
Expiry = datetime | float
Strikes = Sequence[float] | np.ndarray[Any, Any]

_MAX_YEARS = 100.0
_NUDGE = 1e-8  # a log move of the forward


class Quality(TypedDict):
    """How well one expiry is known. Errors are volatilities, as fractions."""

    quotes: int
    rejected: int
    two_sided: int
    inside: float | None
    rms_vol_error: float | None
    vol_error_bar: float
    reliable: bool


class Moments(TypedDict):
    """Of the logarithm of the underlying over its forward."""

    mean: float
    variance: float
    skewness: float
    kurtosis: float


class PricedEvent(TypedDict):
    """`implied_move` is one standard deviation of the jump, as a fraction of the level."""

    name: str | None
    time: datetime  # of a found one: the middle of `between`
    implied_move: float | None  # None if no expiry shows it
    origin: Literal["configured", "found"]
    between: tuple[datetime, datetime] | None


class Slice(NamedTuple):
    """One expiry of a surface. `quoted` is the range of K / F that prices support."""

    expiry: int
    mixture: Mixture
    basis: Basis
    quoted: tuple[float, float] | None
    assess: Callable[[], Quality]


class VolSurface:
    """Prices free of arbitrage. Users get it as `volfeed.Surface`."""

    def __init__(
        self,
        underlying: str,
        clock: VolClock,
        carry: CarryCurve,
        slices: Sequence[Slice],
        status: Status = "live",
        stickiness: float | None = None,
    ) -> None:
        self.underlying = underlying
        self.status = status
        self.sequence: int | None = None  # of a published one
        self.session: dict[str, str | None] | None = None  # the market's, when it was published
        self._now = clock.now
        self._carry = carry
        self._stickiness = 1.0 if stickiness is None else float(stickiness)
        self._slices = tuple(slices)
        self._laws = TermStructure(
            [piece.expiry for piece in slices], [piece.mixture for piece in slices], clock
        )

    def __repr__(self) -> str:
        told = f"{self.underlying} at {to_iso(self._now)}, {len(self.expiries)} expiries"
        return f"<Surface {told}, {self.status}>"

    @property
    def as_of(self) -> datetime:
        return to_datetime(self._now)

    @property
    def expiries(self) -> list[datetime]:
        """The quoted expiries, earliest first."""
        return [to_datetime(piece.expiry) for piece in self._slices if piece.basis != "heston"]

    @property
    def spot(self) -> float | None:
        return self._carry.spot

    @property
    def implied_spot(self) -> float | None:
        """The level that the options imply, and that the greeks are taken by. A quoted spot is
        often minutes older. None where the greeks are by the forward."""
        return self._spot_carry.spot

    @property
    def events(self) -> list[PricedEvent]:
        """Those that are yet to pass, earliest first."""
        return [priced(event, self._now) for event in self._laws.clock.events]

    def ex_event_vol(self, expiry: Expiry) -> float:
        """The volatility at the money, with the events before the expiry taken out."""
        years = self._years(expiry)
        variance = implied_sds(self._laws.at(years), np.ones(1)) ** 2
        return math.sqrt(self._laws.clock.without_events(np.array([years]), variance)[0] / years)

    def forward(self, expiry: Expiry) -> float:
        return self._carry.forward(self._years(expiry))

    def discount(self, expiry: Expiry) -> float:
        return self._carry.discount(self._years(expiry))

    @overload
    def price(self, strike: float, expiry: Expiry, kind: str, exercise: str = ...) -> float: ...
    @overload
    def price(self, strike: Strikes, expiry: Expiry, kind: str, exercise: str = ...) -> Floats: ...
    def price(
        self, strike: ArrayLike, expiry: Expiry, kind: str, exercise: str = "european"
    ) -> Any:
        """The discounted price, in the strike's currency. `exercise` may be "american"."""
        x, years, forward = self._place(strike, expiry)
        if _is_american(exercise):
            sides, sds = np.full(len(x), _is_call(kind)), implied_sds(self._laws.at(years), x)
            return like(strike, american_values(exercise_of(self, years), x * forward, sides, sds))
        value = self._laws.at(years).time_value(x) + black.intrinsic(x, _is_call(kind))
        return like(strike, value * forward * self._carry.discount(years))

    @overload
    def implied_vol(self, strike: float, expiry: Expiry) -> float: ...
    @overload
    def implied_vol(self, strike: Strikes, expiry: Expiry) -> Floats: ...
    def implied_vol(self, strike: ArrayLike, expiry: Expiry) -> Any:
        x, years, _ = self._place(strike, expiry)
        return like(strike, implied_sds(self._laws.at(years), x) / math.sqrt(years))

    @overload
    def local_vol(self, strike: float, expiry: Expiry) -> float: ...
    @overload
    def local_vol(self, strike: Strikes, expiry: Expiry) -> Floats: ...
    def local_vol(self, strike: ArrayLike, expiry: Expiry) -> Any:
        """Dupire's volatility of the underlying over its forward, at that level, on that day."""
        require_one_underlying(self, "local volatility")
        x, years, _ = self._place(strike, expiry)
        return like(strike, self._laws.local_vol(x, years))

    @overload
    def density(self, strike: float, expiry: Expiry) -> float: ...
    @overload
    def density(self, strike: Strikes, expiry: Expiry) -> Floats: ...
    def density(self, strike: ArrayLike, expiry: Expiry) -> Any:
        """The risk-neutral density, per unit of strike (Breeden and Litzenberger)."""
        x, years, forward = self._place(strike, expiry)
        return like(strike, self._laws.at(years).density(x) / forward)

    def moments(self, expiry: Expiry) -> Moments:
        mean, variance, skewness, kurtosis = self._laws.at(self._years(expiry)).log_moments()
        return Moments(mean=mean, variance=variance, skewness=skewness, kurtosis=kurtosis)

    def greeks(
        self, strike: ArrayLike, expiry: Expiry, kind: str, exercise: str = "european"
    ) -> dict[str, Any]:
        """`delta`, `gamma`, `vega`, `theta`, `rho`, `vanna`, `volga` and `charm`, with the strike's
        implied volatility held; and `smile_delta`, with the smile moving as it has been seen to.

        They are by the spot, or by the forward where no spot is known or each expiry has its own
        future. Volatility and the rate change by 1, not by 1%. Theta and charm are for a year, at
        the pace of the next 24 hours.
        """
        x, years, forward = self._place(strike, expiry)
        rising, places = np.unique(x, return_inverse=True)
        sides = np.full(len(x), _is_call(kind))
        smile = smile_at(self, rising, years).take(places, 1)
        options, american = (x * forward, sides), None
        if _is_american(exercise):
            american = american_partials(exercise_of(self, years), *options, smile[0])
        table = valued(terms_of(self, [years])[0], *options, smile, american)
        return {name: like(strike, row) for name, row in zip(GREEKS, table[1:], strict=True)}

    def quality(self, expiry: Expiry) -> Quality:
        """The quality of the fit at one of `expiries`."""
        return self._slice(expiry).assess().copy()

    @overload
    def is_extrapolated(self, strike: float, expiry: Expiry) -> bool: ...
    @overload
    def is_extrapolated(self, strike: Strikes, expiry: Expiry) -> Bools: ...
    def is_extrapolated(self, strike: ArrayLike, expiry: Expiry) -> Any:
        """Whether the point lies outside the quoted expiries, or outside their quoted strikes."""
        x, years, _ = self._place(strike, expiry)
        quoted = self._quoted
        if not (len(quoted) and quoted[0, 0] <= years <= quoted[-1, 0]):
            return like(strike, np.ones(len(x), bool))
        low, high = (np.interp(years, quoted[:, 0], quoted[:, end]) for end in (1, 2))
        return like(strike, (x < low * (1 - 1e-12)) | (x > high * (1 + 1e-12)))

    @overload
    def vol_error_bar(self, strike: float, expiry: Expiry) -> float: ...
    @overload
    def vol_error_bar(self, strike: Strikes, expiry: Expiry) -> Floats: ...
    def vol_error_bar(self, strike: ArrayLike, expiry: Expiry) -> Any:
        """One standard error of `implied_vol`. It widens with the distance from the quotes."""
        x, years, _ = self._place(strike, expiry)
        laws, quoted, ends = self._laws, self._quoted, np.zeros(2)
        if len(quoted):
            sds = np.sqrt([laws.atm_variance(at) for at in quoted[:, 0].tolist()])
            ends += [np.interp(years, quoted[:, 0], np.log(quoted[:, n]) / sds) for n in (1, 2)]
        fitted = math.sqrt(np.interp(years, laws.years, self._relative_bars**2))
        unquoted = math.hypot(fitted, error_bars.in_time(laws, years))
        sd = math.sqrt(laws.atm_variance(years))
        share = error_bars.at_strikes(np.log(x) / sd, ends, unquoted)
        return like(strike, share * sd / math.sqrt(years))

    @cached_property
    def _spot_carry(self) -> SpotCarry:
        return SpotCarry(self._carry)

    @cached_property
    def _quoted(self) -> Floats:
        """The years, and the least and the most moneyness, of each expiry that has quotes."""
        spans = zip(self._laws.years, self._slices, strict=True)
        return np.array([(at, *piece.quoted) for at, piece in spans if piece.quoted])

    @cached_property
    def _relative_bars(self) -> Floats:
        bars = [piece.assess()["vol_error_bar"] / piece.mixture.atm_sd for piece in self._slices]
        relative: Floats = np.array(bars) * np.sqrt(self._laws.years)
        return relative

    def _years(self, expiry: Expiry) -> float:
        if isinstance(expiry, datetime) and expiry.tzinfo:
            years = (to_instant(expiry) - self._now) / YEAR
        elif isinstance(expiry, date | str | np.datetime64 | np.timedelta64) or np.ndim(expiry):
            raise InputError(
                f"expiry must be one aware datetime or number of years, not {expiry!r}"
            )
        else:
            years = float(expiry)
        if not 0 < years <= _MAX_YEARS:
            raise InputError(
                f"expiry {expiry} must be after as_of, {to_iso(self._now)}, "
                f"and within {_MAX_YEARS:g} years"
            )
        return years

    def _slice(self, expiry: Expiry) -> Slice:
        years = self._years(expiry)
        for at, piece in zip(self._laws.years, self._slices, strict=True):
            if abs(at - years) < 1e-12:
                return piece
        raise InputError(f"{expiry} is not one of the surface's expiries")

    def _place(self, strike: ArrayLike, expiry: Expiry) -> tuple[Floats, float, float]:
        """Moneyness, years and forward."""
        years = self._years(expiry)
        strikes = np.asarray(strike, float).ravel()
        wrong = strikes[~((strikes > 0) & (strikes < math.inf))]
        if len(wrong):
            raise InputError(f"a strike must be positive and finite, not {wrong[0]}")
        forward = self._carry.forward(years)
        return strikes / forward, years, forward


def priced(event: Event, now: int) -> PricedEvent:
    after = max(event.after, now)
    return PricedEvent(
        name=event.name,
        time=to_datetime((after + event.until) // 2),
        implied_move=None if math.isnan(event.variance) else math.sqrt(event.variance),
        origin="found" if event.found else "configured",
        between=(to_datetime(after), to_datetime(event.until)) if event.found else None,
    )


def level_of(surface: VolSurface) -> float:
    return surface.spot or surface.forward(1e-9)


def listed_expiry(surface: VolSurface, expiry: Expiry) -> datetime:
    return to_datetime(surface._slice(expiry).expiry)


def terms_of(surface: VolSurface, times: Sequence[float]) -> list[ExpiryTerms]:
    """Volatility ages at the pace of the next 24 hours, or of what is left."""
    carry, laws, motion = surface._carry, surface._laws, surface._spot_carry.motion
    years, variances = np.array(times), np.array([*map(laws.atm_variance, times)])
    spent = laws.clock.spent(1 / 365, years, variances) * 365
    ageing = np.where(years > 1 / 365, spent, 1 / years) / 2
    return [
        ExpiryTerms(at, carry.forward(at), carry.discount(at), rate, motion(at))
        for at, rate in zip(times, ageing.tolist(), strict=True)
    ]


def exercise_of(surface: VolSurface, years: float) -> Exercise:
    return surface._spot_carry.exercise(years)


def smile_at(surface: VolSurface, x: Floats, years: float) -> Floats:
    """Total volatility; and its change at a fixed strike for a log move of the forward.

    `x` must be rising.
    """
    laws, response = surface._laws, surface._stickiness
    law = laws.at(years)
    if years in laws.years and isinstance(law, Mixture):
        smile = listed_smile(law.table, response, x)
    else:
        after = bisect_left(laws.years, years)
        near = surface._slices[max(after - 1, 0) : after + 1]
        moved = [slid(piece.mixture, response * _NUDGE) for piece in near]
        then = TermStructure([piece.expiry for piece in near], moved, laws.clock).at(years)
        value, shifted = law.time_value(x), x * math.exp(-_NUDGE)
        crossing = np.where(x >= 1, np.maximum(1 - shifted, 0.0), 0.0)
        move = (then.time_value(shifted) + crossing - value) / _NUDGE
        smile = smile_of(x, np.array([value, move]))
    if math.isnan(smile[0].dot(x)):
        lost = np.isnan(smile[0])
        smile[0, lost] = implied_sds(law, x[lost])
    return smile


def has_one_underlying(surface: VolSurface) -> bool:
    return not surface._carry.per_expiry


def require_one_underlying(surface: VolSurface, what: str) -> None:
    if not has_one_underlying(surface):
        raise InputError(
            f"{what} has no meaning for {surface.underlying}: each expiry settles on a future of "
            'its own (underlier = "future-per-expiry"), so no one path leads through them all'
        )


def local_vols(surface: VolSurface, strikes: Floats, expiry: Expiry) -> Floats:
    """For a table: NaN where they have no meaning."""
    return surface.local_vol(strikes, expiry) if has_one_underlying(surface) else strikes * math.nan


def laws_of(surface: VolSurface) -> TermStructure:
    """For a model of one path through all the expiries."""
    require_one_underlying(surface, "local volatility")
    return surface._laws


def mean_local_vol(surface: VolSurface, x: Floats, start: float, end: float) -> Floats:
    """At each moneyness, for one step in time. It is cut at the expiries around its middle."""
    return laws_of(surface).local_vol(x, (start + end) / 2, (start, end))


def implied_sds(law: Law, x: Floats) -> Floats:
    """Total implied volatility. Where the price underflows it is held at its last value."""
    value = law.time_value(x)
    lost = value < SMALLEST_PRICE
    if lost.any():
        x = x.copy()
        x[lost] = np.clip(x[lost], *law.reach(30))
        value[lost] = law.time_value(x[lost])
    return implied_sd(x, np.minimum(value, np.minimum(x, 1.0) * (1 - 1e-14)))


def _is_call(kind: str) -> bool:
    if str(kind).lower() not in ("call", "put"):
        raise InputError(f'kind must be "call" or "put", not {kind!r}')
    return kind.lower() == "call"


def _is_american(exercise: str) -> bool:
    if str(exercise).lower() not in ("european", "american"):
        raise InputError(f'exercise must be "european" or "american", not {exercise!r}')
    return exercise.lower() == "american"


def like(strike: ArrayLike, values: Floats | Bools) -> Any:
    """A plain number for a number, and an array of the same shape for an array."""
    shape = np.shape(strike)
    return values.reshape(shape) if shape else values.item()
