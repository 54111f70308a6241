"""What the closes since its issue have done to a note.

It is worked out afresh from the terms and the closes, so nothing outlives a change in either.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import date, timedelta
from typing import Any, NamedTuple

from volfeed.config.note import Note
from volfeed.market.contracts import ContractSpec
from volfeed.market.instants import SECOND, to_datetime, to_iso
from volfeed.market.trading_hours import day_session
from volfeed.valuation.note_dates import Redemption, close_of, is_touched, redemptions

CLOSE_WINDOW = 300 * SECOND  # how near to a close a surface must be, to give its level

_OVERDUE = 3600 * SECOND  # by another underlying's clock, which may run ahead of a delayed feed
_DAY = timedelta(1)
_DAYS_SHOWN = 30


class Close(NamedTuple):
    level: float
    as_of: int | None  # of the surface that gave it; None for an official one


class Watch(NamedTuple):
    """What is known of one underlying."""

    name: str
    spec: ContractSpec
    closes: Mapping[date, Close]
    since: int | None  # when its closes were first watched
    as_of: int  # of its newest surface; 0 with none


@dataclass
class Life:
    terms: Note  # as they now stand, for valuing what is left
    state: str = "outstanding"  # or indicative, redeemed or matured
    events: list[dict[str, Any]] = field(default_factory=list)
    unseen_dates: list[date] = field(default_factory=list)  # missed since watching began
    missed_closes: dict[str, list[date]] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)

    @property
    def ended(self) -> bool:
        return self.state in ("redeemed", "matured")

    def entry(self) -> dict[str, Any]:
        missed = self.missed_closes.items()
        return {
            "state": self.state,
            "knocked_in": self.terms.knocked_in,
            "events": self.events,
            "unseen_dates": [*map(str, self.unseen_dates)],
            "missed_closes": {name: [*map(str, days[-_DAYS_SHOWN:])] for name, days in missed},
        }


def life_of(note: Note, watches: Sequence[Watch]) -> Life:
    """`watches` follow the order of the note's underlyings."""
    if note.issued is None:
        return Life(note, "indicative")
    seen = (close.as_of or 0 for own in watches for close in own.closes.values())
    now = max(*(own.as_of for own in watches), *seen, 0)
    levels = [own.initial or math.nan for own in note.underlyings]
    paths = [_Path(own, at, note.issued, now) for own, at in zip(watches, levels, strict=True)]
    life, schedule = Life(note), redemptions(note, note.issued)
    for number, redemption in enumerate(schedule, 1):
        _note_touches(life, paths, number, redemption.day)
        _settle(life, paths, number, redemption)
        if life.ended:
            break
    _note_gaps(life, paths, redemption.day)
    life.events.sort(key=lambda event: event["date"])
    return life


class _Fixing(NamedTuple):
    day: date
    share: float  # of the initial level
    underlying: str
    close: Close

    def event(self, kind: str, **more: object) -> dict[str, Any]:
        level, as_of = self.close
        told = {"event": kind, "date": str(self.day), "underlying": self.underlying, "level": level}
        return told | {"performance": self.share, "as_of": as_of and to_iso(as_of)} | more


class _Path:
    """One underlying's closes after the issue, up to `now`."""

    def __init__(self, watch: Watch, initial: float, issued: date, now: int) -> None:
        self.watch, self._issued, self._now = watch, issued, now
        self.fixings = {
            # Rounded, so that a close just on a barrier is not put below it by the division.
            day: _Fixing(day, round(close.level / initial, 12), watch.name, close)
            for day, close in watch.closes.items()
            if day > issued and (close.as_of or self._closes_at(day) <= now + CLOSE_WINDOW)
        }

    def fixing(self, day: date) -> _Fixing | None:
        """On a day with no session the level stays where it last closed."""
        last = day
        if day <= self._day_of(self._now) and self._closes_at(day) <= self._now:
            while last > self._issued and not (last in self.fixings or self._trades(last)):
                last -= _DAY
        return self.fixings[last]._replace(day=day) if last in self.fixings else None

    def is_overdue(self, day: date) -> bool:
        passed = max(self.watch.as_of - CLOSE_WINDOW, self._now - _OVERDUE)
        return day <= self._day_of(self._now) and self._closes_at(day) < passed

    def was_watched(self, day: date) -> bool:
        return self.watch.since is not None and self.watch.since <= self._closes_at(day)

    def missed(self, last: date) -> Iterator[date]:
        day = max(self._issued + _DAY, self._day_of(self.watch.since or self._now))
        while day <= last and self.is_overdue(day):
            if day not in self.fixings and self._trades(day) and self.was_watched(day):
                yield day
            day += _DAY

    def unwatched(self) -> date | None:
        """The last trading day after the issue whose close came before watching, and is unknown."""
        day = self._day_of(self.watch.since or 0)
        while day > self._issued:
            if day not in self.fixings and self._trades(day) and not self.was_watched(day):
                return day
            day -= _DAY
        return None

    def _trades(self, day: date) -> bool:
        return day_session(self.watch.spec, day) is not None

    def _closes_at(self, day: date) -> int:
        return close_of(self.watch.spec, day)

    def _day_of(self, instant: int) -> date:
        return to_datetime(instant).astimezone(self.watch.spec.zone).date()


