"""Level 1 for a set of chains: from the desk's terms and a prior to each expiry's backbone."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from volfeed.fitting.backbone.fit import Backbone, fit_backbone
from volfeed.fitting.backbone.model import (
    AMOUNT,
    BORROW,
    NO_SCHEDULE,
    ONCE,
    OWN,
    PREPAID,
    RATE,
    SHARED,
    SPOT,
    Constants,
    Schedule,
    Terms,
)
from volfeed.fitting.backbone.sample import kinds_of, sample_of
from volfeed.fitting.carry.inputs import CarryInputs
from volfeed.fitting.carry.policies import Carry, policy_forwards
from volfeed.fitting.carry.stock import StockCarry
from volfeed.market.chain import CHAIN
from volfeed.market.instants import YEAR
from volfeed.market.structures import Structure
from volfeed.numerics.arrays import Floats, Ints, Records
from volfeed.surface.vol_clock import VolClock

CONSTANTS = Constants()

_SPOT_ERROR, _STAND_IN_ERROR = 1.5e-3, 0.01  # of the log spot: a quoted one, and a future for it
_RATE_ERROR, _UNKNOWN_RATE_ERROR = 0.01, 0.05  # about a default rate, and where there is none
_UNKNOWN_FORWARD = 0.08  # a standard error of the log forward, beyond which an expiry is left out
_AGREEING = 15.0  # standard errors, within which a smile is fitted at the policy's forward
_KEPT_AMOUNT = 0.05  # of an earlier fit's dividend, as its standard error
_NO_QUOTES = np.zeros(0, CHAIN)


class Prior(NamedTuple):
    """What an earlier fit says. Rows are expiries, and columns the backbone's own parameters, with
    the log forward in place of the discounted one. A standard error of 0 holds a parameter."""

    expiries: Ints
    means: Floats
    errors: Floats
    stock: StockCarry | None = None
    holds_dividends: bool = False  # so that they are not looked for again


class Smile(NamedTuple):
    """One expiry's backbone."""

    params: Floats
    error: float  # of its log volatility near the money
    misfit: float  # of SSVI, as a share of the volatility
    rate_error: float
    premiums: Floats


class Posterior(NamedTuple):
    inputs: CarryInputs  # with what was implied of a stock
    carries: dict[int, Carry]  # of the expiries whose forward is known
    smiles: dict[int, Smile]
    assumed: dict[str, str]  # what the quotes have left open


def posterior_of(
    chains: Mapping[int, Records],
    structures: Sequence[Structure],
    inputs: CarryInputs,
    clock: VolClock,
    prior: Prior | None,
) -> Posterior:
    """Fit the expiries of the `chains` and of the `prior`."""
    expiries = sorted({*chains, *(prior.expiries.tolist() if prior else ())})
    if not expiries:
        return Posterior(inputs, {}, {}, {})
    sample = sample_of([chains.get(at, _NO_QUOTES) for at in expiries])
    american, paired, one_kind = kinds_of(sample.quotes)
    stock = american and inputs.spec.underlier == "spot"
    held = prior.stock if prior and prior.holds_dividends else None
    inputs = inputs._replace(stock=held, needs_rate=american or (one_kind and not structures))
    terms = _terms(expiries, structures, inputs, clock, stock, prior)
    search = stock and not (held or inputs.settings.dividends)
    found = fit_backbone(sample, terms, CONSTANTS, search)

    own, errors = (table[:-SHARED].reshape(-1, OWN) for table in (found.params, found.errors))
    discounts = np.exp(-own[:, RATE] * terms.years)
    forwards = np.exp(own[:, PREPAID]) / discounts
    if inputs.settings.policy != "options":
        chosen = np.array(policy_forwards(expiries, inputs), float)
        agreeing = abs(np.log(chosen / forwards)) < _AGREEING * errors[:, PREPAID]
        forwards = np.where(agreeing, chosen, forwards)
    carries = map(Carry, forwards.tolist(), discounts.tolist(), errors[:, PREPAID].tolist())
    known = {at: c for at, c in zip(expiries, carries, strict=True) if c.error < _UNKNOWN_FORWARD}
    columns = found.vol_errors.tolist(), errors[:, RATE].tolist()
    smiles = {
        at: Smile(own[j], error, found.misfit, rate_error, found.premiums[j])
        for j, (at, error, rate_error) in enumerate(zip(expiries, *columns, strict=True))
    }
    if stock and known:
        inputs = inputs._replace(stock=held or _stock_of(found, terms, inputs))
    assumed = {}
    if errors[-1, RATE] > 0.7 * terms.rate_error or errors[-1, RATE] > 2 * _RATE_ERROR:
        assumed["rate"] = (
            f"{inputs.default_rate:.1%} by default, as the quotes tell little of it; "
            f"with them, {own[-1, RATE]:.1%} (carry.rate)"
        )
    if not (paired or inputs.futures):
        assumed["forward"] = (
            "no strike has both a call and a put, so it rests on those deep in the money, or "
            "else on the spot (give a future, or carry.rate and carry.dividends)"
        )
    return Posterior(inputs, known, smiles, assumed)


