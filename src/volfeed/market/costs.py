"""What a trade costs in each built-in market. docs/alerts.md has the schedules behind these."""

from typing import NamedTuple


class Costs(NamedTuple):
    """For each option that is traded, whether bought or sold."""

    fee: float = 0.0  # in the premium's unit: the money for a contract, over its multiplier
    premium_share: float = 0.0
    level_share: float = 0.0  # of the underlying's price


_CRYPTO = Costs(level_share=3e-4)
# By market, or by the name of an underlying that has none. The fees here are in money.
_SCHEDULES = {
    "us-stock": Costs(0.5),
    "us-index": Costs(0.5),
    "future": Costs(0.55),
    "crypto-inverse": _CRYPTO,
    "crypto-linear": _CRYPTO,
    "india": Costs(premium_share=0.0014),
    "china-index": Costs(15.0),
    "china-etf": Costs(1.6),
    "KOSPI200": Costs(premium_share=1.3e-4),
    "SX5E": Costs(0.35),
    "NIKKEI225": Costs(premium_share=4e-4),
    "HSCEI": Costs(3.5),
}


def costs_of(underlying: str, market: str, multiplier: float) -> Costs:
    """Return the default costs. A fee counts only where the contract's multiplier is known."""
    own = _SCHEDULES.get(market or underlying, Costs())
    return own._replace(fee=own.fee / multiplier * (multiplier > 1))
