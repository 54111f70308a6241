"""Every riskless trade in the book, looking again only at the expiries that have changed."""

import math
from collections.abc import Collection, Mapping
from itertools import pairwise

import numpy as np

from volfeed.calibration.carry.policies import CarryInputs
from volfeed.config.calibration import CalibrationSettings
from volfeed.market.arrays import Bools, Records
from volfeed.market.book import Book
from volfeed.market.contracts import ContractSpec
from volfeed.market.instants import DAY, SECOND
from volfeed.monitors.arbitrage import implied_rates, parity, spreads
from volfeed.monitors.arbitrage.parity import Terms
from volfeed.monitors.arbitrage.spreads import Reading
from volfeed.monitors.arbitrage.strike_ladder import Ladder, is_executable, ladder_of
from volfeed.monitors.arbitrage.trades import Trade

Key = tuple[int, float | str]  # an expiry, and a strike, "calendar" or "storm"; 0 is the underlier
Underliers = Mapping[int, tuple[Records, Records]]

_SAME_FIXING = 3600 * SECOND
_QUARTER = 95 * DAY
_MOST_AT_ONCE, _MOST_A_YEAR = 0.02, 0.08  # of the spot: dividends, where no schedule is given
_UNKNOWN_CARRY = 0.05  # a year: the doubt in taking the level for the forward
_FEW = 2  # bad strikes of one expiry that keep their own alerts in a storm


