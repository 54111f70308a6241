"""A riskless trade that the quotes offer, and how an alert tells of it."""

import math
from functools import lru_cache
from typing import Any, NamedTuple

from volfeed.market.book import Book
from volfeed.market.contracts import ContractSpec
from volfeed.market.instants import SECOND, to_iso
from volfeed.market.quotes import QUOTE, Kind
from volfeed.numerics.arrays import Records

# An expiry, and a strike, "calendar" or "storm". A strike of 0 is the underlier.
Key = tuple[int, float | str]

_FIELDS = QUOTE.names or ()
expiry_text = lru_cache(4096)(to_iso)


class Order(NamedTuple):
    quote: Records  # one row of the book, and so good only until that changes
    amount: float  # negative to sell


class Trade(NamedTuple):
    """`strike` is the one to blame. The edge is in the premium's unit, after fees and doubts."""

    rule: str
    expiry: int
    strike: float
    edge: float
    orders: tuple[Order, ...]
    forward: float
    allowance: float | None = None  # which the edge had to clear, if it is across two venues

    @property
    def in_coin(self) -> bool:
        return any(order.quote["coin"] for order in self.orders)

    @property
    def worth(self) -> float:
        """The edge in the strike's currency."""
        return self.edge * (self.forward if self.in_coin else 1.0)

    @property
    def made_at(self) -> int:
        return max(int(order.quote["time"]) for order in self.orders)


def describe(trade: Trade, book: Book, spec: ContractSpec) -> tuple[str, dict[str, Any]]:
    """An alert's message and evidence."""
    legs = [_leg(order, book) for order in trade.orders]
    sizes = [leg["size"] / leg["ratio"] for leg in legs if leg["size"] is not None]
    money = trade.worth * spec.multiplier
    evidence: dict[str, Any] = {
        "expiry": expiry_text(trade.expiry),
        "strike": trade.strike,
        "edge": round(trade.edge, 8),
        "edge_money": round(money, 2) if math.isfinite(money) else None,
        "currency": spec.currency or None,
        "size": min(sizes) if len(sizes) == len(legs) else None,
        "legs": legs,
    }
    if trade.allowance is not None:
        evidence["allowance"] = round(trade.allowance, 8)
    placed = len(book.sources) > 1 and all(leg["source"] for leg in legs)
    steps = ", ".join(
        _in_words(leg, trade.rule == "calendar") + f" on {leg['source']}" * placed for leg in legs
    )
    place = f"{expiry_text(trade.expiry)[:10]} {trade.strike:g}"
    return f"{place}: {trade.rule} with an edge of {trade.edge:.4g} ({steps})", evidence


def _in_words(leg: dict[str, Any], dated: bool) -> str:
    day, strike = leg["expiry"][:10] if dated else "", leg["strike"] and f"{leg['strike']:g}"
    return " ".join(filter(None, (leg["side"], day, strike, leg["kind"], f"at {leg['price']:g}")))


def _leg(order: Order, book: Book) -> dict[str, Any]:
    quote = dict(zip(_FIELDS, order.quote.item(), strict=True))  # numpy is slow to give each field
    side = "ask" if order.amount > 0 else "bid"
    size, kind = quote[f"{side}_size"], Kind(quote["kind"])
    return {
        "side": "buy" if order.amount > 0 else "sell",
        "kind": kind.name.lower(),
        "expiry": expiry_text(quote["expiry"]) if quote["expiry"] else None,
        "strike": quote["strike"] or None,
        "ratio": round(abs(order.amount), 6) or 1e-6,
        "price": quote[side],
        "premium": None if kind > Kind.PUT else "coin" if quote["coin"] else "cash",
        "size": None if math.isnan(size) else size,
        "age_seconds": (book.now - quote["time"]) / SECOND,
        "source": book.sources[quote["source"]] or None,
    }
