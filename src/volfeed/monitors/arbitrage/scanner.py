"""Every riskless trade in the book, looking again only at the expiries that have changed."""

import math
from collections.abc import Collection, Mapping
from functools import partial

import numpy as np

from volfeed.engine import Engine
from volfeed.fitting.carry.inputs import SAME_FIXING, CarryInputs, delivery_lag
from volfeed.market.instants import DAY, SECOND, YEAR
from volfeed.market.markets import BUILT_IN
from volfeed.monitors.arbitrage import implied_rates, parity, spreads, sweep
from volfeed.monitors.arbitrage.parity import Underlier
from volfeed.monitors.arbitrage.spreads import Reading
from volfeed.monitors.arbitrage.strike_ladder import is_executable
from volfeed.monitors.arbitrage.sweep import SUSPECT, SUSPECT_WITH_NEXT, WATCH, Rules
from volfeed.monitors.arbitrage.trades import Key, Trade
from volfeed.numerics.arrays import Bools, Floats, Ints, Records

_QUARTER = 95 * DAY


class Scanner:
    """An index's spot is taken as tradable only if it is quoted with sizes."""

    def __init__(self, engine: Engine) -> None:
        self._engine, self._book, self._spec = engine, engine.book, (spec := engine.spec)
        self._carry, self._rules = engine.settings.carry, engine.settings.parity
        self._costs = engine.costs
        stock = spec.exercise == "american" and spec.underlier == "spot"
        self._index = engine.underlying in BUILT_IN and not stock
        self._least = self._rules.min_edge_ticks * spec.ticks[0][1] + 1e-9
        self._watches: Records = np.zeros(0, WATCH)
        self._ranges: Floats = np.zeros((3, 0))
        self._keys: Records | None = None  # the book's, when the watches were laid out
        self._underliers: dict[int, Underlier] = {}
        self._matched: tuple[list[int] | None, Ints] = None, np.zeros(0, np.int64)  # to the watches
        self._troubled: set[int] = set()  # the expiries that had a trade at the last scan
        self._rates_until = 0

    def scan(
        self, changed: Ints, known: Collection[Key], live: Bools, whole: bool,
        fee_share: float | None = None,
    ) -> dict[Key, Trade]:  # fmt: skip
        """`changed` holds the rows that are new since the last scan; `known`, what was bad. Only
        the `live` sources count. A venue's `fee_share` takes the place of the option's fee.

        Unless the scan is `whole`, the expiries that had no trade wait for one that is."""
        book, settings = self._book, self._rules
        fees = self._costs if fee_share is None else (0.0, self._costs.premium_share, fee_share)
        rules = Rules(
            book.now, book.level, max(book.level_expiry, book.now),
            book.now - int(settings.max_quote_age_seconds * SECOND),
            settings.min_size, self._least, *fees, settings.underlier_fee,
            settings.dividend_uncertainty, self._spec.underlier != "spot",
            not self._spec.per_expiry,
        )  # fmt: skip
        watches = self._laid_out()
        if not len(watches):
            return {}
        self._note_changes(changed, live, rules)
        troubled = [at for at in {expiry for expiry, _ in known} | self._troubled if at > rules.now]
        watches["changed"] = watches["waiting"] if whole else False
        watches["changed"][watches["expiry"].searchsorted(troubled)] = True
        watches["waiting"] &= ~watches["changed"]
        if not (whole or troubled):
            return {}
        # The rates last seen do while they explain the quotes, which spares finding them again.
        settled = rules.now < self._rates_until
        flags = sweep.sweep(book.rows, watches, self._ranges, live, rules, settled)
        if not settled and (flags & SUSPECT).any():
            rates, doubts = implied_rates.implied_rates(book.rows, watches, live, rules)
            watches["rate"], watches["rate_doubt"] = self._allowed(rates, doubts, watches)
            if self._carry.borrow is None and not rules.on_future:
                watches["borrow"] = implied_rates.implied_borrow(book.rows, watches, live, rules)
            self._rates_until = rules.now + SECOND
            flags = sweep.sweep(book.rows, watches, self._ranges, live, rules, True)

        read, found = partial(self._read, live, rules, known), dict[Key, Trade]()
        readings = {j: read(j) for j in flags.nonzero()[0].tolist()}
        for j, near in readings.items():
            if flags[j] & SUSPECT_WITH_NEXT:
                later = (readings.get(k) or read(k) for k in range(j + 1, len(watches)))
                far = next(own for own in later if len(own.side.ladder.strike))
                trade = spreads.calendar(near, far, self._least)
                if trade and all(is_executable(o.quote, live, rules.oldest) for o in trade.orders):
                    found[trade.expiry, "calendar"] = trade
        found |= {(t.expiry, at): t for own in readings.values() for at, t in own.trades.items()}
        self._troubled = {expiry for expiry, _ in found}
        return found

    def _read(self, live: Bools, rules: Rules, known: Collection[Key], j: int) -> Reading:
        watch = self._watches[j]
        rows = self._book.rows[watch["start"] : watch["stop"]]
        side, ranges = sweep.side_of(rows, watch, live, rules)
        ladder, terms, trades = side.ladder, side.terms, dict[float, Trade]()
        bad = [what for at, what in known if at == terms.expiry and isinstance(what, float)]
        if ranges.floor > ranges.cap:
            before = self._ranges[:, watch["start"] : watch["start"] + watch["strikes"]]
            underlier = self._underliers.get(self._underlier_of(terms.expiry, self._underliers))
            trades = parity.violations(
                ladder, rows, underlier, ranges, terms, bad, before, self._least
            )
        sweep.keep_ranges(self._watches, j, self._ranges, ranges)
        reading = Reading(side, rows, trades)
        if len(covers := spreads.covers_of(ladder, terms, self._least)):
            spreads.blame(covers, reading, bad)
        return reading

    def _laid_out(self) -> Records:
        """The watches, which follow the listing of contracts and the passing of expiries."""
        book, old = self._book, self._watches
        if book.keys is self._keys and not (len(old) and old["expiry"][0] <= book.now):
            return old
        spans = [(at, span.start, span.stop) for at, span in book.spans.items() if at > book.now]
        watches, ranges = np.zeros(len(spans), WATCH), np.zeros((3, len(book.rows)))
        watches["expiry"], watches["start"], watches["stop"] = np.reshape(spans, (-1, 3)).T
        watches["rate"], watches["rate_doubt"] = self._allowed(*implied_rates.UNKNOWN, watches)
        watches["borrow"] = self._carry.borrow or 0.0
        _, new, kept = np.intersect1d(watches["expiry"], old["expiry"], return_indices=True)
        for name in ("strikes", "rate", "rate_doubt", "borrow", "waiting"):
            watches[name][new] = old[name][kept]
        for start, was, count in zip(
            watches["start"][new], old["start"][kept], old["strikes"][kept], strict=True
        ):
            ranges[:, start : start + count] = self._ranges[:, was : was + count]
        if len(new) < len(watches):
            self._rates_until = 0
        watches["paid"], watches["bid"], self._matched = math.nan, math.nan, (None, kept)
        self._watches, self._ranges, self._keys, self._underliers = watches, ranges, book.keys, {}
        return watches

    def _note_changes(self, rows: Ints, live: Bools, rules: Rules) -> None:
        watches, expiries = self._watches, self._watches["expiry"]
        changed = rows.searchsorted(watches["stop"]) > rows.searchsorted(watches["start"])
        quoted = self._best_underliers(live, rules.oldest)
        if quoted or self._underliers:
            if self._matched[0] != [*quoted]:
                owners = [self._underlier_of(expiry, quoted) for expiry in expiries.tolist()]
                self._matched = [*quoted], np.array(owners)
            bids, asks = np.full((2, len(watches)), math.nan)
            for at, (bid, ask) in quoted.items():
                own = self._matched[1] == at
                bids[own], asks[own] = bid["bid"], ask["ask"]
            changed |= (bids > 0) & ((bids != watches["bid"]) | (asks != watches["ask"]))
            watches["bid"], watches["ask"], watches["on_spot"] = bids, asks, self._matched[1] == 0
            self._underliers = quoted
        stock = self._engine.stock
        if self._carry.dividends or stock:
            inputs = CarryInputs(rules.now, self._spec, self._carry, None, {}, stock)
            times, amounts = np.reshape(inputs.dividends(), (-1, 2)).T
            watches["paid" if self._carry.dividends else "implied"] = (
                times <= (expiries[:, None] - rules.now) / YEAR
            ) @ amounts
        if self._carry.zero_rates:
            watches["rate"], watches["rate_doubt"] = self._allowed(0.0, 0.0, watches)
        watches["waiting"] |= changed

    def _allowed(
        self, rate: Floats | float, doubt: Floats | float, watches: Records
    ) -> tuple[Floats | float, Floats | float]:
        """The rates to go by and their doubts, where the options imply these."""
        if self._spec.premium == "futures-style":
            return 0.0, 0.0
        if self._carry.zero_rates:
            years = (watches["expiry"] - self._book.now) / YEAR
            rate, doubt = np.interp(years, *np.array(self._carry.zero_rates).T), 0.0
        return rate, np.hypot(doubt, self._rules.rate_uncertainty)

    def _underlier_of(self, expiry: int, underliers: Mapping[int, Underlier]) -> int:
        """The future that fixes with these options or that they deliver, or else the spot."""
        lag = min(max(delivery_lag(self._spec), SAME_FIXING), _QUARTER)
        for at in underliers:
            if -SAME_FIXING < at - expiry < lag:
                return at
        return 0 if self._spec.underlier == "spot" else -1

    def _best_underliers(self, live: Bools, oldest: int) -> dict[int, Underlier]:
        """A future that is silent while a later one ticks has most likely been rolled."""
        found: dict[int, Underlier] = {}
        newest, silence = 0, int(self._rules.source_silence_seconds * SECOND)
        for row in reversed(self._book.underlier_rows):
            expiry, size = int(row["expiry"]), min(row["bid_size"], row["ask_size"])
            newest = max(newest, int(row["time"]))
            if expiry and row["time"] < newest - silence:
                continue
            if size <= 0 or size < self._rules.min_size or 0 < expiry <= self._book.now:
                continue
            if self._index and not expiry and math.isnan(size):
                continue
            if row["ask"] >= row["bid"] > 0 and is_executable(row, live, oldest):
                bid, ask = found.get(expiry, (row, row))
                found[expiry] = (
                    row if row["bid"] > bid["bid"] else bid,
                    row if row["ask"] < ask["ask"] else ask,
                )
        return dict(reversed(found.items()))
