"""Many bad strikes at once, which have one cause: a feed that is stale or not simultaneous."""

from collections import Counter
from collections.abc import Mapping
from heapq import nlargest
from typing import Any

from volfeed.market.book import Book
from volfeed.market.contracts import ContractSpec
from volfeed.market.instants import SECOND
from volfeed.monitors.arbitrage.trades import Key, Trade, describe, expiry_text

STORM: Key = 0, "storm"

_SHOWN = 3  # trades
# What a trade across venues counts for. It has cleared an allowance for their lags already, so
# only a venue that is wrong throughout makes a storm.
_ACROSS_VENUES = 0.2
# It ends after a calm as long as it had lasted, within these limits. So it does not flap.
_CALM = 30 * SECOND, 300 * SECOND
# A new trade stands apart if its edge is so many times any other, and this share of the forward.
_APART = 3.0, 2e-4


def size_of(trades: Mapping[Key, Trade]) -> float:
    """Count the bad strikes. Those that share an expiry are likelier to share a cause, and so count
    twice."""
    counts = Counter(expiry for expiry, _ in trades)
    return sum(
        min(counts[expiry], 2) * (1.0 if trade.allowance is None else _ACROSS_VENUES)
        for (expiry, _), trade in trades.items()
    )


def calm_needed(lasted: int) -> int:
    return min(max(lasted, _CALM[0]), _CALM[1])


def stands_apart(trade: Trade, trades: Mapping[Key, Trade]) -> bool:
    others = max((own.worth for own in trades.values() if own is not trade), default=0.0)
    return trade.worth > max(_APART[0] * others, _APART[1] * trade.forward)


def best_of(trades: Mapping[Key, Trade]) -> list[Trade]:
    return nlargest(_SHOWN, trades.values(), key=lambda own: own.worth)


def describe_storm(
    trades: Mapping[Key, Trade], book: Book, spec: ContractSpec
) -> tuple[str, dict[str, Any]]:
    """Return a message, and evidence that has the best trade's where any alert has its own."""
    best = best_of(trades)
    told = [describe(trade, book, spec) for trade in best]
    places: dict[str, list[float]] = {}
    for expiry, strike in sorted((trade.expiry, trade.strike) for trade in trades.values()):
        places.setdefault(expiry_text(expiry), []).append(strike)
    evidence = {
        "count": len(trades),
        "by_expiry": places,
        "strikes": sorted({trade.strike for trade in trades.values()}),
        "trades": [{"rule": t.rule} | own for t, (_, own) in zip(best, told, strict=True)],
    }
    if not told:
        return "", evidence
    cause = "contradict the others, so its feed may be stale or not simultaneous"
    return f"has {len(trades)} strikes that {cause}. The best is {told[0][0]}", told[0][
        1
    ] | evidence
