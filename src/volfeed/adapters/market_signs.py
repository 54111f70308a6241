"""What the quotes themselves show of their market."""

from datetime import time

import numpy as np

from volfeed.market.instants import to_datetime
from volfeed.market.markets import MARKETS
from volfeed.market.quotes import Kind
from volfeed.numerics.arrays import Records

_DEAREST_PUT = 20.0  # in coins: its strike would be so many times the forward
_SHARE = 0.1


def are_in_dollars(records: Records) -> bool:
    """Whether many prices are beyond what an option can be worth in coins."""
    price, kind = np.fmax(records["bid"], records["last"]), records["kind"]
    beyond = (kind <= Kind.PUT) & (price > np.where(kind == Kind.CALL, 1.0, _DEAREST_PUT))
    return bool(beyond.sum() > _SHARE * ((kind <= Kind.PUT) & (price > 0)).sum())


def are_all_in_cash(records: Records) -> bool:
    return not records["coin"].any() and bool((records["kind"] <= Kind.PUT).any())


def are_us_stock_options(records: Records) -> bool:
    """Whether they are American, and expire at New York's close."""
    expiries = records["expiry"][records["american"] & (records["kind"] <= Kind.PUT)]
    if not len(expiries):
        return False
    fixing = to_datetime(int(expiries.max())).astimezone(MARKETS["us-stock"].zone)
    return fixing.time() == time(16)


def are_on_a_spread(strikes: Records) -> bool:
    """Whether so many options' strikes are negative that it is no slip."""
    negative = strikes[strikes < 0]
    return len(negative) > _SHARE * len(strikes) and len(np.unique(negative)) > 1
