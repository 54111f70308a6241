"""What a surface must pass to be called live."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from volfeed.assessment.snapshot import Confirmation, Findings
from volfeed.fitting.carry.inputs import CarryInputs
from volfeed.fitting.solution import NEGATIVE, Solution
from volfeed.market.alert_rules import UNRELIABLE
from volfeed.market.instants import SECOND, YEAR, to_iso
from volfeed.market.rejection_reasons import Reason
from volfeed.numerics.arrays import Codes, Floats
from volfeed.numerics.jit import kernel
from volfeed.surface.carry_curve import CarryCurve

_MOST_MISSED, _MOST_REJECTED = 1 / 3, 0.25
_MOST_UNRELIABLE = 0.2  # of the two-sided quotes out of the money, that such expiries may hold
_LEVEL = 1.02  # times the total volatility before: calendar order holds an expiry that is no higher
_CHECKS = "calendar", "unreliable"  # that unreliable expiries fail
_SAMPLE, _SAMPLE_SECONDS = 40.0, 60.0  # over which fresh quotes are counted
_BENEFIT = 5.0  # quotes taken as sound beside those seen: one or two in a thin market prove nothing
_MOST_BASIS, _MOST_CARRY = 0.05, 0.6  # between two forwards: at once, and more for each year apart
_RATES, _RATE_SLACK = (-0.05, 0.35), 0.002  # the second is of a discount factor
_OWN_FUTURE = 0.015  # years, within which it expires after its options
_MOST_UNCONFIRMED = 1 / 3  # of the quotes near the money. The same share may be frozen
_NOTABLE_MOVE = 0.005  # of the level: a smaller one is not named as the cause

_CLEAR = 0.75  # of its limit, below which a failed check passes again
_FIRST_HOLD, _LONGEST_HOLD = 2 * SECOND, 120 * SECOND


@dataclass
class Failure:
    message: str  # empty once it has cleared
    at: int  # when it was last bad
    hold: int  # for which it must then be good


@dataclass
class Health:
    """Its fields are part of the stored format."""

    checked: int = 0
    near: float = 0.0  # recent quotes near the money, and how many of them the surface missed
    missed: float = 0.0
    failures: dict[str, Failure] = field(default_factory=dict)

    def check(
        self, findings: Findings, standing: Codes, unreliable: "Unreliable", curve: CarryCurve,
        inputs: CarryInputs,
    ) -> dict[str, str]:  # fmt: skip
        """Return each check that fails, with its figure."""
        now, (near, missed, rejected, priced, confirmation) = inputs.now, findings
        kept = math.exp(-near / _SAMPLE - (now - self.checked) / SECOND / _SAMPLE_SECONDS)
        self.near, self.missed = kept * self.near + near, kept * self.missed + missed
        self.checked = now
        if self._fails("fresh_quotes", self.missed / (self.near + _BENEFIT) / _MOST_MISSED):
            inside = 1 - self.missed / self.near
            self._tell(
                "fresh_quotes", f"only {inside:.0%} of those near the money are priced inside"
            )

        broken = _count_broken(standing)
        rejected, priced = rejected + broken, priced + broken
        if self._fails("rejected_share", rejected / (priced + _BENEFIT) / _MOST_REJECTED):
            self._tell("rejected_share", f"{rejected / priced:.0%} of the quotes are rejected")

        for check, (share, cause) in unreliable.checks.items():
            if self._fails(check, share / _MOST_UNRELIABLE):
                self._tell(check, cause)

        self._check_carry(curve, inputs)
        self._check_confirmation(confirmation)
        return {name: own.message for name, own in self.failures.items() if own.message}

    def _check_confirmation(self, own: Confirmation) -> None:
        if self._fails("level", own.unconfirmed / _MOST_UNCONFIRMED):
            moved = f"it has moved {math.expm1(own.move):+.1%} since the last option quote"
            old = f"{own.unconfirmed:.0%} of the quotes near the money are from before a jump"
            self._tell("level", moved if abs(own.move) > _NOTABLE_MOVE else old)
        if self._fails("frozen", own.frozen / _MOST_UNCONFIRMED):
            source = f"the source {own.frozen_source!r}" if own.frozen_source else "the feed"
            moved = f"the underlying has moved {math.expm1(own.frozen_move):+.2%}"
            self._tell("frozen", f"{source} repeats its option prices, though {moved}")

    def _check_carry(self, curve: CarryCurve, inputs: CarryInputs) -> None:
        times = np.array([0.0, *map(inputs.years, inputs.futures)])
        prices = np.array([inputs.spot or math.nan, *inputs.futures.values()])
        dividends = np.array(curve.dividends, float).reshape(-1, 2)
        nodes = curve.years, curve.forwards, curve.discounts, dividends
        gap, at, other, rate, worst = _worst_carry(*nodes, times, prices, inputs.spec.per_expiry)
        if inputs.settings.zero_rates:
            rate = 0.0
        if not self._fails("carry", max(gap, rate)):
            return
        j = at if gap >= rate else worst
        day = to_iso(inputs.now + round(curve.years[j] * YEAR / SECOND) * SECOND)[:10]
        forward = curve.forwards[j]
        if gap >= rate:
            name = "the spot" if other == inputs.spot else "its neighbour"
            name = "the future" if other in inputs.futures.values() else name
            apart = f"{forward / other - 1:+.1%} from {name}, {other:.6g}"
            self._tell("carry", f"the forward of {day}, {forward:.6g}, is {apart}")
        else:
            rate = -math.log(curve.discounts[j]) / curve.years[j]
            self._tell(
                "carry", f"the rate to {day} is {rate:.1%}: if that is right, set carry.rate"
            )

    def _fails(self, name: str, score: float) -> bool:
        """A `score` of 1 is the limit. A check that soon fails again must be good for longer."""
        now, failure = self.checked, self.failures.get(name)
        if failure and failure.message:
            if score > _CLEAR:
                failure.at = now
            elif now - failure.at >= failure.hold:
                failure.message, failure.at = "", now
            return score > _CLEAR
        if score >= 1:
            relapse = failure and now - failure.at < _LONGEST_HOLD
            hold = min(4 * failure.hold, _LONGEST_HOLD) if failure and relapse else _FIRST_HOLD
            self.failures[name] = Failure("", now, hold)
        return score >= 1

    def _tell(self, name: str, message: str) -> None:
        self.failures[name].message = message


class Unreliable(NamedTuple):
    causes: dict[str, str]  # by the time of each such expiry
    checks: dict[str, tuple[float, str]]  # for two checks: the share of the quotes, and its words


def unreliable_of(solutions: Mapping[int, Solution], ordered: bool) -> Unreliable:
    """Find the unreliable expiries, and the share of the two-sided quotes that they hold.

    One that its quotes contradict, and that the backbone holds level with a neighbour, is out of
    calendar order.
    """
    causes, listed = {}, [*solutions.values()]
    shares, days = dict.fromkeys(_CHECKS, 0.0), dict.fromkeys(_CHECKS, "")
    total = sum(own.reliability.quoted for own in listed) + _BENEFIT
    for j, (expiry, own) in enumerate(solutions.items()):
        if cause := own.reliability.cause:
            causes[to_iso(expiry)] = UNRELIABLE + cause
            sds = [near.fit.evidence.sd for near in listed[max(j - 1, 0) : j + 2]]
            level = any(later < earlier * _LEVEL for earlier, later in pairwise(sds))
            disordered = ordered and level and own.reliability.contradicted
            check = "calendar" if disordered else "unreliable"
            shares[check] += 1.0 if cause == NEGATIVE else own.reliability.quoted / total
            days[check] = to_iso(expiry)[:10]
    words = {
        "calendar": f"the quotes of {days['calendar']} are out of calendar order with the others: "
        'if each expiry has a future of its own, set contract.underlier = "future-per-expiry" '
        "(--market future)",
        "unreliable": f"{len(causes)} of the {len(listed)} expiries are unreliable, "
        f"such as {days['unreliable']}",
    }
    blamed = max(shares, key=shares.__getitem__)
    return Unreliable(causes, {c: (sum(shares.values()) * (c == blamed), words[c]) for c in shares})


@kernel
def _count_broken(standing: Codes) -> int:
    """Those that the desk's own rules or their age keep out are not counted."""
    broken = 0
    for i in range(len(standing)):
        broken += (standing[i] == Reason.CROSSED) | (standing[i] == Reason.NON_POSITIVE)
    return broken


