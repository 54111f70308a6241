"""What every layout of a quote file provides."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from volfeed.adapters.quote_records import Context
from volfeed.market.arrays import Ints
from volfeed.market.quotes import Parsed


class Head(NamedTuple):
    """A line that may be the column headings, and the cells of the lines above it."""

    headings: list[str]
    above: list[list[str]]


# Turns some rows, by column, and their line numbers into quotes.
RowReader = Callable[[Sequence[list[str]], Ints, Context], Parsed]
# Returns a reader if the head is of this layout. Raises `InputError` if it is, but falls short.
Layout = Callable[[Head, Context], RowReader | None]
