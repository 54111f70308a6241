"""Quotes and settings, in each of the forms that the library takes them."""

import logging
import os
from collections.abc import Iterable, Mapping
from dataclasses import replace
from datetime import date, datetime
from itertools import chain, islice
from pathlib import Path
from typing import Any

import pandas as pd

from volfeed.adapters import cells
from volfeed.adapters.context import Context
from volfeed.adapters.files.text import TextFile
from volfeed.adapters.formats import read_quote_file
from volfeed.adapters.quote_records import parse_frame, parse_messages
from volfeed.config.loading import parse_settings, read_config
from volfeed.config.settings import Settings
from volfeed.errors import InputError
from volfeed.market.contracts import ContractSpec
from volfeed.market.frames import to_frame
from volfeed.market.instants import to_instant
from volfeed.market.markets import market_of
from volfeed.market.quotes import Batch, Malformed, Parsed, joined, newest_of, select

FilePath = str | os.PathLike[str]
Quotes = pd.DataFrame | FilePath | Iterable[Mapping[str, Any]]
Config = FilePath | Mapping[str, Any] | None

_log = logging.getLogger("volfeed")
_DEFAULTS = Settings()
_FAULTS_LOGGED = 10
_MOST_PIECES = 400
_ONLY_THE_LAST = "there are over 10 million, so only each contract's last quote is read (--as-of)"


def read_quotes(
    path: FilePath,
    underlying: str | None = None,
    as_of: date | str | None = None,
    expiry: date | str | None = None,
    market: str | None = None,
    *,
    columns: Mapping[str, str] | None = None,
    day_first: bool | None = None,
    config: Config | Settings = None,
) -> pd.DataFrame:
    """Read a quote file as a DataFrame of quote records, with times in UTC.

    `underlying` names rows that have none, and leaves out other underlyings. `as_of` is the time of
    rows that have none, and of a vendor's snapshot. Malformed rows are logged, and listed with
    their line and cause in the frame's `attrs["malformed"]`. `columns` maps fields to headings.

    `expiry` is that of rows that have none, and `market` names a set of contract terms, such as
    "us-stock". What had to be assumed is logged, and kept in `attrs["assumed"]`.

    Of DBN with over 10 million quotes, only each contract's last up to `as_of` is returned.
    """
    given = underlying, as_of, expiry, market, columns, day_first
    context = Context.of_file(settings_of(config), "", *given)
    batches, malformed = parse(path, context)
    if not batches:
        raise InputError(f"{os.fspath(path)}: {nothing_read(malformed, underlying)}")
    frame = pd.concat([to_frame(batch) for batch in batches], ignore_index=True)
    if not frame["time"].is_monotonic_increasing:
        frame = frame.sort_values("time", kind="stable", ignore_index=True)
    if malformed:
        frame.attrs["malformed"] = [{"line": m.line, "cause": m.cause} for m in malformed]
    origins = {batch.underlying: batch.origin for batch in batches if batch.origin}
    if chosen := {
        n: own.market for n, own in origins.items() if own.market not in ("", market_of(n))
    }:
        frame.attrs["markets"] = chosen
    if assumed := {topic: told for own in origins.values() for topic, told in own.assumed.items()}:
        frame.attrs["assumed"] = assumed
    return frame


def terms_of_frame(quotes: pd.DataFrame, settings: Settings) -> ContractSpec:
    """Those of its first underlying, in the market that `read_quotes` has noted."""
    name = quotes["underlying"].iloc[0]
    return settings.spec(name, quotes.attrs.get("markets", {}).get(name, ""))


def until(quotes: pd.DataFrame, as_of: date | str | None, settings: Settings) -> pd.DataFrame:
    """Those of a file that were made by that time, or on that day; or else its first."""
    if as_of is None:
        return quotes
    spec = terms_of_frame(quotes, settings)
    return quotes[quotes["time"] <= max(_end_of(as_of, spec), quotes["time"].min())]


def _end_of(as_of: object, spec: ContractSpec) -> datetime:
    return cells.asked_time(
        as_of.isoformat() if isinstance(as_of, date) else str(as_of), spec, True
    )


def parse(quotes: Quotes, context: Context) -> Parsed:
    origin = "row"
    if isinstance(quotes, pd.DataFrame):
        pieces = [_parsed_frame(quotes, context)]
    elif isinstance(quotes, str | os.PathLike):
        origin = f"{os.fspath(quotes)}: line"
        with TextFile(Path(quotes)) as file:
            rest = read_quote_file(file, context)
            pieces = list(islice(rest, _MOST_PIECES + 1))
            if len(pieces) > _MOST_PIECES and file.dbn:
                pieces = [_last_quotes(chain(pieces, rest), context)]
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


def _last_quotes(pieces: Iterable[Parsed], context: Context) -> Parsed:
    """The book at the time asked for. One day of SPX by the minute is too long for more."""
    books: dict[tuple[str, tuple[str, ...]], Batch] = {}
    malformed: list[Malformed] = []
    for piece in pieces:
        malformed += piece.malformed
        for batch in piece.batches:
            key, records = (batch.underlying, batch.sources), batch.records
            if context.time is not None:
                spec = context.spec_of(
                    batch.underlying, batch.origin.market if batch.origin else ""
                )
                records = select(
                    records, records["time"] <= to_instant(_end_of(context.time, spec))
                )
            if len(records):
                records = joined([books[key].records, records]) if key in books else records
                books[key] = replace(batch, records=newest_of(records))
    if not books and context.time is not None:
        raise InputError(f"no quote is from {context.time} or earlier")
    _log.warning("assumed quotes: %s", _ONLY_THE_LAST)
    return Parsed([*books.values()], malformed).assuming({"quotes": _ONLY_THE_LAST})


def _parsed_frame(frame: pd.DataFrame, context: Context) -> Parsed:
    """With what `read_quotes` has noted of its file."""
    markets, assumed = frame.attrs.get("markets"), frame.attrs.get("assumed")
    parsed = parse_frame(frame, replace(context, chosen=markets) if markets else context)
    return parsed.assuming(assumed) if assumed else parsed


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
