"""One option under a named model, with its greeks."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr

from volfeed.errors import InputError
from volfeed.market.arrays import Floats
from volfeed.models import black, heston, smiles
from volfeed.models.families import FAMILIES
from volfeed.models.surface import VolSurface
from volfeed.valuation import local_vols, processes, trees
from volfeed.valuation.market import Market, check
from volfeed.valuation.monte_carlo import Lease, Progress, simulate

MODELS = ("black-scholes", "black76", "binomial", "monte-carlo", *list(FAMILIES)[1:])
DEFAULTS: dict[str, float] = {"regime": 1, "paths": 100_000, "seed": 1}

_TREE_STEPS = 2000


@dataclass(frozen=True)
class Option:
    model: str
    side: float
    strike: float
    years: float
    params: Mapping[str, float]
    american: bool
    payoff: str
    reduction: str

    @property
    def family(self) -> str:
        """Monte Carlo's process is told by its parameters."""
        if self.model == "monte-carlo":
            found = [
                n
                for n, own in (("heston", "v0"), ("regime-switching", "sigma1"))
                if own in self.params
            ]
            return found[0] if found else "black-scholes"
        return self.model if self.model in FAMILIES else "black-scholes"

    @property
    def on_tree(self) -> bool:
        wanted = self.american or "steps" in self.params or self.model == "binomial"
        return wanted and self.model != "monte-carlo"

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
    simulated = option.model == "monte-carlo"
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
    check(dict.fromkeys(needed) | params)
    return replace(option, params=params)


def with_greeks(option: Option, market: Market, progress: Progress) -> dict[str, float]:
    """Vega and rho are for a change of 1, and theta is for a year."""
    if option.family == "black-scholes" and not (option.on_tree or option.model == "monte-carlo"):
        return _black_scholes(option, market)
    vols = [name for name in ("sigma", "sigma1", "sigma2") if name in option.params]
    vols = [] if option.model == "svi" else vols
    runs = iter(range(9))

    def price(own: Option, where: Market) -> float:
        return _value(own, where, part_of(progress, next(runs), 7 + 2 * bool(vols)))[0]

    def slope(step: float, moved: Callable[[float], tuple[Option, Market]]) -> float:
        return (price(*moved(step)) - price(*moved(-step))) / (2 * step)

    def later(dt: float) -> tuple[Option, Market]:
        own = {"steps": option.steps - round(dt / option.years * option.steps) * option.on_tree}
        own = own if option.on_tree or option.model == "monte-carlo" else {}
        paid = tuple((at - dt, amount) for at, amount in market.dividends)
        aged = replace(option, years=option.years - dt, params={**option.params, **own})
        return aged, replace(market, dividends=paid)

    def shaken(by: float) -> tuple[Option, Market]:
        return replace(
            option, params={**option.params, **{n: option.params[n] + by for n in vols}}
        ), market

    def dearer(by: float) -> tuple[Option, Market]:
        carry = market.dividend_yield + by * (option.model == "black76")
        return option, replace(market, rate=market.rate + by, dividend_yield=carry)

    value, error = _value(option, market, part_of(progress, next(runs), 7 + 2 * bool(vols)))
    jump = 0.01 if option.model == "monte-carlo" else 1e-4
    if option.on_tree:  # a whole number of nodes, or the strike's place among them would be noise
        sigmas = sorted(option.params[name] for name in vols)
        jump = 2 * max(sigmas[0], sigmas[-1] / 2) * math.sqrt(option.years / option.steps)
    risky = float(market.forwards(np.zeros(1))[0])
    moves = risky * np.expm1([-jump, jump])
    around = [price(option, replace(market, spot=market.spot + move)) for move in moves.tolist()]
    result = {"price": value} | by_spot(value, around, moves)
    if vols:
        result["vega"] = slope(0.01 * min(option.params[name] for name in vols), shaken)
    share = 2 / option.steps if option.on_tree and option.steps > 10 else 1e-3  # whole steps again
    result |= {"theta": slope(share * option.years, later), "rho": slope(1e-4, dearer)}
    return result | ({"standard_error": error} if option.model == "monte-carlo" else {})


