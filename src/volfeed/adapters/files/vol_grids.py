"""Volatilities in a grid, with strikes, deltas or expiries as headings, as one to a row."""

import math
import re
from collections.abc import Sequence

from volfeed.adapters import cells
from volfeed.adapters.files.headings import fields_of, squeezed
from volfeed.errors import InputError

TENOR = re.compile(r"(\d{1,4}) ?(d|w|m|y)(?:ays?|eeks?|k|onths?|o|ears?|r)?", re.IGNORECASE)

_LEAST, _MOST_CELLS = 3, 200_000  # the first is of columns
_DELTA = re.compile(
    r"(?:(\d\d?)(?:d|delta|δ)?(call|put|c|p|rr|bf|fly)|(call|put|c|p|rr|bf|fly)(\d\d?)(?:d|delta|δ)?)"
    r"(?:vol|iv)?"
)
_ATM = re.compile(r"atmf?(?:vol|iv)?")
_NUMBER = re.compile(r"-?\d[\d,]*(?:\.\d+)?(?:[eE]\+?\d\d?)?")


def is_grid(headings: Sequence[str]) -> bool:
    """A first row of numbers may be a table's data, so the axis down the side must be named, or
    have an empty heading."""
    axes = [_axis(own) for own in headings]
    across = [axis[0] for axis in axes if axis]
    if len(across) < (2 if "expiry" in across else _LEAST):
        return False
    if across.count("expiry") not in (0, len(across)):
        return False
    down = {"strike", "delta", "moneyness"} if "expiry" in across else {"expiry", "days", "years"}
    named = fields_of(map(squeezed, headings)).keys() & down
    corner = headings[axes.index(None)] if None in axes else "none"
    return bool(named or not corner.strip() or re.search(r"[/\\]", corner))


def melted(
    headings: Sequence[str], columns: Sequence[Sequence[str]], decimal_comma: bool
) -> tuple[list[str], list[list[str]], list[int]]:
    """The headings and columns of a table with one volatility a row, and each row's old place."""
    axes = {at: axis for at, own in enumerate(headings[: len(columns)]) if (axis := _axis(own))}
    if len(axes) * len(columns[0]) > _MOST_CELLS:
        raise InputError(f"a grid of volatilities may not have over {_MOST_CELLS:,} cells")
    others = [at for at in range(len(columns)) if at not in axes]
    names = [headings[at] for at in others]
    by_expiry = any(field == "expiry" for field, _ in axes.values())
    if not fields_of([squeezed(names[0])]):
        side = _axis(columns[others[0]][0]) if columns[0] else None
        names[0] = "expiry" if not by_expiry else side[0] if side else "strike"
    vols = {axis: columns[at] for at, axis in axes.items()}
    vols = _without_strategies(vols, decimal_comma)
    rows = [(row, axis) for row in range(len(columns[0])) for axis in vols]
    rows = [(row, axis) for row, axis in rows if not cells.is_absent(vols[axis][row])]
    fields = [*dict.fromkeys(field for field, _ in vols)]
    table = [[columns[at][row] for row, _ in rows] for at in others]
    table += [[axis[1] * (axis[0] == field) for _, axis in rows] for field in fields]
    table.append([vols[axis][row] for row, axis in rows])
    return [*names, *fields, "implied_vol"], table, [row for row, _ in rows]


def is_axis(heading: str) -> bool:
    return _axis(heading) is not None


def delta_of(label: str) -> str | None:
    """A label such as 25P as a signed number, or ATM as itself. None for any other."""
    axis = _axis(label)
    return axis[1] if axis and axis[0] == "delta" else None


def _axis(heading: str) -> tuple[str, str] | None:
    """The field that a heading gives a value of, and that value."""
    text, word = heading.strip(), squeezed(heading)
    if len(text) > 32:
        return None
    if _ATM.fullmatch(word):
        return "delta", "ATM"
    if found := _DELTA.fullmatch(word):
        size, kind = found[1] or found[4], found[2] or found[3]
        if kind in ("rr", "bf", "fly"):
            return "rr" if kind == "rr" else "bf", size
        return "delta", f"{'-' * (kind[0] == 'p')}{size}%"
    if text.endswith("%") and _NUMBER.fullmatch(text[:-1].strip()):
        return "moneyness", text
    if _NUMBER.fullmatch(text) and not re.fullmatch(r"20\d{6}", text):
        return "strike", text
    if TENOR.fullmatch(text):
        return "expiry", text
    try:
        return ("expiry", text) if text[-1:].isdigit() and cells.moment(text, False) else None
    except (ValueError, OverflowError):
        return None


def _without_strategies(
    vols: dict[tuple[str, str], Sequence[str]], decimal_comma: bool
) -> dict[tuple[str, str], Sequence[str]]:
    """A risk reversal is the call's less the put's, and a butterfly their mean less the middle."""

    def wing(sign: int, *quotes: str) -> str:
        try:
            middle, reversal, fly = (cells.number(q.strip(" %"), decimal_comma) for q in quotes)
        except ValueError:
            return " ".join(quotes)  # which is then told as malformed
        vol = middle + fly + sign * reversal / 2
        text = "" if math.isnan(vol) else f"{vol:.10f}{'%' * ('%' in quotes[0])}"
        return text.replace(".", ",") if decimal_comma else text

    plain = {axis: own for axis, own in vols.items() if axis[0] not in ("rr", "bf")}
    for field, size in vols:
        if field == "rr" and {("bf", size), ("delta", "ATM")} <= vols.keys():
            quotes = [*zip(vols["delta", "ATM"], vols["rr", size], vols["bf", size], strict=True)]
            for sign in (1, -1):
                plain["delta", f"{sign * int(size)}%"] = [wing(sign, *own) for own in quotes]
    return plain
