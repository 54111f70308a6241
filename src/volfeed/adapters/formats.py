"""Which reader a file of quotes needs."""

from collections.abc import Iterator, Sequence
from pathlib import Path

from volfeed.adapters.context import Context
from volfeed.adapters.files.reader import read_file
from volfeed.adapters.files.text import TextFile
from volfeed.errors import InputError
from volfeed.market.quotes import Parsed


def read_quote_file(
    file: TextFile, context: Context, among: Sequence[Path] = ()
) -> Iterator[Parsed]:
    """The first piece is read now, so that a file of the wrong kind is refused at once.

    `among` are the files or folders that it came with. They may hold a DBN file's definitions,
    and among them one of definitions alone is no fault.
    """
    if file.capture:
        from volfeed.adapters.live.capture import read_capture

        return read_capture(file, context)
    if file.dbn is None:
        return read_file(file, context)
    try:
        from volfeed.adapters.dbn.reader import read_dbn
    except ImportError:
        raise InputError(
            f"{file.path}: Databento's DBN needs an extra: pip install 'volfeed[databento]'"
        ) from None
    return read_dbn(file, context, among)