def _first_below(paths: Sequence[_Path], barrier: float, last: date) -> _Fixing | None:
    fixings = (own for path in paths for own in path.fixings.values())
    return min((own for own in fixings if own.share < barrier and own.day <= last), default=None)


def _note_touches(life: Life, paths: Sequence[_Path], number: int, day: date) -> None:
    """Up to this date, at which the note is still outstanding."""
    note, lizards = life.terms, []
    knock_in = 0.0 if note.knock_in == "none" else note.knock_in
    knocked = None if note.knocked_in else _first_below(paths, knock_in, day)
    life.events += [knocked.event("knocked_in")] if knocked else []
    for lizard in note.lizards:
        touch = None
        if lizard.date >= number and not lizard.touched:
            touch = _first_below(paths, lizard.barrier, day)
            life.events += [touch.event("lizard_touched", lizard=lizard.date)] if touch else []
        implied = is_touched(note, lizard.barrier)
        lizards.append(lizard.model_copy(update={"touched": True}) if touch or implied else lizard)
    changed = {"knocked_in": note.knocked_in or bool(knocked), "lizards": tuple(lizards)}
    life.terms = note.model_copy(update=changed)


def _settle(life: Life, paths: Sequence[_Path], number: int, redemption: Redemption) -> None:
    note, day = life.terms, redemption.day
    fixings = [path.fixing(day) for path in paths]
    worst = min(filter(None, fixings), default=None)
    final = number == len(note.barriers)
    lizard = any(own.date == number and not own.touched for own in note.lizards)
    below = math.isinf(redemption.barrier) or bool(worst and worst.share < redemption.barrier)
    if below and not (final or lizard):
        # On the day itself, a level from after the close must not be taken to redeem it.
        barriers = (*note.barriers[: number - 1], math.inf, *note.barriers[number:])
        life.terms = note.model_copy(update={"barriers": barriers})
    elif worst and all(fixings):
        amount = redemption.lizard_amount if below and lizard else redemption.amount
        if below and final and (note.knocked_in or note.knock_in == "none"):
            amount = worst.share
        life.state = "matured" if final else "redeemed"
        clause = {"lizard": number} if below and lizard else {}
        life.events.append(worst.event(life.state, amount=note.notional * amount, **clause))
    elif lacking := [
        path for path, own in zip(paths, fixings, strict=True) if not own and path.is_overdue(day)
    ]:
        watched = all(path.was_watched(day) for path in lacking)
        life.unseen_dates += [day] * watched
        life.warnings.append(
            f"the date {day} passed {'unseen' if watched else 'before the daemon was watching'}, "
            f"so {'what it paid is unknown' if final else 'the note is taken to have outlived it'}"
            f": give that day's level in underlyings.{lacking[0].watch.name}.official_closes"
        )


def _note_gaps(life: Life, paths: Sequence[_Path], last: date) -> None:
    """Closes that may have touched a barrier, and that nobody saw."""
    note = life.terms
    intact = note.knock_in not in ("none", 0) and not note.knocked_in
    if not (intact or any(not own.touched for own in note.lizards)):
        return
    for path in paths:
        name = path.watch.name
        if day := path.unwatched():
            life.warnings.append(
                f"the closes of {name} up to {day} were not watched: if one was below a barrier, "
                "the terms must say so with knocked_in or a lizard's touched"
            )
        if missed := [*path.missed(last)]:
            life.missed_closes[name] = missed
            life.warnings.append(
                f"closes of {name} were missed ({len(missed)}, the last on {missed[-1]}), and are "
                f"taken to have touched no barrier: give them in underlyings.{name}.official_closes"
            )
