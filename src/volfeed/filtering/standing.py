"""What time and the other sources have made of each quote since it was screened."""

from datetime import datetime
from math import isnan

import numpy as np

from volfeed.config.calibration import FilterSettings
from volfeed.market.book import Book
from volfeed.market.contracts import ContractSpec
from volfeed.market.instants import SECOND, to_datetime
from volfeed.market.rejection_reasons import Reason
from volfeed.market.structures import Structure
from volfeed.numerics.arrays import Bools, Codes, Ints, Records
from volfeed.numerics.jit import kernel


class Standing:
    """Each row's reason at the book's present time, by which it may be stale or expired."""

    def __init__(self, book: Book, spec: ContractSpec, rules: FilterSettings) -> None:
        self._book, self._spec, self._rules = book, spec, rules
        self._reasons: Codes = np.zeros(0, np.uint8)
        self._revision, self._terms, self._until = 0, (-1, 0), 0

    def reasons(self) -> Codes:
        """A new array. Only the changed rows are looked at, until time alone may change one."""
        book, spec, rules, oldest = self._book, self._spec, self._rules, 0
        if rules.same_day:
            today = to_datetime(book.now).astimezone(spec.zone).date()
            oldest = spec.instant(datetime.combine(today, datetime.min.time()))
        silent = book.heard_at < book.now - int(rules.source_silence_seconds * SECOND)
        terms = book.edition, oldest
        if terms == self._terms and book.now < self._until:
            reasons, rows = self._reasons.copy(), book.changed_since(self._revision)
        else:
            reasons, rows = np.empty(len(book.rows), np.uint8), np.arange(len(book.rows))
            self._until = 2**62
        lifetime = int(rules.polled_max_age_seconds * SECOND)
        until = _judge(reasons, book.rows, rows, book.now, oldest, lifetime, silent)
        if len(book.sources) > 1:  # the next source to fall silent, or one that has
            heard = int(book.heard_at[: len(book.sources)].min())
            until = min(until, heard + int(rules.source_silence_seconds * SECOND))
        self._reasons, self._revision, self._terms = reasons, book.revision, terms
        self._until = min(self._until, until)
        return reasons


def structure_reason(structure: Structure, now: int, rules: FilterSettings) -> Reason:
    ttl = rules.structure_ttl_seconds if isnan(structure.ttl_seconds) else structure.ttl_seconds
    if structure.reason:
        return structure.reason
    if structure.first_expiry <= now:
        return Reason.EXPIRED
    return Reason.STALE if now - structure.time > ttl * SECOND else Reason.NONE


@kernel
def _judge(
    reasons: Codes, rows: Records, places: Ints, now: int, oldest: int, lifetime: int, silent: Bools
) -> int:
    """Return the time until which these rows' reasons hold."""
    until = 2**62
    for i in places:
        row = rows[i]
        reasons[i] = Reason.EXPIRED.value if 0 < row["expiry"] <= now else row["reason"]
        until = min(until, row["expiry"]) if row["expiry"] > now else until
        if reasons[i]:
            continue
        if row["time"] < oldest or (row["tied"] and row["time"] + lifetime < now):
            reasons[i] = Reason.STALE
        elif row["tied"]:
            until = min(until, row["time"] + lifetime)
        elif silent[row["source"]] and _is_overtaken(rows, i):
            reasons[i] = Reason.STALE
    return until


@kernel
def _is_overtaken(rows: Records, i: int) -> bool:
    """Whether another source has quoted the same contract since."""
    own = rows[i]
    for step in (-1, 1):
        j = i + step
        while 0 <= j < len(rows) and rows[j]["strike"] == own["strike"]:
            same = rows[j]["kind"] == own["kind"] and rows[j]["expiry"] == own["expiry"]
            if same and rows[j]["time"] > own["time"]:
                return True
            j += step
    return False
