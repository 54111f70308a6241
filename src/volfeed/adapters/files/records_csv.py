"""The quote record's own form: one record a row, with its fields as headings."""

from collections.abc import Sequence

from volfeed.adapters.files.layout import Head, RowReader
from volfeed.adapters.quote_records import FIELDS, Context, parse_table
from volfeed.errors import InputError
from volfeed.market.arrays import Ints
from volfeed.market.quotes import Parsed


def recognise(head: Head, context: Context) -> RowReader | None:
    """One that falls short of this form may still be a plain table."""
    known = [name for name in head.headings if name in FIELDS]
    if not {"time", "underlying", "kind", "expiry"} <= {*known} or {
        "bid",
        "ask",
        "last",
    }.isdisjoint(known):
        return None
    if twice := {name for name in known if known.count(name) > 1}:
        raise InputError(f"there are two columns called {min(twice)}")

    def read(columns: Sequence[list[str]], lines: Ints, context: Context) -> Parsed:
        named = {name: columns[head.headings.index(name)] for name in known}
        return parse_table(named, lines, context)

    return read