@kernel
def _worst_carry(
    years: Floats, forwards: Floats, discounts: Floats, dividends: Floats, times: Floats,
    prices: Floats, per_expiry: bool,
) -> tuple[float, int, float, float, int]:  # fmt: skip
    """Return the worst score of a forward against its neighbour, or a future or spot at these
    `times`, with its expiry and that price; then the worst score of a rate, with its expiry."""
    gap, at, other, rate, worst = 0.0, 0, math.nan, 0.0, 0
    for j in range(len(years)):
        for n in range(len(times) + (j > 0)):
            then, price = (
                (times[n], prices[n]) if n < len(times) else (years[j - 1], forwards[j - 1])
            )
            paid = 0.0
            for d in range(len(dividends)):
                paid += dividends[d, 1] * (
                    int(dividends[d, 0] <= years[j]) - int(dividends[d, 0] <= then)
                )
            limit = _MOST_BASIS + _MOST_CARRY * abs(years[j] - then)
            score = abs(math.log((forwards[j] + paid) / price)) / limit
            own = 0 < n < len(times) and 0 <= then - years[j] + 2e-3 < _OWN_FUTURE
            if score > gap and (own or not per_expiry):
                gap, at, other = score, j, price
        own_rate = -math.log(discounts[j]) / years[j]
        limit = abs(_RATES[int(own_rate > 0)]) + _RATE_SLACK / years[j]
        if abs(own_rate) / limit > rate:
            rate, worst = abs(own_rate) / limit, j
    return gap, at, other, rate, worst
