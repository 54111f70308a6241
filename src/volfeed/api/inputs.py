"""Quotes and settings, in each of the forms that the library takes them."""

import logging
import os
from collections.abc import Iterable, Mapping
from dataclasses import replace
from datetime import date
from itertools import chain, islice
from pathlib import Path
from typing import Any

import numpy as np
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
from volfeed.market.instants import to_datetime, to_instant
from volfeed.market.markets import market_of
from volfeed.market.quotes import Batch, Malformed, Origin, Parsed, joined, newest_of, select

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
    encoding: str | None = None,
    config: Config | Settings = None,
) -> pd.DataFrame:
    """Read a quote file as a DataFrame of quote records, with times in UTC.

    `underlying` names rows that have none, and leaves out other underlyings. `as_of` is the time of
    rows that have none, and of a vendor's snapshot. Malformed rows are logged, and listed with
    their line and cause in the frame's `attrs["malformed"]`. `columns` maps fields to headings.

    `expiry` is that of rows that have none, and `market` names a set of contract terms, such as
    "us-stock". `encoding` is detected unless it is given. What had to be assumed is logged, and
    kept in `attrs["assumed"]`.

    Of DBN with over 10 million quotes, only each contract's last up to `as_of` is returned.
    """
    context = Context.of_file(
        settings_of(config), underlying=underlying, as_of=as_of, expiry=expiry, market=market,
        columns=columns, day_first=day_first, encoding=encoding,
    )  # fmt: skip
    return _frame_of(parse(path, context), path, context)


def read_until(path: FilePath, context: Context) -> pd.DataFrame:
    """Read a quote file as `read_quotes` does, without what comes after the context's time."""
    return _frame_of(until(parse(path, context), context), path, context)


def _frame_of(parsed: Parsed, path: FilePath, context: Context) -> pd.DataFrame:
    batches, malformed = parsed
    if not batches:
        raise InputError(f"{os.fspath(path)}: {nothing_read(malformed, context.underlying)}")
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


def until(parsed: Parsed, context: Context) -> Parsed:
    """Keep the quotes made by the context's time, or by the end of its day; or else the first.

    If they are of another day, or later than was asked for, that is noted as assumed.
    """
    if context.time is None or not parsed.batches:
        return parsed
    spec, origin = _terms_of(parsed.batches[0], context), parsed.batches[0].origin or Origin()
    asked, times = _end_of(context.time, spec), np.concatenate([b.times for b in parsed.batches])
    last = int(times[times <= asked].max(initial=times.min()))
    parts = (
        replace(
            batch,
            records=select(batch.records, batch.records["time"] <= last),
            structures=tuple(own for own in batch.structures if own.time <= last),
        )
        for batch in parsed.batches
    )
    kept = Parsed([*filter(len, parts)], parsed.malformed)
    wanted, found = (to_datetime(own).astimezone(spec.zone) for own in (asked, last))
    if last <= asked and found.date() == wanted.date():
        return kept
    told = f"there are no quotes as of {context.time}, so those of {found:%Y-%m-%d %H:%M} are used"
    _log.warning("assumed as_of: %s", told)
    return kept.assuming(origin.assumed | {"as_of": told})


def _terms_of(batch: Batch, context: Context) -> ContractSpec:
    return context.spec_of(batch.underlying, batch.origin.market if batch.origin else "")


def _end_of(as_of: object, spec: ContractSpec) -> int:
    return to_instant(cells.asked_time(str(as_of), spec, late=True))


def parse(quotes: Quotes, context: Context) -> Parsed:
    origin = "row"
    if isinstance(quotes, pd.DataFrame):
        pieces = [_parsed_frame(quotes, context)]
    elif isinstance(quotes, str | os.PathLike):
        origin = f"{os.fspath(quotes)}: line"
        with TextFile(Path(quotes), context.encoding) as file:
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
                end = _end_of(context.time, _terms_of(batch, context))
                records = select(records, records["time"] <= end)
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
