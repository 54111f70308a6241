"""Which reader a file of quotes needs."""

from collections.abc import Iterator

from volfeed.adapters.context import Context
from volfeed.adapters.files.reader import read_file
from volfeed.adapters.files.text import TextFile
from volfeed.market.quotes import Parsed


def read_quote_file(file: TextFile, context: Context) -> Iterator[Parsed]:
    """The first piece is read now, so that a file of the wrong kind is refused at once."""
    return read_file(file, context)
