"""One option under a named model, with its greeks."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from itertools import count

import numpy as np

from volfeed.errors import InputError
from volfeed.numerics.arrays import Floats
from volfeed.numerics.normal import EXACT
from volfeed.pricing import black, heston, smiles
from volfeed.pricing.families import FAMILIES
from volfeed.surface.surface import VolSurface, laws_of, level_of
from volfeed.valuation import marginals, processes, trees
from volfeed.valuation.estimates import Estimate, Progress, by_spot, part_of, with_errors
from volfeed.valuation.importance import Guide, likeliest_score, shifted, towards_value
from volfeed.valuation.local_vol import LocalVol, knots_for, motion_variances
from volfeed.valuation.market import Market, check
from volfeed.valuation.monte_carlo import Claim, Sampling, simulate

MODELS = tuple(dict.fromkeys(("black-scholes", "black76", "binomial", "monte-carlo", *FAMILIES)))
DEFAULTS: dict[str, float] = {"regime": 1, "paths": 100_000, "seed": 1}

_TREE_STEPS = 2000
# A share of the volatility, a change in the rate, and a share of the time.
_FINE_BUMPS, _WIDE_BUMPS = (0.002, 1e-4, 1e-3), (0.05, 0.0025, 0.01)
_RARE = 2.7  # the normal score of a payoff's peak, beyond which too few plain paths are paid
_SURFACE_BUMP = 0.05  # standard deviations to the expiry


@dataclass(frozen=True)
class Option:
    model: str
    side: float
    strike: float
    years: float
    params: Mapping[str, float]
    american: bool
    payoff: str
    reduction: str | None

    @property
    def family(self) -> str:
        """Monte Carlo's process is told by its parameters."""
        if self.simulated:
            return processes.family_of(self.params)
        return self.model if self.model in FAMILIES else "black-scholes"

    @property
    def on_tree(self) -> bool:
        wanted = self.american or "steps" in self.params or self.model == "binomial"
        return wanted and not self.simulated

    @property
    def simulated(self) -> bool:
        return self.model == "monte-carlo"

    @property
    def steps(self) -> int:
        if self.on_tree:
            return int(self.params.get("steps", _TREE_STEPS))
        exact = self.payoff == "vanilla" and self.family != "heston"
        daily = max(round(252 * self.years), 50 if self.payoff == "vanilla" else 1)
        return int(self.params.get("steps", 1 if exact else daily))

    def vector(self) -> Floats:
        return np.array([self.params[name] for name in FAMILIES[self.family].parameters], float)


def checked(option: Option, on_surface: bool) -> Option:
    simulated = option.simulated
    needed = [] if on_surface else list(FAMILIES[option.family].parameters)
    needed += ["paths", "seed"] * simulated + ["barrier"] * ("-and-" in option.payoff)
    treed = option.family in ("black-scholes", "regime-switching")
    allowed = needed + ["steps"] * (simulated or treed)
    if unknown := [name for name in option.params if name not in allowed]:
        raise InputError(f"{unknown[0]} is not a parameter here: use {', '.join(allowed)}")
    if option.american and (simulated or not treed):
        raise InputError("an American option needs a tree: use binomial or regime-switching")
    if option.payoff != "vanilla" and not simulated:
        raise InputError(f"the payoff {option.payoff} needs the model monte-carlo")
    params = {name: DEFAULTS[name] for name in needed if name in DEFAULTS} | dict(option.params)
    check(dict.fromkeys(needed) | params, option.family)
    return replace(option, params=params)


