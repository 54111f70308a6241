"""A step-down note on the worst of its underlyings: its value, greeks and chances."""

import math
from collections.abc import Sequence
from typing import Any

from volfeed.config.note import Note
from volfeed.errors import InputError
from volfeed.market.contracts import ContractSpec
from volfeed.surface.surface import VolSurface, level_of
from volfeed.valuation.estimates import Progress
from volfeed.valuation.note_engines import Outcome, by_differences, by_simulation
from volfeed.valuation.note_schedule import Schedule, schedule_of
from volfeed.valuation.scenarios import HISTORICAL, Scenarios, Underlying, newest_time

ENGINES = ("monte-carlo", "finite-differences")

_PATHS, _MOST_TIMES = 100_000, 10
_DELTA_ERROR, _NEGLIGIBLE = 0.02, 1e-4  # a share of the delta; of the notional, for a log move of 1


def value_note(
    note: Note, surfaces: Sequence[VolSurface], specs: Sequence[ContractSpec],
    historical: Sequence[float] | None, engine: str, paths: int | None, seed: int,
    progress: Progress,
) -> dict[str, Any]:  # fmt: skip
    """`surfaces`, `specs` and `historical` volatilities follow the order of the underlyings."""
    if engine == ENGINES[1] and len(surfaces) > 2:
        raise InputError(f"finite differences take one or two underlyings, not {len(surfaces)}")
    schedule, market = note_model(note, surfaces, specs)
    scenarios = market.for_greeks()
    if historical:
        scenarios[HISTORICAL] = market.at_vols(historical)
    if engine == ENGINES[1]:
        outcome = by_differences(schedule, market, scenarios, progress)
    else:
        outcome = by_simulation(schedule, market, scenarios, paths or _PATHS, seed, progress)
        if paths is None and (times := _shortfall(market, outcome)) > 1:
            paths = int(_PATHS * min(1.2 * times, _MOST_TIMES))
            outcome = by_simulation(schedule, market, scenarios, paths, seed, progress)
    # Rounding keeps the greeks of a note that is sure of its amount at 0.
    digits = 12 - math.ceil(math.log10(note.notional))
    values = {name: (note.notional * own).round(digits) for name, own in outcome.values.items()}
    report, (*early, _) = market.report(values), schedule.payments.values()
    dates = zip(schedule.payments.values(), outcome.by_barrier.tolist(), strict=True)
    lizards = zip(early, outcome.below.tolist(), strict=False)
    return {
        **{name: report.pop(name) for name in ("price", "standard_error")},
        "price_at_historical_vol": float(values[HISTORICAL][0]) if historical else None,
        **report,
        "redemption": {str(own.day): chance for own, chance in dates if own.amount},
        "lizard": {str(own.day): chance for own, chance in lizards if own.below.any()},
        "knock_in": outcome.knock_in,
        "loss": outcome.loss,
        "warnings": doubts(note, surfaces, specs),
    }


def note_model(
    note: Note, surfaces: Sequence[VolSurface], specs: Sequence[ContractSpec]
) -> tuple[Schedule, Scenarios]:
    now = newest_time(surfaces)
    days = [
        own.as_of.astimezone(spec.zone).date() for own, spec in zip(surfaces, specs, strict=True)
    ]
    issued = note.issued or max(days)
    if issued > max(days):
        raise InputError(f"issued must not be after the surfaces' date, {max(days)}, not {issued}")
    if issued < days[0] and note.issued:
        for own in note.underlyings:
            if own.initial is None:
                raise InputError(f"a note issued on {issued} needs the initial level of {own.name}")
    at_home = [s for s, own in zip(surfaces, note.underlyings, strict=True) if own.fx_vol is None]

    def discount(years: float) -> float:
        if note.rate is None and years:
            return at_home[0].discount(years)
        return math.exp(-(note.rate or 0) * years)

    schedule = schedule_of(note, specs, now, issued, discount)
    underlyings = [
        Underlying(
            surface, own.initial or level_of(surface), years,
            (own.fx_vol or 0) * (own.fx_correlation or 0), closed,
        )
        for own, surface, years, closed in zip(
            note.underlyings, surfaces, schedule.years, schedule.closed.tolist(), strict=True
        )
    ]  # fmt: skip
    fixings = [own.fixing for own in underlyings if own.fixing is not None]
    barriers = schedule.barriers(min(fixings, default=math.inf))
    return schedule, Scenarios(underlyings, note.correlation, [*schedule.payments], barriers)


def doubts(note: Note, surfaces: Sequence[VolSurface], specs: Sequence[ContractSpec]) -> list[str]:
    """The terms' own warnings, and those that show only beside the market."""
    found, today = note.warnings, surfaces[0].as_of.astimezone(specs[0].zone).date()
    if note.dates and not note.issued and note.dates[0] <= today:
        found.append(
            f"issued is not given, so the coupon accrues from today, though dates begin on "
            f"{note.dates[0]}"
        )
    pairs = zip(specs, note.underlyings, strict=True)
    plain = sorted({spec.currency for spec, own in pairs if own.fx_vol is None} - {""})
    if len(plain) > 1:
        found.append(
            f"underlyings in {' and '.join(plain)} have no fx_vol, so none is valued as a quanto"
        )
    return found


def _shortfall(market: Scenarios, outcome: Outcome) -> float:
    """How many times the paths the deltas need, to be known within a share of the largest."""
    greeks = market.report(outcome.values)["greeks"]
    levels = {own.surface.underlying: level_of(own.surface) for own in market.underlyings}
    delta, error = (
        max(abs(greeks[name][key]) * level for name, level in levels.items())
        for key in ("delta", "delta_standard_error")
    )
    return float(error / max(_DELTA_ERROR * delta, _NEGLIGIBLE)) ** 2
