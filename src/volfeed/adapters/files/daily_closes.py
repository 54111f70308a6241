"""A file of daily closes."""

import logging
from datetime import date, datetime
from functools import lru_cache
from itertools import islice
from pathlib import Path

import numpy as np

from volfeed.adapters import cells
from volfeed.adapters.context import Context
from volfeed.adapters.files.reader import with_conventions
from volfeed.adapters.files.text import SEPARATORS, TextFile, heading, split
from volfeed.config.calibration import HistorySettings
from volfeed.config.settings import Settings
from volfeed.errors import InputError
from volfeed.estimation.historical_vol import History, estimate
from volfeed.numerics.arrays import Floats

MAX_ROWS = 200_000

_DATES, _CLOSES = ("date", "time", "일자"), ("close", "last", "price", "adj_close", "종가")
_log = logging.getLogger("volfeed")


@lru_cache(maxsize=256)
def history_of(settings: HistorySettings) -> History | None:
    """The file is read once in each process."""
    return read_history(settings.path, settings.days) if settings.path else None


def read_history(path: Path, days: int | None = None) -> History:
    """Of the last `days` returns, or of all."""
    closes = read_closes(path)
    try:
        return estimate(closes if days is None else closes[-days - 1 :])
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def read_closes(path: Path) -> Floats:
    """By rising date. A row that cannot be read is logged and left out."""
    with TextFile(path) as file:
        lines = [(n, line or "") for n, line in islice(file.lines(), MAX_ROWS + 1)]
        if file.damage or len(lines) > MAX_ROWS:
            raise InputError(f"{path}: {file.damage or f'it has over {MAX_ROWS} lines'}")
    for number, line in lines[:100]:
        separator = max(SEPARATORS, key=line.count)
        names = [heading(cell) for cell in split(line, separator)]
        places = [
            next((names.index(n) for n in own if n in names), -1) for own in (_DATES, _CLOSES)
        ]
        if min(places) >= 0:
            rows = [(n, split(text, separator)) for n, text in lines[number:]]
            break
    else:
        raise InputError(f"{path}: there are no date and close columns")
    rows = [(n, row) for n, row in rows if "".join(row).strip()]
    columns = [[row[at] if at < len(row) else "" for _, row in rows] for at in places]
    spelling = with_conventions(Context(Settings().spec, ""), columns, separator)
    closes: dict[date, float] = {}
    faults = []
    for (number, row), day, close in zip(rows, *columns, strict=True):
        try:
            if "".join(row[len(names) :]).strip():
                raise ValueError("it has more cells than there are headings")
            when = cells.moment(day, spelling.day_first)
            if not (value := cells.number(close, spelling.decimal_comma)) > 0:
                raise ValueError(f"the close {cells.shown(close)} is not above 0")
            closes[when.date() if isinstance(when, datetime) else when] = value
        except ValueError as error:
            faults.append(f"{path}: line {number} is left out: {error}")
    if faults and not closes:
        raise InputError(faults[0])
    for fault in faults[:10]:
        _log.warning(fault)
    return np.array([closes[day] for day in sorted(closes)])