def with_greeks(option: Option, market: Market, progress: Progress) -> dict[str, float]:
    """Vega and rho are for a change of 1, and theta is for a year."""
    if option.family == "black-scholes" and not (option.on_tree or option.simulated):
        return _black_scholes(option, market)
    vols = [name for name in ("sigma", "sigma1", "sigma2") if name in option.params]
    vols = [] if option.model == "svi" else vols
    # With fine bumps a barrier's greeks would hang on the few paths that straddle it.
    jump, (by_vol, by_rate, ago) = 1e-4, _WIDE_BUMPS if "-and-" in option.payoff else _FINE_BUMPS
    if option.on_tree:  # whole nodes and steps, or the strike's place among them would be noise
        sigmas = sorted(option.params[name] for name in vols)
        jump = 2 * max(sigmas[0], sigmas[-1] / 2) * math.sqrt(option.years / option.steps)
        ago = 2 / option.steps if option.steps > 10 else ago
    elif option.simulated:  # a tenth of the move over which the price bends, which is less far out
        away = abs(math.log(option.strike / market.spot)) / (sd := _sd(option))
        jump = sd / 10 / min(1 + away / 2, 5)
    simulated, runs = _simulation(option, market, 2 * ago) if option.simulated else None, count()

    def price(own: Option = option, where: Market = market) -> Estimate:
        if simulated:
            return simulated(own, where, part_of(progress, next(runs), 7 + 2 * bool(vols)))
        return np.array([_value(own, where)])

    def slope(step: float, moved: Callable[[float], Estimate]) -> Estimate:
        return (moved(step) - moved(-step)) / (2 * step)

    def earlier(share: float) -> Estimate:
        steps = {"steps": round(option.steps * (1 + share))} if option.on_tree else {}
        own = replace(option, years=option.years * (1 + share), params={**option.params, **steps})
        paid = tuple((at + share * option.years, amount) for at, amount in market.dividends)
        return price(own, replace(market, dividends=paid))

    def shaken(by: float) -> Estimate:
        risen = {name: option.params[name] + by for name in vols}
        return price(replace(option, params={**option.params, **risen}))

    def dearer(by: float) -> Estimate:
        carry = market.dividend_yield + by * (option.model == "black76")
        return price(where=replace(market, rate=market.rate + by, dividend_yield=carry))

    value, moves = price(), market.forwards(np.zeros(1)) * np.expm1([-jump, jump])
    down, up = (price(where=replace(market, spot=market.spot + move)) for move in moves.tolist())
    found = {"price": value} | by_spot(value, down, up, moves)
    if vols:
        found["vega"] = slope(by_vol * min(option.params[name] for name in vols), shaken)
    # Theta looks back, as a step ahead might pass a dividend with the spot held still.
    found["theta"] = (3 * value - 4 * earlier(ago) + earlier(2 * ago)) / (2 * ago * option.years)
    found["rho"] = slope(by_rate, dearer)
    return with_errors(found) if simulated else {name: own.item() for name, own in found.items()}


def under_local_vol(option: Option, surface: VolSurface, progress: Progress) -> dict[str, float]:
    """Delta and gamma hold the local volatility of each level fixed."""
    steps = int(option.params.get("steps", max(round(252 * option.years), 100)))
    laws = laws_of(surface)
    times = np.linspace(0, option.years, steps + 1)[1:]
    totals = motion_variances([laws], times[None]).cumsum()
    knots = knots_for(times, [steps - 1], times[np.searchsorted(totals, totals[-1] / 200)])
    tables = [marginals.of_law(laws.at(at)) for at in times[knots].tolist()]
    if option.payoff == "vanilla":  # the steps between knots would add nothing
        times, totals, knots = times[knots], totals[knots], [*range(len(knots))]
    model, spot = LocalVol(np.diff(totals, prepend=0.0), knots, tables), level_of(surface)
    claim = _claim(option, spot, np.array([*map(surface.forward, times.tolist())]), 0 * times)
    paid = claim.paid(model.periods[-1].logs[-1:].copy())[0]
    guide = towards_value(model, paid) if option.payoff == "vanilla" else None
    sampling = _sampling(option, claim, tables[-1], model.variances, guide)
    starts = _SURFACE_BUMP * math.sqrt(option.years) * np.array([0, -1, 1])
    moves = spot * np.expm1(model.start(starts))
    value, down, up = (
        surface.discount(option.years) * simulate(
            processes.local_vol(model, starts[run]), claim._replace(spot=spot + moves[run]),
            sampling, part_of(progress, run, 3),
        )
        for run in range(3)
    )  # fmt: skip
    return with_errors({"price": value} | by_spot(value, down, up, moves[1:]))


def _simulation(
    first: Option, market: Market, longer: float
) -> Callable[[Option, Market, Progress], Estimate]:
    """For this option and its bumps, which share their draws. Some last `longer`, by a share."""
    shares = np.arange(1, first.steps + 1) / first.steps

    def claim(option: Option, where: Market) -> Claim:
        # Each fixing keeps its side of each dividend.
        escrow = where.escrow(shares * first.years + (option.years - first.years))
        return _claim(option, where.spot, where.forwards(shares * option.years), escrow)

    law = marginals.lognormal(_sd(first))
    sampling = _sampling(first, claim(first, market), law, np.ones(first.steps))

    def value(option: Option, where: Market, progress: Progress) -> Estimate:
        dts = np.full(first.steps, option.years / first.steps)
        process = processes.of_params(option.params, dts, first.years * (1 + 2 * longer))
        mean = simulate(process, claim(option, where), sampling, progress)
        return math.exp(-where.rate * option.years) * mean

    return value


