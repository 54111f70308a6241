"""One expiry's usable quotes by rising strike, as they bear on the present moment."""

import numpy as np

from volfeed.numerics.jit import kernel

# Prices are in each quote's own unit, and NaN where there is none.
CHAIN = np.dtype(
    [
        ("place", "i8"),  # for whoever made the chain
        ("time", "i8"),  # since which its prices have stood
        ("strike", "f8"),
        ("log_strike", "f8"),
        ("bid", "f8"),  # these two allow for what the market has done since
        ("ask", "f8"),
        ("mid", "f8"),  # moved with the market; a stub has none
        ("doubt", "f8"),  # of that move
        ("spread", "f8"),  # as quoted
        ("price", "f8"),  # as quoted: the bid, or else the ask
        ("expected", "f8"),  # by the last surface, moved with the market
        ("premium", "f8"),  # of early exercise
        ("is_call", "?"),
        ("firm", "?"),  # a real bid and ask, and not a band round a close
        ("coin", "?"),
        ("american", "?"),
    ],
    align=True,
)


@kernel
def is_stub(bid: float, ask: float, strike: float) -> bool:
    """Whether a quote is there only to meet an obligation, so that its middle is no price."""
    return ask > 8 * bid and ask - bid > 0.005 * strike