def _terms(
    expiries: list[int],
    structures: Sequence[Structure],
    inputs: CarryInputs,
    clock: VolClock,
    stock: bool,
    prior: Prior | None,
) -> Terms:
    years, ordered = (np.array(expiries) - inputs.now) / YEAR, not inputs.spec.per_expiry
    means, errors = np.zeros(size := OWN * len(years) + SHARED), np.full(size, math.inf)
    own, own_errors = (table[:-SHARED].reshape(-1, OWN) for table in (means, errors))
    shared, shared_errors = means[-SHARED:], errors[-SHARED:]
    if prior:
        places = np.searchsorted(expiries, prior.expiries)
        own[places], own_errors[places] = prior.means, prior.errors
    if (given := inputs.given_rates(years)) is not None:
        own[:, RATE], own_errors[:, RATE] = given, 0.0
    futures = np.array(
        [*map(inputs.future_for, expiries)] if inputs.futures else years * math.nan, float
    )
    stand_in = next((own.reference for own in structures if own.reference > 0), None)
    stand_in = inputs.futures[min(inputs.futures)] if inputs.futures else stand_in
    if level := inputs.spot or stand_in:
        shared[SPOT] = math.log(level)
        shared_errors[SPOT] = _SPOT_ERROR if inputs.spot else _STAND_IN_ERROR
    if inputs.stock:
        shared[BORROW], shared_errors[BORROW] = inputs.stock.borrow, 0.0
    expected = NO_SCHEDULE
    if stock and prior and prior.stock and not inputs.stock and level:
        expected = _expected(prior.stock, inputs.now, level, shared, shared_errors)
    return Terms(
        years,
        np.maximum(clock.elapsed(years), 1e-3 * years),
        futures,
        means,
        errors,
        np.array(inputs.dividends(), float).reshape(-1, 2),
        expected,
        inputs.default_rate,
        _RATE_ERROR if inputs.default_rate else _UNKNOWN_RATE_ERROR,
        stock,
        ordered,
    )


def _expected(stock: StockCarry, now: int, level: float, means: Floats, errors: Floats) -> Schedule:
    """Set the priors of the borrow cost and dividends from an earlier fit. Return its schedule."""
    means[BORROW], errors[BORROW] = stock.borrow, CONSTANTS.rebate
    if not (ahead := stock.ahead(now)):
        return NO_SCHEDULE
    (first, amount), period = ahead[0], ahead[1][0] - ahead[0][0] if len(ahead) > 1 else ONCE
    means[AMOUNT], errors[AMOUNT] = amount / level, _KEPT_AMOUNT * amount / level
    return Schedule(period, first * (1 - 1e-6), first)


def _stock_of(found: Backbone, terms: Terms, inputs: CarryInputs) -> StockCarry:
    first, shared, years = found.params[:OWN], found.params[-SHARED:], terms.years[0]
    dividends, last, end = found.dividends.tolist(), found.params[-SHARED - OWN :], terms.years[-1]
    escrowed = sum(amount * math.exp(-last[RATE] * at) for at, amount in dividends if at <= end)
    borrow = float(math.log(max(math.exp(shared[SPOT]) - escrowed, 1e-300)) - last[PREPAID]) / end
    if len(terms.years) == 1:  # over which a spot that is a little old would be a vast yield
        borrow = float(shared[BORROW])
    paid = sum(amount * math.exp(-first[RATE] * at) for at, amount in dividends if at <= years)
    lift = math.exp(shared[SPOT]) / (math.exp(first[PREPAID] + borrow * years) + paid)
    implied = () if inputs.settings.dividends else dividends
    dated = tuple((inputs.now + int(at * YEAR), amount) for at, amount in implied)
    return StockCarry(inputs.now, borrow, dated, lift)
