"""A step-down note on the worst of its underlyings: its value, greeks and chances."""

import math
from collections.abc import Sequence
from datetime import date, timedelta
from itertools import pairwise
from typing import Any

import numpy as np
from dateutil.relativedelta import relativedelta

from volfeed.config.note import Note
from volfeed.errors import InputError
from volfeed.market.arrays import Floats
from volfeed.market.contracts import ContractSpec
from volfeed.models.surface import VolSurface
from volfeed.valuation import local_vols
from volfeed.valuation.monte_carlo import Progress
from volfeed.valuation.note_engines import (
    SPACING,
    Scenario,
    Schedule,
    by_differences,
    by_simulation,
)
from volfeed.valuation.options import by_spot

ENGINES = ("monte-carlo", "finite-differences")

_SPOT_BUMP, _VOL_BUMP, _RATE_BUMP = 8 * SPACING, 0.01, 0.0025
_LONGEST = 15.0  # years


def value_note(
    note: Note, surfaces: Sequence[VolSurface], specs: Sequence[ContractSpec],
    historical: Sequence[float] | None, engine: str, paths: int, seed: int, progress: Progress,
) -> dict[str, Any]:  # fmt: skip
    """`surfaces` and `historical` volatilities follow the order of the note's underlyings."""
    if engine == ENGINES[1] and len(surfaces) > 1:
        raise InputError(f"finite differences take one underlying, not {len(surfaces)}")
    if max(s.as_of for s in surfaces) - min(s.as_of for s in surfaces) > timedelta(days=5):
        days = ", ".join(f"{s.underlying} {s.as_of:%Y-%m-%d}" for s in surfaces)
        raise InputError(f"the surfaces must be within 5 days of each other, not {days}")
    dates, schedule = _schedule(note, surfaces[0].as_of.astimezone(specs[0].zone).date())
    spots = [surface.spot or surface.forward(1e-9) for surface in surfaces]
    base = _scenario(note, surfaces, spots, schedule)
    scenarios = [base]
    for n, own in enumerate(np.eye(len(surfaces))):
        scenarios += [base._replace(starts=way * _SPOT_BUMP * own) for way in (-1, 1)]
        tables = list(base.tables)
        tables[n] = tables[n]._replace(vols=tables[n].vols + _VOL_BUMP)
        scenarios.append(base._replace(tables=tables))
    ends = schedule.times[1:]
    cheaper = base.discounts * np.exp(-_RATE_BUMP * ends[schedule.observed])
    scenarios.append(base._replace(forwards=base.forwards + _RATE_BUMP * ends, discounts=cheaper))
    if historical:
        scenarios.append(
            base._replace(tables=[local_vols.constant(v, len(ends)) for v in historical])
        )

    if engine == ENGINES[1]:
        outcomes = [by_differences(schedule, scenario) for scenario in scenarios]
    else:
        outcomes = by_simulation(
            schedule, scenarios, np.linalg.cholesky(note.correlation), paths, seed, progress
        )
    value, *others = (note.notional * outcome.value for outcome in outcomes)
    greeks = {}
    for n, (surface, spot) in enumerate(zip(surfaces, spots, strict=True)):
        moves = spot * np.expm1([-_SPOT_BUMP, _SPOT_BUMP])
        greeks[surface.underlying] = by_spot(value, others[3 * n : 3 * n + 2], moves)
        greeks[surface.underlying]["vega"] = (others[3 * n + 2] - value) / _VOL_BUMP
    return {
        "price": value,
        "standard_error": note.notional * outcomes[0].error,
        "price_at_historical_vol": others[-1] if historical else None,
        "greeks": greeks,
        "rho": (others[3 * len(surfaces)] - value) / _RATE_BUMP,
        "redemption": dict(zip(map(str, dates), outcomes[0].redeemed.tolist(), strict=True)),
        "knock_in": outcomes[0].knocked_in,
        "loss": outcomes[0].loss,
        "warnings": note.warnings,
    }


def _schedule(note: Note, today: date) -> tuple[list[date], Schedule]:
    """The dates after today. The note is taken to have outlived the others."""
    issued, numbers = note.issued or today, range(1, len(note.barriers) + 1)
    if issued > today:
        raise InputError(f"issued must not be after the surfaces' date, {today}, not {issued}")
    if issued < today and (new := [own.name for own in note.underlyings if own.initial is None]):
        raise InputError(f"a note issued on {issued} needs the initial level of {new[0]}")
    dates = list(note.dates) or [issued + relativedelta(months=n * note.months) for n in numbers]
    accrued = [(day - issued).days / 365 for day in note.dates] or [
        n * note.months / 12 for n in numbers
    ]
    past = sum(day <= today for day in dates)
    if not 0 < (dates[-1] - today).days <= 365 * _LONGEST:
        raise InputError(
            f"the last date must be within {_LONGEST:g} years after {today}, not {dates[-1]}"
        )
    years = [0.0, *((day - today).days / 365 for day in dates[past:])]
    spans = [np.linspace(a, b, max(round(252 * (b - a)), 1) + 1)[1:] for a, b in pairwise(years)]
    return dates[past:], Schedule(
        np.concatenate([[0.0], *spans]),
        np.cumsum([len(span) for span in spans]) - 1,
        _logs(note.barriers[past:]),
        1 + note.coupon * np.array(accrued[past:]),
        float(_logs([np.inf if note.knock_in == "none" else note.knock_in])[0]),
        note.knocked_in,
    )


def _scenario(
    note: Note, surfaces: Sequence[VolSurface], spots: Sequence[float], schedule: Schedule
) -> Scenario:
    ends = schedule.times[1:]
    forwards = [
        [surface.forward(at) / (own.initial or spot) for at in ends.tolist()]
        for surface, own, spot in zip(surfaces, note.underlyings, spots, strict=True)
    ]
    discounts = [
        surfaces[0].discount(at) if note.rate is None else math.exp(-note.rate * at)
        for at in ends[schedule.observed].tolist()
    ]
    tables = [local_vols.tabulate(surface, schedule.times) for surface in surfaces]
    return Scenario(tables, np.log(forwards), np.zeros(len(surfaces)), np.array(discounts))


def _logs(shares: Sequence[float]) -> Floats:
    logs: Floats = np.log(np.clip(shares, 1e-300, 1e300))
    return logs
