"""What a file says of all its rows: in its titles, its footers and its own name."""

import re
from collections.abc import Iterable, Sequence
from itertools import pairwise

from volfeed.adapters.files.headings import squeezed
from volfeed.adapters.files.layouts import FILE_NAMES, TITLES

# Any of underlying, time, expiry, spot, kind and market; and `morning`, for the fixing.
Facts = dict[str, str]

_BOTH_KINDS = re.compile(r"call.*put|put.*call", re.IGNORECASE)


def facts_in(lines: Sequence[Sequence[str]]) -> Facts:
    """Of lines that are cut into cells. The later of two wins."""
    facts: Facts = {}
    filled = [cells for cells in lines if "".join(cells).strip()]
    for names, values in pairwise(filled):  # a small table on the underlying
        if "last" in (own := [*map(squeezed, names)][: len(values)]):
            facts["spot"] = values[own.index("last")]
    for cells in filled:
        line = ", ".join(filter(None, map(str.strip, cells)))
        found = _found(TITLES, line)
        if _BOTH_KINDS.search(line):
            found.pop("kind", None)
        if "expiry" in found and re.search(r"\bAM\b|[Ww]eekly|[Qq]uarterly", line):
            found["morning"] = str(int("AM" in line))
        facts |= found
    return facts


def facts_in_name(name: str) -> Facts:
    facts = _found(FILE_NAMES, name[:255])
    return facts | ({"expiry": facts["expiry"].replace("_", "/")} if "expiry" in facts else {})


def _found(patterns: Iterable[tuple[str, str]], text: str) -> Facts:
    facts: Facts = {}
    for pattern, market in patterns:
        if found := re.search(pattern, text, re.IGNORECASE):
            told = found.groupdict() | {"market": market}
            facts = {name: own for name, own in told.items() if own} | facts
    if "time" in facts:  # these vendors' CST is Chicago's
        facts["time"] = re.sub(r"(?i)\bcst$", "CT", facts["time"].replace("@", ""))
    return facts
