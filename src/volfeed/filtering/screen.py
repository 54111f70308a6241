"""The filter's first pass: what can be told from a quote alone."""

from dataclasses import replace
from math import isnan

import numpy as np

from volfeed.config.calibration import FilterSettings
from volfeed.market.instants import DAY, SECOND
from volfeed.market.quotes import ADJUSTED, Batch, Kind, copied
from volfeed.market.rejection_reasons import FIRST_SUSPECT, Reason
from volfeed.market.structures import Structure
from volfeed.numerics.arrays import Bools, Records

_CLOCK_SLACK = 2 * SECOND


def screen(batch: Batch, rules: FilterSettings, clock: int | None = None) -> Batch:
    """Give each quote its reason. `clock` is the wall clock at receipt, on a live feed."""
    records = batch.records if clock is None else copied(batch.records)
    latest = None if clock is None else clock + int(rules.max_clock_ahead_seconds * SECOND)
    checks = [] if latest is None else [(Reason.AHEAD_OF_CLOCK, records["time"] > latest)]
    if any(adjusted := [source.endswith(ADJUSTED) for source in batch.sources]):
        checks.append((Reason.ADJUSTED, np.array(adjusted)[records["source"]]))
    checks += _invalid(records) + _against_rules(records, rules)
    for reason, broken in reversed(checks):
        if broken.any():
            records = copied(records) if records is batch.records else records
            records["reason"][broken] = reason
    structures = tuple(replace(s, reason=_of_structure(s, latest)) for s in batch.structures)
    if clock is not None:
        # A source whose clock runs fast would make all the others look silent.
        fast = (records["time"] > clock + _CLOCK_SLACK) & (records["time"] <= latest)
        records["time"][fast] = clock
        structures = tuple(
            replace(s, time=clock) if s.time > clock + _CLOCK_SLACK and not s.reason else s
            for s in structures
        )
    return replace(batch, records=records, structures=structures)


def screen_again(records: Records, rules: FilterSettings) -> None:
    """Judge screened quotes by these rules instead, in place."""
    reasons = records["reason"]
    valid = (reasons == Reason.NONE) | (reasons >= FIRST_SUSPECT)
    reasons[valid] = Reason.NONE
    for reason, broken in reversed(_against_rules(records, rules)):
        reasons[broken & valid] = reason


def _invalid(records: Records) -> list[tuple[Reason, Bools]]:
    bid, ask, expiry = (records[name].copy() for name in ("bid", "ask", "expiry"))
    return [
        (Reason.EXPIRED, (expiry > 0) & (expiry <= records["time"])),
        (Reason.NON_POSITIVE, (bid <= 0) | (ask <= 0) | (records["last"] < 0)),
        (Reason.CROSSED, bid > ask),
    ]


def _against_rules(records: Records, rules: FilterSettings) -> list[tuple[Reason, Bools]]:
    """The desk's own rules. A figure that the source does not report breaks none."""
    bid, ask, last = records["bid"], records["ask"], records["last"]
    checks = []
    if rules.max_spread:
        checks.append((Reason.TOO_WIDE, ask - bid > rules.max_spread))
    if rules.max_relative_spread:
        checks.append((Reason.TOO_WIDE, ask - bid > rules.max_relative_spread * (ask + bid) / 2))
    if rules.two_sided:
        checks.append((Reason.ILLIQUID, np.isnan(bid + ask)))
    if rules.min_volume:
        checks.append((Reason.ILLIQUID, records["volume"] < rules.min_volume))
    if rules.min_open_interest:
        checks.append((Reason.ILLIQUID, records["open_interest"] < rules.min_open_interest))
    if rules.min_price:
        price = np.where(np.isnan(bid + ask), np.fmax(ask, last), (bid + ask) / 2)
        checks.append((Reason.ILLIQUID, price < rules.min_price))
    if rules.min_days or rules.max_days:
        days = (records["expiry"] - records["time"]) / DAY
        outside = (days < rules.min_days) | (days > (rules.max_days or np.inf))
        checks.append((Reason.OUT_OF_RANGE, outside))
    if not checks:
        return []
    priced = (records["kind"] <= Kind.PUT) & ~(np.isnan(bid) & np.isnan(ask) & np.isnan(last))
    return [(reason, broken & priced) for reason, broken in checks]


def _of_structure(structure: Structure, latest: int | None) -> Reason:
    if latest is not None and structure.time > latest:
        return Reason.AHEAD_OF_CLOCK
    if structure.first_expiry <= structure.time:
        return Reason.EXPIRED
    if not isnan(structure.bid + structure.ask) and structure.bid > structure.ask:
        return Reason.CROSSED
    return Reason.NONE
