"""Alerts for riskless trades that last: persistence before firing, hysteresis before resolving."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from volfeed.engine import Engine
from volfeed.market.instants import DAY, SECOND, from_iso, to_iso
from volfeed.market.quotes import Batch
from volfeed.market.rejection_reasons import Reason
from volfeed.market.trading_hours import TradingHours
from volfeed.monitors.arbitrage import storm
from volfeed.monitors.arbitrage.storm import STORM
from volfeed.monitors.arbitrage.trades import Key, Trade, describe
from volfeed.monitors.arbitrage.venues import VenueScanner
from volfeed.monitors.guard import Guard
from volfeed.monitors.open_alerts import OpenAlerts
from volfeed.numerics.arrays import Codes, Ints
from volfeed.numerics.jit import kernel

_NAME, _PREFIX = "the arbitrage monitor", "trade"
_AHEAD_OF_CLOCK = int(Reason.AHEAD_OF_CLOCK)
_LAST_WEEK = 7 * DAY
_FINEST, _COARSEST = SECOND // 100, SECOND // 10
_SWEEPS = 6  # of a large book within the persistence, by one of which an alert may be late
_LARGE = 4000  # rows, from which a sweep is a large share of an update's time


@dataclass
class _Spell:
    since: int
    peak: float
    gone_at: int | None = None
    in_coin: bool | None = None  # the peak's unit: one strike's best trade may move between venues


class ArbitrageMonitor:
    """The book is examined as it stands at the end of each cell of a fixed grid of event time.

    A cell ends when a quote of a later one arrives. So the alerts do not depend on how the quotes
    were batched or how fast they came, and rows with one timestamp are always seen together.
    """

    def __init__(
        self, engine: Engine, hours: TradingHours, alerts: OpenAlerts, guard: Guard
    ) -> None:
        self._book, self._spec, self._alerts = engine.book, engine.spec, alerts
        self._guard, self._hours = guard, hours
        self._scanner, rules = VenueScanner(engine), engine.settings.parity
        self._storm = rules.storm_size
        self._persistence = int(rules.persistence_seconds * SECOND)
        self._hysteresis = int(rules.resolve_seconds * SECOND)
        self._grid = _COARSEST if self._persistence >= SECOND else _FINEST
        self._scanned, self._scanned_at = 0, 0  # the book's revision, and its time
        # The last whole scan's revision and time, and the time since which a trade may be unseen.
        self._swept = self._swept_at = self._clean_at = 0
        self._present: dict[str, dict[str, Any]] = {}  # the open alerts' evidence at that scan
        self._trades: dict[Key, Trade] = {}
        self._spells: dict[Key, _Spell] = {}

    def resume(self) -> None:
        """Take over the open alerts, after a restart."""
        for name, alert in self._alerts.open.items():
            prefix, *rest = name.split("|")
            if prefix == _PREFIX:
                what = rest[1] if rest[1].isalpha() else float(rest[1])
                units = {leg.get("premium") for leg in alert["legs"]} - {None}
                coin, since = "coin" in units if units else None, from_iso(alert["since"])
                self._spells[int(rest[0]), what] = _Spell(since, alert["edge"], None, coin)
        self.look_again()

    def look_again(self) -> None:
        self._scanned = self._swept = -1

    def start_afresh(self) -> None:
        """Once its alerts have been resolved."""
        self._spells = {}
        self.look_again()

    def apply(self, batch: Batch) -> Codes:
        """Apply the batch to the book, a cell at a time."""
        book, times = self._book, batch.times
        starts = _cell_starts(times, batch.reasons, book.now, self._grid).tolist()
        reasons = [] if starts[:1] == [0] else [book.apply(batch.part(0, [*starts, len(batch)][0]))]
        for start, stop in zip(starts, [*starts[1:], len(batch)], strict=False):
            with self._guard(_NAME):
                self._examine(int(times[start]), self._persistence)
            reasons.append(book.apply(batch.part(start, stop)))
        return np.concatenate(reasons)

    def conclude(self, snapshot: bool) -> None:
        """End the present cell now. A lone snapshot has no persistence to wait for."""
        with self._guard(_NAME):
            self._examine(self._book.now, 0 if snapshot else self._persistence)

    def present(self, now: int) -> dict[str, dict[str, Any]]:
        """Return each open alert's evidence as last scanned, with the legs' ages at `now`."""
        opened = {name: key for key in self._spells if (name := _name(key)) in self._alerts.open}
        with self._guard(_NAME):
            if opened and self._scan(self._book.now, self._persistence):
                self._present |= {
                    n: self._evidence(opened[n]) for n in opened.keys() - self._present
                }
        later = (now - self._scanned_at) / SECOND
        return {n: _aged(own, later) for n, own in self._present.items() if n in opened}

    def _evidence(self, key: Key) -> dict[str, Any]:
        gone = {"as_of": to_iso(self._scanned_at), "edge": 0.0, "edge_money": 0.0, "legs": []}
        return gone | (self._describe(key)[1] if key == STORM or key in self._trades else {})

    def _describe(self, key: Key) -> tuple[str, dict[str, Any]]:
        if key == STORM:
            return storm.describe_storm(self._trades, self._book, self._spec)
        return describe(self._trades[key], self._book, self._spec)

    def _scan(self, until: int, persistence: int) -> bool:
        """Find the book's trades, and return whether they are up to date.

        A trade must last, so a large book is scanned whole only a few times in its `persistence`;
        and any once a second during a storm. In between, only trades yet to fire are followed.
        """
        book, storming = self._book, _name(STORM) in self._alerts.open
        period = persistence // _SWEEPS if len(book.rows) > _LARGE else 0
        period = max(period, SECOND) if storming and persistence else period
        whole = self._scanned < 0 or not period or until // period != self._swept_at // period
        if book.revision == (self._swept if whole else self._scanned):
            return True
        if not whole and (storming or all(_name(key) in self._alerts.open for key in self._spells)):
            return False
        if whole:
            self._clean_at = self._swept_at if period and self._swept_at else book.now
            self._swept_at, self._swept = until, book.revision
        changed, self._scanned = book.changed_since(self._scanned), book.revision
        firing = [key for key in self._spells if _name(key) in self._alerts.open]
        found = self._scanner.scan(changed, self._spells, firing, whole)
        self._trades = {key: own for key, own in found.items() if self._still_trades(key[0])}
        self._scanned_at, self._present = book.now, {}
        return True

    def _examine(self, until: int, persistence: int) -> None:
        """Start, fire and end spells. The book as it is now has stood until `until`."""
        if not (self._scan(until, persistence) and (self._trades or self._spells)):
            return
        book, trades, opened = self._book, self._trades, self._alerts.open
        if storm.size_of(trades) > self._storm / (1 + (_name(STORM) in opened)):
            trades = {STORM: storm.best_of(trades)[0]} | trades
        for key in [key for key in self._spells if key not in trades]:
            spell = self._spells[key]
            spell.gone_at, calm = spell.gone_at or book.now, self._hysteresis
            if key == STORM:
                calm = max(calm, storm.calm_needed(spell.gone_at - spell.since))
            if _name(key) not in opened or until - spell.gone_at >= calm:
                self._alerts.resolve(_name(key), spell.gone_at, peak_edge=round(spell.peak, 8))
                del self._spells[key]
        began = min(book.now, self._clean_at) // self._grid * self._grid
        for key, trade in trades.items():
            spell = self._spells.get(key) or _Spell(max(trade.made_at, began), 0.0)
            self._spells[key] = spell
            is_open, in_coin, spell.gone_at = _name(key) in opened, trade.in_coin, None
            if spell.in_coin in (None, in_coin):
                spell.peak, spell.in_coin = max(spell.peak, trade.edge), in_coin
            elif not is_open:
                spell.peak, spell.in_coin = trade.edge, in_coin
            seen = self._seen_until(trade, until) if persistence else until
            if not is_open and seen - spell.since >= persistence and self._is_its_own(key):
                rule = "storm" if key == STORM else trade.rule
                self._alerts.fire(_name(key), rule, spell.since, *self._describe(key))

    def _is_its_own(self, key: Key) -> bool:
        """Return whether a spell has a cause other than the storm, if there is one."""
        if key == STORM or STORM not in self._spells:
            return True
        newer = self._spells[key].since > self._spells[STORM].since + self._persistence
        return newer and storm.stands_apart(self._trades[key], self._trades)

    def _seen_until(self, trade: Trade, until: int) -> int:
        """A trade across venues is known to have stood only as far as the slower has been heard."""
        if trade.allowance is None:
            return until
        return min(int(self._book.heard_at[order.quote["source"]]) for order in trade.orders)

    def _still_trades(self, expiry: int) -> bool:
        """A series' last quotes stay in the book until its fixing."""
        now = self._book.now
        return expiry > now + _LAST_WEEK or now < self._hours.last_trade(expiry)


def _aged(evidence: dict[str, Any], seconds: float) -> dict[str, Any]:
    legs = [leg | {"age_seconds": leg["age_seconds"] + seconds} for leg in evidence["legs"]]
    return evidence | {"legs": legs}


def _name(key: Key) -> str:
    return f"{_PREFIX}|{key[0]}|{key[1]}"


@kernel
def _cell_starts(times: Ints, reasons: Codes, now: int, grid: int) -> Ints:
    """The quotes that begin a new cell."""
    starts, count, end = np.empty(len(times), np.int64), 0, (now // grid + 1) * grid
    for i in range(len(times)):
        if times[i] >= end and reasons[i] != _AHEAD_OF_CLOCK:
            starts[count], count, end = i, count + 1, (times[i] // grid + 1) * grid
    return starts[:count]
