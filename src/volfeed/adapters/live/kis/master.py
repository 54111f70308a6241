"""The master file of listed contracts. Codes are looked up in it, and never built or decoded."""

import io

from volfeed.adapters.cells import LARGEST, LEAST_LEVEL
from volfeed.adapters.files.text import FAULTS, opened_zip
from volfeed.adapters.live.feed import FeedError
from volfeed.adapters.live.strike_selection import Listed
from volfeed.adapters.symbols import krx_expiry
from volfeed.market.contracts import MONDAY, THURSDAY, ContractSpec

INDEX = "2001"

_MAX_BYTES = 64 * 2**20
# Each type's kind, and a weekly's weekday. Minis are left out: they share the monthly's terms.
_TYPES = {
    "1": ("future", None), "5": ("call", None), "6": ("put", None), "L": ("call", THURSDAY),
    "M": ("put", THURSDAY), "N": ("call", MONDAY), "O": ("put", MONDAY),
}  # fmt: skip


def read_master(archive: bytes, spec: ContractSpec) -> tuple[list[Listed], int]:
    """KOSPI200's futures and options, and the number of their rows that could not be read."""
    try:
        with opened_zip(io.BytesIO(archive)) as files, files.open(files.infolist()[0]) as file:
            text = file.read(_MAX_BYTES).decode("cp949", errors="replace")
    except FAULTS as error:
        raise FeedError(f"the master file cannot be read: {error}", 10.0) from None
    listed, unread = [], 0
    for line in text.splitlines():
        cells = [cell.strip() for cell in line.split("|")]
        if len(cells) >= 8 and cells[0] in _TYPES and cells[7] == INDEX:
            kind, weekday = _TYPES[cells[0]]
            try:
                expiry = spec.fixing_instant(krx_expiry(cells[3], weekday, spec))
                strike = float(cells[5])
                if strike and not LEAST_LEVEL <= strike < LARGEST:
                    raise ValueError(strike)
                listed.append(Listed(cells[1], kind, expiry, strike))
            except ValueError:
                unread += 1
    return [own for own in listed if own.kind == "future" or own.strike > 0], unread
