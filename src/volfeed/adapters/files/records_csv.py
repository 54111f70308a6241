"""The quote record's own CSV form: one record a row, with its fields as headings."""

from collections.abc import Sequence

from volfeed.adapters.files.layout import Head, RowReader
from volfeed.adapters.table import FIELDS, Context, parse_table
from volfeed.errors import InputError
from volfeed.market.arrays import Ints
from volfeed.market.quotes import Parsed


def recognise(head: Head, context: Context) -> RowReader | None:
    known = [name for name in head.headings if name in FIELDS]
    if "kind" not in known or len(known) < 3:
        return None
    if twice := {name for name in known if known.count(name) > 1}:
        raise InputError(f"there are two columns called {min(twice)}")
    if not {"bid", "ask", "last"}.intersection(known):
        raise InputError("there is no bid, ask or last column")
    if "underlying" not in known and context.underlying is None:
        raise InputError("there is no underlying column: name the underlying (--underlying)")
    if "time" not in known and context.time is None:
        raise InputError("there is no time column: give the time of the quotes (--as-of)")

    def read(columns: Sequence[list[str]], lines: Ints, context: Context) -> Parsed:
        named = {name: columns[head.headings.index(name)] for name in known}
        return parse_table(named, lines, context)

    return read