def under_local_vol(option: Option, surface: VolSurface, progress: Progress) -> dict[str, float]:
    """Delta and gamma hold the local volatility of each level fixed."""
    steps = int(option.params.get("steps", max(round(252 * option.years), 100)))
    times = np.linspace(0, option.years, steps + 1)
    table, spot = local_vols.tabulate(surface, times), surface.spot or surface.forward(1e-9)
    forwards = np.array([surface.forward(at) for at in times[1:].tolist()])
    sd = surface.implied_vol(float(forwards[-1]), option.years) * math.sqrt(option.years)
    ends = [
        _simulated(
            option, processes.local_vol(table, times[1], start), sd, spot * math.exp(start),
            (forwards, np.zeros(steps)), part_of(progress, run, 3),
        )
        for run, start in enumerate((0.0, -0.01, 0.01))
    ]  # fmt: skip
    (value, error), *around = (np.array(ends) * surface.discount(option.years)).tolist()
    greeks = by_spot(value, [own for own, _ in around], spot * np.expm1([-0.01, 0.01]))
    return {"price": value, **greeks, "standard_error": error}


def by_spot(value: float, around: list[float], moves: Floats) -> dict[str, float]:
    """Delta and gamma, from the values after a move down and a move up."""
    left, right = ((np.array(around) - value) / moves).tolist()
    gamma = 2 * (right - left) / float(moves[1] - moves[0])
    return {"delta": right - gamma * float(moves[1]) / 2, "gamma": gamma}


def part_of(progress: Progress, run: int, runs: int) -> Progress:
    return progress and (lambda share: progress((run + share) / runs))


def _value(option: Option, market: Market, progress: Progress) -> tuple[float, float]:
    """The price, and its standard error."""
    years, params, discount = option.years, option.vector(), math.exp(-market.rate * option.years)
    if option.on_tree:

        def paid(levels: Floats) -> Floats:
            return np.maximum(option.side * (levels - option.strike), 0.0)

        if option.family == "regime-switching":
            return trees.pentanomial(
                market, paid, years, params, option.steps, option.american
            ), 0.0
        return trees.binomial(market, paid, years, params[0], option.steps, option.american), 0.0
    if option.model == "monte-carlo":
        times, dt = np.linspace(0, years, option.steps + 1)[1:], years / option.steps
        sd = params[:2].mean() * math.sqrt(years)
        if option.family == "heston":
            process, sd = (
                processes.heston(params, dt),
                math.sqrt(heston.atm_variance(params, years)),
            )
        elif option.family == "regime-switching":
            process = processes.regime_switching(params, dt)
        else:
            process = processes.local_vol(local_vols.constant(params[0], option.steps), dt)
        levels = market.forwards(times), market.escrow(times)
        mean, error = _simulated(option, process, sd, market.spot, levels, progress)
        return discount * mean, discount * error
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
    return discount * forward * float(value[0]), 0.0


def _simulated(
    option: Option, process: processes.Process, sd: float, spot: float,
    levels: tuple[Floats, Floats], progress: Progress,
) -> tuple[float, float]:  # fmt: skip
    params = option.params
    lease = Lease(
        option.payoff, option.side, option.strike, params.get("barrier", 0), spot, *levels
    )
    paths, seed = int(params["paths"]), int(params["seed"])
    return simulate(process, lease, sd, paths, seed, option.reduction, progress)


def _black_scholes(option: Option, market: Market) -> dict[str, float]:
    years, side, rate, carry = option.years, option.side, market.rate, market.dividend_yield
    risky, forward = market.forwards(np.array([0.0, years])).tolist()
    sd, discount = option.params["sigma"] * math.sqrt(years), math.exp(-rate * years)
    d1 = math.log(forward / option.strike) / sd + sd / 2
    asset = side * discount * forward * float(ndtr(side * d1))
    cash = side * discount * option.strike * float(ndtr(side * (d1 - sd)))
    by_sd = discount * forward * math.exp(-d1 * d1 / 2) / black.ROOT_TWO_PI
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
