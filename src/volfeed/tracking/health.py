"""What a surface must pass to be called live."""

import math
from dataclasses import dataclass, field

import numpy as np

from volfeed.fitting.carry.inputs import CarryInputs
from volfeed.market.instants import DAY, SECOND, YEAR, to_iso
from volfeed.market.rejection_reasons import Reason
from volfeed.numerics.arrays import Codes, Floats, Records
from volfeed.numerics.jit import kernel
from volfeed.tracking.state import USABLE
from volfeed.tracking.tracker import Tracker

_MOST_MISSED, _MOST_REJECTED = 1 / 3, 0.25
_MOST_DISPLACED, _WHOLE_SMILE = 0.05, 6  # of all quotes; and how many of one expiry count
_SAMPLE, _SAMPLE_SECONDS = 40.0, 60.0  # over which fresh quotes are counted
_BENEFIT = 5.0  # quotes taken as sound beside those seen: one or two in a thin market prove nothing
_MOST_BASIS, _MOST_CARRY = 0.05, 0.6  # between two forwards: at once, and more for each year apart
_RATES, _RATE_SLACK = (-0.05, 0.35), 0.002  # the second is of a discount factor
_OWN_FUTURE = 0.015  # years, within which it expires after its options
_MOST_UNCONFIRMED = 4.0  # daily standard deviations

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

    def check(self, tracker: Tracker, inputs: CarryInputs) -> dict[str, str]:
        """Each check that fails, with its figure."""
        now, marks = inputs.now, tracker.marks
        near, missed = tracker.near_money()
        kept = math.exp(-near / _SAMPLE - (now - self.checked) / SECOND / _SAMPLE_SECONDS)
        self.near, self.missed = kept * self.near + near, kept * self.missed + missed
        self.checked = now
        if self._fails("fresh_quotes", self.missed / (self.near + _BENEFIT) / _MOST_MISSED):
            inside = 1 - self.missed / self.near
            self._tell(
                "fresh_quotes", f"only {inside:.0%} of those near the money are priced inside"
            )

        rejected, priced = _count_rejected(marks.flags, marks.verdicts, marks.standing)
        if self._fails("rejected_share", rejected / (priced + _BENEFIT) / _MOST_REJECTED):
            self._tell("rejected_share", f"{rejected / priced:.0%} of the quotes are rejected")

        displaced, expiry = _most_displaced(tracker.tracks, marks.verdicts) if rejected else (0, 0)
        if self._fails("calendar", displaced / (priced + _BENEFIT) / _MOST_DISPLACED):
            self._tell(
                "calendar",
                f"the quotes of {to_iso(expiry)[:10]} are out of calendar order with the others: "
                "if each expiry has a future of its own, set contract.underlier = "
                '"future-per-expiry" (--market future)',
            )

        self._check_carry(tracker.tracks, inputs)

        move, daily = tracker.level.unconfirmed, tracker.vol * math.sqrt(DAY / YEAR)
        if self._fails("level", abs(move) / max(_MOST_UNCONFIRMED * daily, _MOST_BASIS)):
            self._tell("level", f"it has moved {math.expm1(move):+.1%} since the last option quote")
        return {name: own.message for name, own in self.failures.items() if own.message}

    def _check_carry(self, tracks: Records, inputs: CarryInputs) -> None:
        times = np.array([0.0, *map(inputs.years, inputs.futures)])
        prices = np.array([inputs.spot or math.nan, *inputs.futures.values()])
        gap, at, other, rate, worst = _worst_carry(tracks, times, prices, inputs.spec.per_expiry)
        if inputs.settings.zero_rates:
            rate = 0.0
        if not self._fails("carry", max(gap, rate)):
            return
        track = tracks[at if gap >= rate else worst]
        day = to_iso(track["expiry"])[:10]
        if gap >= rate:
            name = "the spot" if other == inputs.spot else "its neighbour"
            name = "the future" if other in inputs.futures.values() else name
            apart = f"{track['forward'] / other - 1:+.1%} from {name}, {other:.6g}"
            self._tell("carry", f"the forward of {day}, {track['forward']:.6g}, is {apart}")
        else:
            told = f"the rate to {day} is {track['rate']:.1%}: if that is right, set carry.rate"
            self._tell("carry", told)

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


@kernel
def _count_rejected(flags: Codes, verdicts: Codes, standing: Codes) -> tuple[int, int]:
    """Those that the desk's own rules or their age keep out are not counted."""
    rejected = priced = broken = 0
    for i in range(len(flags)):
        rejected += verdicts[i] >= Reason.ARBITRAGE
        priced += flags[i] & USABLE
    for i in range(len(standing)):
        broken += (standing[i] == Reason.CROSSED) | (standing[i] == Reason.NON_POSITIVE)
    return rejected + broken, priced + broken


@kernel
def _most_displaced(tracks: Records, verdicts: Codes) -> tuple[int, int]:
    """The rejected quotes of expiries that were filled in from the others, and the worst expiry."""
    total = most = expiry = 0
    for track in tracks:
        count = 0
        for i in range(track["start"], track["stop"] * (track["known"] and track["interpolated"])):
            count += verdicts[i] >= Reason.ARBITRAGE
        total += count * (count >= _WHOLE_SMILE)
        if count > most:
            most, expiry = count, track["expiry"]
    return total, expiry


@kernel
def _worst_carry(
    tracks: Records, times: Floats, prices: Floats, per_expiry: bool
) -> tuple[float, int, float, float, int]:
    """The worst score of a forward against its neighbour or a future or spot at these `times`,
    with its expiry and that price; then the worst score of a rate, with its expiry."""
    gap, at, other, rate, worst, before = 0.0, 0, math.nan, 0.0, 0, -1
    for j in range(len(tracks)):
        track = tracks[j]
        if not track["known"]:
            continue
        for n in range(len(times) + (before >= 0)):
            years = times[n] if n < len(times) else tracks[before]["years"]
            price = prices[n] if n < len(times) else tracks[before]["forward"]
            limit = _MOST_BASIS + _MOST_CARRY * abs(track["years"] - years)
            score = abs(math.log(track["forward"] / price)) / limit
            own = 0 < n < len(times) and 0 <= years - track["years"] + 2e-3 < _OWN_FUTURE
            if score > gap and (own or not per_expiry):
                gap, at, other = score, j, price
        limit = abs(_RATES[int(track["rate"] > 0)]) + _RATE_SLACK / track["years"]
        if abs(track["rate"]) / limit > rate:
            rate, worst = abs(track["rate"]) / limit, j
        before = j
    return gap, at, other, rate, worst