class Scanner:
    """With `index`, the spot is taken as tradable only if it is quoted with sizes."""

    def __init__(self, spec: ContractSpec, settings: CalibrationSettings, index: bool) -> None:
        self._spec, self._carry, self._rules = spec, settings.carry, settings.parity
        self._index = index
        self._least = self._rules.min_edge_ticks * spec.ticks[0][1] + 1e-9
        self._readings: dict[int, Reading] = {}
        self._calendars: dict[int, Trade] = {}
        self._ladders: dict[int, Ladder] = {}
        self._rates: dict[int, tuple[float, float]] = {}
        self._rates_until = 0

    def scan(
        self, book: Book, changed: Collection[int], known: Collection[Key]
    ) -> dict[Key, Trade]:
        """`changed` holds the expiry of each quote since the last scan; `known`, what was bad."""
        live = book.heard_at >= book.now - int(self._rules.source_silence_seconds * SECOND)
        oldest = book.now - int(self._rules.max_quote_age_seconds * SECOND)
        underliers = self._underliers(book, live, oldest)
        inputs = CarryInputs(book.now, self._spec, self._carry, None, {})
        spans = {expiry: span for expiry, span in book.spans.items() if expiry > book.now}
        troubled = {expiry for expiry, _ in known}
        readings, fresh = {}, {}
        for expiry, span in spans.items():
            at, old = self._underlier_of(expiry, underliers), self._readings.get(expiry)
            if old and not (expiry in changed or at in changed or expiry in troubled):
                readings[expiry] = old
                continue
            ladder = ladder_of(book.rows[span], live, oldest, self._rules.min_size)
            if len(ladder.strike):
                traded = None if at is None or (ladder.coin and not at) else underliers[at]
                fresh[expiry] = ladder, traded
        self._ladders = {expiry: reading.ladder for expiry, reading in readings.items()}
        self._ladders |= {expiry: ladder for expiry, (ladder, _) in fresh.items()}
        for expiry, own in fresh.items():
            bad = [k for at, k in known if at == expiry and isinstance(k, float)]
            rows = book.rows[spans[expiry]]
            readings[expiry] = self._read(expiry, *own, rows, inputs, book.level, bad)
        readings = dict(sorted(readings.items()))

        calendars = {}
        for near, far in pairwise(readings):
            if near in fresh or far in fresh or near in self._calendars:
                pair = readings[near], readings[far], book.rows[spans[near]], book.rows[spans[far]]
                trade = spreads.calendar(*pair, self._least)
                if trade and all(is_executable(o.quote, live, oldest) for o in trade.orders):
                    calendars[near] = trade
        self._readings, self._calendars = readings, calendars
        return self._grouped(known)

    def _grouped(self, known: Collection[Key]) -> dict[Key, Trade]:
        """In a storm, an expiry's bad strikes are one finding."""
        found: dict[Key, Trade] = {(at, "calendar"): t for at, t in self._calendars.items()}
        storm = sum(len(r.trades) for r in self._readings.values()) > self._rules.storm_size
        for expiry, reading in self._readings.items():
            trades = list(reading.trades.values())
            if trades and ((expiry, "storm") in known or (storm and len(trades) > _FEW)):
                worst = max(trades, key=lambda trade: (len(trade.orders), trade.edge))
                found[expiry, "storm"] = worst._replace(others=tuple(t.strike for t in trades))
            else:
                found |= {(expiry, strike): trade for strike, trade in reading.trades.items()}
        return found

    def _read(
        self,
        expiry: int,
        ladder: Ladder,
        underlier: tuple[Records, Records] | None,
        rows: Records,
        inputs: CarryInputs,
        level: float,
        known: list[float],
    ) -> Reading:
        years = inputs.years(expiry)
        terms = self._terms(expiry, ladder, underlier, inputs, level)
        ranges = parity.ranges_of(ladder, terms)
        # The rates last seen do while they explain the quotes, which spares finding them again.
        if ranges.floor > ranges.cap and self._renew_rates(expiry, inputs):
            terms = self._terms(expiry, ladder, underlier, inputs, level)
            ranges = parity.ranges_of(ladder, terms)
        trades: dict[float, Trade] = {}
        centre, doubt = (ranges.floor + ranges.cap) / 2, (ranges.cap - ranges.floor) / 2
        if doubt < 0:
            old = self._readings.get(expiry)
            order = parity.blame_order(ranges, terms, known, old.ranges if old else None)
            trades = parity.violations(ladder, rows, ranges, terms, order, self._least)
            centre, doubt = parity.consensus(ranges, terms)
        if math.isfinite(centre) and (centre < 0 if ladder.coin else centre > 0):
            forward, doubt = parity.forward_of(centre, terms), doubt / abs(centre)
        else:
            forward, doubt = level, _UNKNOWN_CARRY * years
        reading = Reading(ladder, terms, ranges, forward, doubt, trades)
        covers = spreads.covers_of(ladder, terms, self._least)
        if not len(covers):
            return reading
        return reading._replace(trades=spreads.blamed(covers, rows, reading, known))

    def _renew_rates(self, expiry: int, inputs: CarryInputs) -> bool:
        if self._carry.zero_rates or (expiry in self._rates and inputs.now < self._rates_until):
            return False
        years = {at: inputs.years(at) for at in self._ladders}
        self._rates = implied_rates.implied_rates(self._ladders, years)
        self._rates_until = inputs.now + SECOND
        return True

    def _rate_range(self, expiry: int, years: float) -> tuple[float, float]:
        if self._spec.premium == "futures-style":
            return 0.0, 0.0
        rate, doubt = self._rates.get(expiry, implied_rates.UNKNOWN)
        if self._carry.zero_rates:
            rate, doubt = float(np.interp(years, *np.array(self._carry.zero_rates).T)), 0.0
        doubt = math.hypot(doubt, self._rules.rate_uncertainty)
        return rate - doubt, rate + doubt

    def _terms(
        self,
        expiry: int,
        ladder: Ladder,
        underlier: tuple[Records, Records] | None,
        inputs: CarryInputs,
        level: float,
    ) -> Terms:
        years, rules = inputs.years(expiry), self._rules
        low, high = self._rate_range(expiry, years)
        style = parity.COIN if ladder.coin else parity.EUROPEAN
        if ladder.american and not ladder.coin:
            on_future = self._spec.underlier == "future"
            style = parity.AMERICAN_ON_FUTURE if on_future else parity.AMERICAN_ON_SPOT
        if self._carry.dividends:
            paid = sum(amount for at, amount in inputs.dividends() if at <= years)
            doubt = rules.dividend_uncertainty
            dividends = paid * (1 - doubt) * math.exp(-high * years), paid * (1 + doubt)
        else:
            spot = float(ladder.strike[-1]) if math.isnan(level) else level
            dividends = 0.0, spot * (_MOST_AT_ONCE + _MOST_A_YEAR * years)
        discounts = math.exp(-high * years), math.exp(-low * years)
        return Terms(
            expiry, style, discounts, dividends, underlier, rules.option_fee, rules.underlier_fee
        )

    def _underlier_of(self, expiry: int, underliers: Underliers) -> int | None:
        """The future that fixes with these options or that they deliver, or else the spot."""
        delivered = self._spec.underlier == "future"
        for at in underliers:
            if -_SAME_FIXING < at - expiry < (_QUARTER if delivered else _SAME_FIXING):
                return at
        return 0 if 0 in underliers and not delivered else None

    def _underliers(self, book: Book, live: Bools, oldest: int) -> Underliers:
        found: dict[int, tuple[Records, Records]] = {}
        for row in book.underlier_rows:
            expiry, size = int(row["expiry"]), min(row["bid_size"], row["ask_size"])
            if size <= 0 or size < self._rules.min_size or 0 < expiry <= book.now:
                continue
            if self._index and not expiry and math.isnan(size):
                continue
            if row["ask"] >= row["bid"] > 0 and is_executable(row, live, oldest):
                bid, ask = found.get(expiry, (row, row))
                found[expiry] = (
                    row if row["bid"] > bid["bid"] else bid,
                    row if row["ask"] < ask["ask"] else ask,
                )
        return found