def _sd(option: Option) -> float:
    """Roughly, of the last log level."""
    if option.family == "heston":
        return math.sqrt(heston.atm_variance(option.vector(), option.years))
    return float(option.vector()[:2].mean()) * math.sqrt(option.years)


def _claim(option: Option, spot: float, forwards: Floats, escrow: Floats) -> Claim:
    barrier = option.params.get("barrier", 0)
    return Claim(option.payoff, option.side, option.strike, barrier, spot, forwards, escrow)


def _sampling(
    option: Option, claim: Claim, marginal: Floats, variances: Floats, guide: Guide | None = None
) -> Sampling:
    """`marginal` is roughly the last level's law, and `variances` go as the steps' do."""
    paid = np.maximum(claim.side * (claim.forwards[-1] * np.exp(marginal) - claim.strike), 0)
    shift, loadings = likeliest_score(paid, claim.side), np.sqrt(variances / variances.sum())
    rare = claim.side * shift > _RARE
    if claim.payoff != "vanilla":  # a knock-out on the way to the strike gains nothing
        shift *= 0.6 * (claim.payoff != ("up-and-out" if claim.side > 0 else "down-and-out"))
    reduction = option.reduction or ("importance" if guide or (rare and shift) else "antithetic")
    paths, seed = int(option.params["paths"]), int(option.params["seed"])
    return Sampling(paths, seed, reduction, loadings, guide or shifted(shift * loadings))


def _value(option: Option, market: Market) -> float:
    years, params, discount = option.years, option.vector(), math.exp(-market.rate * option.years)
    if option.on_tree:

        def paid(levels: Floats) -> Floats:
            return np.maximum(option.side * (levels - option.strike), 0.0)

        if option.family == "regime-switching":
            return trees.pentanomial(market, paid, years, params, option.steps, option.american)
        return trees.binomial(market, paid, years, params[0], option.steps, option.american)
    forward = float(market.forwards(np.array([years]))[0])
    x = np.array([option.strike / forward])
    if option.model == "sabr":
        params[0] *= forward ** (params[1] - 1)
        if not (vol := smiles.sabr_vols(params, years, x)[0]) > 0:
            raise InputError(
                f"Hagan's formula gives the volatility {vol:.3g}: it fails when nu^2 x years, "
                f"here {params[2] ** 2 * years:.3g}, is large and rho is near -1 or 1"
            )
    if option.model == "svi" and not (variance := smiles.svi_variances(params, x)[0]) > 0:
        raise InputError(f"SVI's total variance at this strike must be above 0, not {variance:.3g}")
    value = FAMILIES[option.family].price(params, years, x) + black.intrinsic(x, option.side > 0)
    if not math.isfinite(value[0]):
        raise InputError(f"{option.family} gives no price with these parameters")
    return discount * forward * float(value[0])


def _black_scholes(option: Option, market: Market) -> dict[str, float]:
    years, side, rate, carry = option.years, option.side, market.rate, market.dividend_yield
    risky, forward = market.forwards(np.array([0.0, years])).tolist()
    sd, discount = option.params["sigma"] * math.sqrt(years), math.exp(-rate * years)
    log_x = math.log(option.strike / forward)
    legs = black.black_legs(-log_x / sd, sd, float(side), EXACT)
    asset, cash = side * discount * forward * legs[0], side * discount * option.strike * legs[1]
    by_sd = discount * forward * black.one_vega(log_x, sd)
    delta = asset / risky
    timed = sum(at * amount * math.exp(-rate * at) for at, amount in market.dividends)
    decay = carry * asset - rate * cash - delta * rate * (market.spot - risky)
    return {
        "price": asset - cash,
        "delta": delta,
        "gamma": by_sd / (sd * risky**2),
        "vega": by_sd * math.sqrt(years),
        "theta": decay - by_sd * sd / (2 * years),
        "rho": years * (cash - asset * (option.model == "black76")) + delta * timed,
    }
