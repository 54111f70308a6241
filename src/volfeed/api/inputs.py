"""Quotes and settings, in each of the forms that the library takes them."""

import logging
import os
from collections.abc import Iterable, Mapping
from datetime import date
from itertools import islice
from pathlib import Path
from typing import Any

import pandas as pd

from volfeed.adapters import cells
from volfeed.adapters.files.reader import read_file
from volfeed.adapters.files.text import TextFile
from volfeed.adapters.quote_records import Context, parse_frame, parse_messages
from volfeed.config.loading import parse_settings, read_config
from volfeed.config.settings import Settings
from volfeed.errors import InputError
from volfeed.market.frames import to_frame
from volfeed.market.quotes import Malformed, Parsed

FilePath = str | os.PathLike[str]
Quotes = pd.DataFrame | FilePath | Iterable[Mapping[str, Any]]
Config = FilePath | Mapping[str, Any] | None

_log = logging.getLogger("volfeed")
_DEFAULTS = Settings()
_FAULTS_LOGGED = 10
_MOST_PIECES = 400


def read_quotes(
    path: FilePath,
    underlying: str | None = None,
    as_of: date | str | None = None,
    *,
    columns: Mapping[str, str] | None = None,
    day_first: bool | None = None,
    config: Config | Settings = None,
) -> pd.DataFrame:
    """Read a quote file as a DataFrame of quote records, with times in UTC.

    `underlying` names rows that have none, and leaves out other underlyings. `as_of` is the time of
    rows that have none, and of a vendor's snapshot. Malformed rows are logged, and listed with
    their line and cause in the frame's `attrs["malformed"]`. `columns` maps fields to headings.
    """
    named = tuple((columns or {}).items())
    context = Context(settings_of(config).spec, "", underlying, as_of, False, day_first, named)
    batches, malformed = parse(path, context)
    if not batches:
        raise InputError(f"{os.fspath(path)}: {nothing_read(malformed, underlying)}")
    frame = pd.concat([to_frame(batch) for batch in batches], ignore_index=True)
    if not frame["time"].is_monotonic_increasing:
        frame = frame.sort_values("time", kind="stable", ignore_index=True)
    if malformed:
        frame.attrs["malformed"] = [{"line": m.line, "cause": m.cause} for m in malformed]
    return frame


def parse(quotes: Quotes, context: Context) -> Parsed:
    cells.check_as_of(context.time)
    origin = "row"
    if isinstance(quotes, pd.DataFrame):
        pieces = [parse_frame(quotes, context)]
    elif isinstance(quotes, str | os.PathLike):
        origin = f"{os.fspath(quotes)}: line"
        with TextFile(Path(quotes)) as file:
            pieces = list(islice(read_file(file, context), _MOST_PIECES + 1))
        if len(pieces) > _MOST_PIECES:
            raise InputError(f"{os.fspath(quotes)}: over 10 million lines: use volfeed replay")
    elif isinstance(quotes, Iterable) and not isinstance(quotes, Mapping | bytes):
        pieces = [parse_messages(list(quotes), context)]
    else:
        raise InputError(
            f"quotes must be a DataFrame, a path or a list of records, not {type(quotes).__name__}"
        )
    malformed = [fault for piece in pieces for fault in piece.malformed]
    for fault in malformed[:_FAULTS_LOGGED]:
        _log.warning("%s %d is malformed: %s", origin, fault.line, fault.cause)
    if len(malformed) > _FAULTS_LOGGED:
        _log.warning("%d more rows are malformed", len(malformed) - _FAULTS_LOGGED)
    return Parsed([batch for piece in pieces for batch in piece.batches], malformed)


def nothing_read(malformed: list[Malformed], underlying: str | None) -> str:
    if malformed:
        return f"no row is a quote; in line {malformed[0].line}, {malformed[0].cause}"
    return f"there are no quotes on {underlying}" if underlying else "there are no quotes"


def settings_of(config: Config | Settings) -> Settings:
    """The library reads no `VOLFEED_...` variables: a call's arguments say all."""
    if config is None or isinstance(config, Settings):
        return config or _DEFAULTS
    if isinstance(config, Mapping):
        return parse_settings(config, "config")
    return parse_settings(read_config(os.fspath(config)), os.fspath(config))
