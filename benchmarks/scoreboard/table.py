"""The figures beside the committed ones."""

import csv
import math
from pathlib import Path
from typing import NamedTuple

COMMITTED = Path(__file__).with_name("committed.csv")
HIGHER, LOWER = 1, -1


class Figure(NamedTuple):
    data: str
    measure: str  # with its unit
    value: float
    better: int  # HIGHER or LOWER
    noise: float  # the change that is too small to mark, in the same unit


def share(data, measure, value, better=HIGHER, noise=0.1):
    """Make a figure in percent of a fraction. `noise` is in percentage points."""
    return Figure(data, f"{measure}, %", 100 * value, better, noise)


def error(data, measure, value):
    """Make a figure of an error or a step, which is marked once it changes by a twentieth."""
    return Figure(data, measure, value, LOWER, 0.05 * value)


def count(data, measure, value):
    """Make a figure of a number of faults. Among fewer than 50, each one is marked."""
    return Figure(data, measure, value, LOWER, 0.02 * value)


def verdict(figure, before):
    """Compare at the precision that is committed. A figure that is not a number is worse."""
    if math.isnan(figure.value):
        return "WORSE"
    if before is None:
        return "new"
    gain = figure.better * (float(_shown(figure.value)) - before)
    return "WORSE" if gain < -figure.noise else "better" if gain > figure.noise else ""


def text(figures, before):
    rows, last = [("data", "measure", "committed", "now", "")], None
    for own in figures:
        old = before.get((own.data, own.measure))
        values = "" if old is None else _shown(old), _shown(own.value), verdict(own, old)
        rows.append((own.data * (own.data != last), own.measure, *values))
        last = own.data
    data, measure = (max(len(row[n]) for row in rows) for n in (0, 1))
    lines = [f"{a:{data}}  {b:{measure}}  {c:>9}  {d:>9}  {e}".rstrip() for a, b, c, d, e in rows]
    worse, better = (sum(row[-1] == word for row in rows) for word in ("WORSE", "better"))
    return "\n".join([*lines, f"Of {len(figures)} figures, {worse} are worse and {better} better."])


def committed(path=COMMITTED):
    if not path.exists():
        return {}
    with path.open(newline="") as file:
        return {(row["data"], row["measure"]): float(row["value"]) for row in csv.DictReader(file)}


def record(figures, path=COMMITTED):
    """Replace these figures, and keep those of the parts that were not run."""
    values = committed(path) | {(own.data, own.measure): own.value for own in figures}
    with path.open("w", newline="") as file:
        rows = [(*names, _shown(value)) for names, value in values.items()]
        csv.writer(file, lineterminator="\n").writerows([("data", "measure", "value"), *rows])


def _shown(value):
    return f"{value:.0f}" if abs(value) >= 1000 else f"{value:.4g}"
