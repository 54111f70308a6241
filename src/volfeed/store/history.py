"""The history on disk: Parquet under v1/TABLE/underlying=NAME/day=DATE/, by the day in UTC."""

import json
import os
import shutil
import time
from collections.abc import Iterator, Mapping
from contextlib import suppress
from datetime import UTC, datetime
from itertools import filterfalse
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import structlog

from volfeed.market.frames import to_frame
from volfeed.market.key_figures import key_figures
from volfeed.market.quotes import NUMBER_FIELDS, Batch

VERSION = "v1"

_DAYS_CHECKED, _END = 2, b"PAR1"
_TIME, _TEXT = pa.timestamp("us", "UTC"), pa.string()
_QUOTE_TEXTS = (
    "underlying",
    "kind",
    "source",
    "exercise",
    "premium",
    "legs",
    "code",
    "reference_kind",
)
SCHEMAS = {
    "surfaces": {"sequence": pa.int64(), "status": _TEXT, "document": _TEXT},
    "parameters": {"name": _TEXT, "value": pa.float64()},
    "alerts": dict.fromkeys(("id", "type", "rule", "state", "message", "alert"), _TEXT),
    "quotes": {
        "expiry": _TIME,
        **dict.fromkeys(_QUOTE_TEXTS, _TEXT),
        **dict.fromkeys((*NUMBER_FIELDS, "delta", "ttl_seconds"), pa.float64()),
    },
}

_log = structlog.get_logger()


def surface_rows(text: bytes) -> dict[str, pd.DataFrame]:
    document = json.loads(text)
    values = key_figures(document)
    when = pd.Timestamp(document["as_of"])
    own = {name: document[name] for name in ("sequence", "status")}
    return {
        "surfaces": pd.DataFrame([own | {"time": when, "document": text.decode()}]),
        "parameters": pd.DataFrame({"time": when, "name": [*values], "value": [*values.values()]}),
    }


def alert_rows(text: bytes) -> dict[str, pd.DataFrame]:
    alert = json.loads(text)
    when = pd.Timestamp(alert.get("resolved_at") or alert["since"])
    own = {name: alert[name] for name in SCHEMAS["alerts"] if name != "alert"}
    return {"alerts": pd.DataFrame([own | {"time": when, "alert": text.decode()}])}


def quote_rows(batch: Batch) -> dict[str, pd.DataFrame]:
    frame = to_frame(batch)
    if batch.structures:
        frame["legs"] = frame["legs"].map(
            lambda legs: json.dumps(legs, default=str), na_action="ignore"
        )
    return {"quotes": frame} if len(frame) else {}


class Archive:
    def __init__(self, folder: Path) -> None:
        self.folder = folder / VERSION

    def write(self, table: str, underlying: str, name: str, rows: pd.DataFrame) -> None:
        """A file appears whole or not at all, and one written again replaces itself."""
        schema = pa.schema({"time": _TIME} | SCHEMAS[table])
        for day, own in rows.groupby(rows["time"].dt.floor("D")):
            folder = self._place(table, underlying) / f"day={day:%Y-%m-%d}"
            folder.mkdir(parents=True, exist_ok=True)
            columns = [
                pa.array(own[f.name], f.type, from_pandas=True)
                if f.name in own
                else pa.nulls(len(own), f.type)
                for f in schema
            ]
            unfinished = folder / ".unfinished"
            with unfinished.open("wb") as file:
                pq.write_table(pa.table(columns, schema=schema), file, compression="zstd")
                file.flush()
                os.fsync(file.fileno())
            unfinished.replace(folder / f"{name}.parquet")
            descriptor = os.open(folder, os.O_RDONLY)
            try:
                os.fsync(descriptor)
            finally:
                os.close(descriptor)

    def read(
        self, table: str, underlying: str, since: datetime | None, until: datetime | None
    ) -> pd.DataFrame:
        days = self._days(table, underlying, since, until)
        parts = [part for day in days for _, part in _tables(day)]
        empty = pa.schema({"time": _TIME} | SCHEMAS[table]).empty_table()
        rows: pd.DataFrame = pa.concat_tables([empty, *parts]).to_pandas()
        rows = rows[rows["time"] >= since] if since else rows
        rows = rows[rows["time"] <= until] if until else rows
        return rows.sort_values("time", kind="stable", ignore_index=True)

    def surface_at(self, underlying: str, at: datetime) -> Mapping[str, Any] | None:
        """The last recorded document that is not after `at`."""
        for day in reversed(self._days("surfaces", underlying, None, at)):
            times = ((part["time"].to_pylist(), path) for path, part in _tables(day, ["time"]))
            found = [(t, path, row) for own, path in times for row, t in enumerate(own) if t <= at]
            for _, path, row in sorted(found, reverse=True):
                if (part := _read(path)) is not None:
                    document: Mapping[str, Any] = json.loads(part["document"][row].as_py())
                    return document
        return None

    def prune(self, days: float) -> None:
        """By when a day was last written to, so that a replay of old quotes is kept as long."""
        for place in self.folder.glob("*/underlying=*"):
            for day in place.glob("day=*"):
                with suppress(OSError):  # another host may be at it too
                    if day.stat().st_mtime < time.time() - 86_400 * days:
                        shutil.rmtree(day)
                        place.rmdir()

    def set_aside_damaged(self) -> Iterator[tuple[Path, Path]]:
        """Move each file of the last days that is not whole to where no reader meets it."""
        for place in self.folder.glob("*/underlying=*"):
            for day in sorted(place.glob("day=*"))[-_DAYS_CHECKED:]:
                for path in filterfalse(_is_whole, _files(day)):
                    kept = self.folder.with_name("damaged") / path.relative_to(self.folder)
                    kept.parent.mkdir(parents=True, exist_ok=True)
                    yield path, path.replace(kept)

    def _place(self, table: str, underlying: str) -> Path:
        return self.folder / table / f"underlying={underlying}"

    def _days(
        self, table: str, underlying: str, since: datetime | None, until: datetime | None
    ) -> list[Path]:
        first, last = (at and f"day={at.astimezone(UTC):%Y-%m-%d}" for at in (since, until))
        days = sorted(self._place(table, underlying).glob("day=*"))
        return [day for day in days if (first or "") <= day.name <= (last or "z")]


def _files(day: Path) -> list[Path]:
    return sorted(day.glob("*.parquet"))


def _is_whole(path: Path) -> bool:
    with path.open("rb") as file:
        size = file.seek(0, os.SEEK_END)
        file.seek(max(size - len(_END), 0))
        return size > len(_END) and file.read() == _END


def _tables(day: Path, columns: list[str] | None = None) -> Iterator[tuple[Path, pa.Table]]:
    return ((path, part) for path in _files(day) if (part := _read(path, columns)) is not None)


def _read(path: Path, columns: list[str] | None = None) -> pa.Table | None:
    try:
        return pq.ParquetFile(path).read(columns)
    except (OSError, pa.ArrowException) as error:
        _log.warning("a file of the history is skipped", file=str(path), cause=str(error)[:200])
        return None
