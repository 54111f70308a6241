"""Every riskless trade in the book, looking again only at the expiries that have changed."""

import math
from collections.abc import Collection, Mapping

import numpy as np

from volfeed.config.calibration import CalibrationSettings
from volfeed.fitting.carry.inputs import SAME_FIXING, CarryInputs, delivery_lag
from volfeed.market.book import Book
from volfeed.market.contracts import ContractSpec
from volfeed.market.instants import DAY, SECOND, YEAR
from volfeed.monitors.arbitrage import implied_rates, parity, spreads, sweep
from volfeed.monitors.arbitrage.parity import Underlier
from volfeed.monitors.arbitrage.spreads import Reading
from volfeed.monitors.arbitrage.strike_ladder import is_executable, ladder_of
from volfeed.monitors.arbitrage.sweep import SUSPECT, SUSPECT_WITH_NEXT, WATCH, Rules
from volfeed.monitors.arbitrage.trades import Key, Trade
from volfeed.numerics.arrays import Bools, Floats, Ints, Records

_QUARTER = 95 * DAY


class Scanner:
    """With `index`, the spot is taken as tradable only if it is quoted with sizes."""

    def __init__(
        self, book: Book, spec: ContractSpec, settings: CalibrationSettings, index: bool
    ) -> None:
        self._book, self._spec, self._index = book, spec, index
        self._carry, self._rules = settings.carry, settings.parity
        self._least = self._rules.min_edge_ticks * spec.ticks[0][1] + 1e-9
        self._watches: Records = np.zeros(0, WATCH)
        self._ranges: Floats = np.zeros((3, 0))
        self._keys: Records | None = None  # the book's, when the watches were laid out
        self._underliers: dict[int, Underlier] = {}
        self._matched: tuple[list[int] | None, Ints] = None, np.zeros(0, np.int64)  # to the watches
        self._trades: dict[int, dict[float, Trade]] = {}
        self._calendars: dict[int, Trade] = {}
        self._rates_until = 0

    def scan(
        self, changed: Ints, known: Collection[Key], live: Bools, fee_share: float | None = None
    ) -> dict[Key, Trade]:
        """`changed` holds the rows that are new since the last scan; `known`, what was bad. Only
        the `live` sources count. A venue's `fee_share` takes the place of the option's fee."""
        book, settings = self._book, self._rules
        fees = (settings.option_fee, 0.0) if fee_share is None else (0.0, fee_share)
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
        troubled = {expiry for expiry, _ in known} | self._trades.keys() | self._calendars.keys()
        self._note_changes(changed, troubled, live, rules)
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

        self._trades, self._calendars, readings = {}, {}, dict[int, Reading]()

        bad: dict[int, list[float]] = {}
        for expiry, what in known:
            bad.setdefault(expiry, []).extend([what] if isinstance(what, float) else [])

        def reading(j: int) -> Reading:
            if j not in readings:
                readings[j] = self._read(j, live, rules, bad)
            return readings[j]

        for j in flags.nonzero()[0].tolist():
            near = reading(j)
            if near.trades:
                self._trades[near.terms.expiry] = near.trades
            if flags[j] & SUSPECT_WITH_NEXT:
                far = next(k for k in range(j + 1, len(watches)) if len(reading(k).ladder.strike))
                pair = near, readings[far], self._rows(j), self._rows(far)
                trade = spreads.calendar(*pair, self._least)
                if trade and all(is_executable(o.quote, live, rules.oldest) for o in trade.orders):
                    self._calendars[near.terms.expiry] = trade
        found: dict[Key, Trade] = {(at, "calendar"): t for at, t in self._calendars.items()}
        return found | {(at, k): t for at, own in self._trades.items() for k, t in own.items()}

    def _rows(self, j: int) -> Records:
        return self._book.rows[self._watches["start"][j] : self._watches["stop"][j]]

    def _read(self, j: int, live: Bools, rules: Rules, known: Mapping[int, list[float]]) -> Reading:
        rows, watch = self._rows(j), self._watches[j]
        ladder = ladder_of(rows, live, rules.oldest, rules.min_size)
        terms = sweep.terms_of(watch, ladder, rules)
        bad = known.get(terms.expiry, [])
        ranges, trades = parity.ranges_of(ladder, terms), dict[float, Trade]()
        if ranges.floor > ranges.cap:
            before = self._ranges[:, watch["start"] : watch["start"] + watch["strikes"]]
            underlier = self._underliers.get(self._underlier_of(terms.expiry, self._underliers))
            trades = parity.violations(
                ladder, rows, underlier, ranges, terms, bad, before, self._least
            )
        sweep.keep_ranges(self._watches, j, self._ranges, ranges)
        forward = sweep.forward_and_doubt(ranges, terms, rules)
        reading = Reading(ladder, terms, ranges, *forward, trades)
        covers = spreads.covers_of(ladder, terms, self._least)
        if not len(covers):
            return reading
        return reading._replace(trades=spreads.blamed(covers, rows, reading, bad))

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
        for name in ("strikes", "rate", "rate_doubt", "borrow"):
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

    def _note_changes(self, rows: Ints, troubled: set[int], live: Bools, rules: Rules) -> None:
        watches, expiries = self._watches, self._watches["expiry"]
        changed = rows.searchsorted(watches["stop"]) > rows.searchsorted(watches["start"])
        changed[expiries.searchsorted([at for at in troubled if at > rules.now])] = True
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
        if self._carry.dividends:
            inputs = CarryInputs(rules.now, self._spec, self._carry, None, {})
            times, amounts = np.reshape(inputs.dividends(), (-1, 2)).T
            watches["paid"] = (times <= (expiries[:, None] - rules.now) / YEAR) @ amounts
        if self._carry.zero_rates:
            watches["rate"], watches["rate_doubt"] = self._allowed(0.0, 0.0, watches)
        watches["changed"] = changed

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
