"""Where sources are venues: each is scanned alone with its own fee, and then against the others."""

import math
from collections.abc import Collection

import numpy as np

from volfeed.engine import Engine
from volfeed.market.instants import SECOND
from volfeed.market.quotes import Kind
from volfeed.monitors.arbitrage.cross_venue import SOURCE, Margins, cross_trades
from volfeed.monitors.arbitrage.scanner import Scanner
from volfeed.monitors.arbitrage.trades import Key, Order, Trade
from volfeed.numerics.arrays import Bools, Ints, Records


class VenueScanner:
    """Sources with no fee in `venue_fees` are together one venue, as by default all are."""

    def __init__(self, engine: Engine) -> None:
        self._engine, self._book, self._rules = engine, engine.book, engine.settings.parity
        self._scanners = {"": Scanner(engine)}
        self._patience = int(self._rules.source_silence_seconds * SECOND)

    def scan(
        self, changed: Ints, known: Collection[Key], firing: list[Key], whole: bool
    ) -> dict[Key, Trade]:
        """Find the trades, as `Scanner.scan` does. The `firing` ones have an alert open."""
        book = self._book
        live = book.heard_at >= book.now - self._patience
        fees = [*map(self._fee_of, book.sources)] if self._rules.venue_fees else []
        if all(fee is None for fee in fees):
            return self._scanners[""].scan(changed, known, live, whole)
        names = [name * (fee is not None) for name, fee in zip(book.sources, fees, strict=True)]
        found, within = self._across(names, fees, live, firing), dict[Key, Trade]()
        for name, fee in dict(zip(names, fees, strict=True)).items():
            among = live.copy()
            among[: len(names)] &= [own == name for own in names]
            if name not in self._scanners:
                self._scanners[name] = Scanner(self._engine)
            within |= self._scanners[name].scan(changed, {*known, *found}, among, whole, fee)
        self._scanners = {name: own for name, own in self._scanners.items() if name in ("", *names)}
        # One bad quote is one finding, though it breaks its own venue's chain too.
        blamed = found.keys()
        return found | {key: own for key, own in within.items() if blamed.isdisjoint(_places(own))}

    def _fee_of(self, source: str) -> float | None:
        """A venue's second unit has a source of its own, such as `bybit-usdc`."""
        fees = self._rules.venue_fees
        return fees.get(source, fees.get(source.rpartition("-")[0]))

    def _across(
        self, names: list[str], fees: list[float | None], live: Bools, firing: list[Key]
    ) -> dict[Key, Trade]:
        book, rules, costs = self._book, self._rules, self._engine.costs
        sources = np.zeros(len(names), SOURCE)
        sources["venue"], sources["index"] = [*map(names.index, names)], math.nan
        sources["fee_share"] = [costs.level_share if fee is None else fee for fee in fees]
        sources["fee"] = [costs.fee * (fee is None) for fee in fees]
        sources["live"] = live[: len(names)]
        if len(set(sources["venue"][sources["live"]].tolist())) < 2:
            return {}
        for row in book.underlier_rows:
            if row["kind"] == Kind.SPOT and not row["reason"]:
                sources["index"][row["source"]] = row["last"]
        margins = Margins(
            book.level, rules.venue_allowance, book.history.swing(book.now - self._patience),
            book.now - int(rules.max_quote_age_seconds * SECOND), rules.min_size,
            costs.premium_share,
        )  # fmt: skip
        spans = [(at, span.start, span.stop) for at, span in book.spans.items() if at > book.now]
        lasting = [key for key in firing if isinstance(key[1], float)]
        found = cross_trades(
            book.rows, np.array(spans, np.int64).reshape(-1, 3), sources, margins,
            np.array([at for at, _ in lasting], np.int64), np.array([k for _, k in lasting], float),
        )  # fmt: skip
        return {(trade.expiry, trade.strike): trade for trade in map(self._trade, found)}

    def _trade(self, found: Records) -> Trade:
        legs = zip(found["rows"].tolist(), found["amounts"].tolist(), strict=True)
        orders = tuple(Order(self._book.rows[row], amount) for row, amount in legs if amount)
        forward = float(found["forward"])
        unit = forward if any(order.quote["coin"] for order in orders) else 1.0
        return Trade(
            "box" if len(orders) > 2 else "crossed", int(found["expiry"]), float(found["strike"]),
            float(found["edge"]) / unit, orders, forward, allowance=float(found["needed"]) / unit,
        )  # fmt: skip


def _places(trade: Trade) -> list[Key]:
    return [(int(order.quote["expiry"]), float(order.quote["strike"])) for order in trade.orders]
