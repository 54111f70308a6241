"""A file of the frames that sources have sent, with no secret in it, and its way back to quotes.

It is JSON lines. The first has the format's version and the sources. Each other has a frame's
`time` of receipt, `source` and `channel`, and its `text`, or else its bytes in `base64`.
"""

import base64
import json
import threading
import time
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from importlib.metadata import version
from itertools import chain, count
from pathlib import Path
from typing import IO, Any

from pydantic import SecretStr

from volfeed.adapters.context import Context
from volfeed.adapters.files.text import FAULTS, TextFile, check_packing
from volfeed.adapters.live.feed import UNREADABLE, FeedError, VenueFeed
from volfeed.adapters.live.registry import parser_for
from volfeed.adapters.quote_records import parse_messages
from volfeed.config.loading import parse_settings
from volfeed.config.settings import Settings
from volfeed.config.venues import LiveSource, PluginSource
from volfeed.errors import InputError
from volfeed.market.contracts import underlying_name
from volfeed.market.instants import from_iso, to_datetime, to_iso
from volfeed.market.quotes import Malformed, Parsed

FORMAT = 2  # it has IBKR's messages as decoded calls, where format 1 has their bytes
MAX_BYTES = 512 * 2**20

_LONGEST_LINE = 128 * 2**20
_SHORTEST_SECRET = 4  # a shorter word is bound to be part of some price
_PRIVATE = ("url", "_file", "host", "gateway", "username", "sender", "target", "logon_fields")
_PIECE = 25_000  # quotes


class CaptureWriter:
    """Several sources' threads may write. Past `MAX_BYTES`, or once a write fails, it stops."""

    def __init__(self, file: IO[bytes], sources: Sequence[LiveSource]) -> None:
        self._file, self._lock = file, threading.Lock()
        words = sorted((word for own in sources for word in own.secret_words()), key=len)
        self._secrets = [word.encode() for word in words[::-1] if len(word) >= _SHORTEST_SECRET]
        self.frames, self.size, self.cut_short = 0, 0, ""
        tables = [_public(own) for own in sources if not isinstance(own, PluginSource)]
        self._write({"volfeed_capture": FORMAT, "version": version("volfeed"), "sources": tables})

    def add(self, source: str, channel: str, frame: bytes) -> None:
        for secret in self._secrets:  # of the same length, so that a frame's own count holds
            frame = frame.replace(secret, b"*" * len(secret))
        try:
            body = {"text": frame.decode()}
        except UnicodeDecodeError:
            body = {"base64": base64.b64encode(frame).decode()}
        head = {"time": to_iso(time.time_ns()), "source": source, "channel": channel}
        with self._lock:
            self.frames += self._write(head | body)

    def _write(self, entry: Mapping[str, Any]) -> bool:
        line = json.dumps(entry).encode() + b"\n"
        if self.size + len(line) > MAX_BYTES:
            self.cut_short = self.cut_short or f"it has reached {MAX_BYTES >> 20} MiB"
        if not self.cut_short:
            try:
                self.size += self._file.write(line)
            except OSError as error:
                self.cut_short = str(error.strerror)
        return not self.cut_short


def _public(source: LiveSource) -> dict[str, Any]:
    """What a parser needs: not where the venue is, nor who we are to it."""
    table = source.model_dump(mode="json", exclude_none=True)
    for name, field in type(source).model_fields.items():
        if name.endswith(_PRIVATE) or isinstance(getattr(source, name), SecretStr):
            table.pop(name, None)
            table |= {name: "***"} if field.is_required() else {}
    return table


def read_capture(file: TextFile, context: Context) -> Iterator[Parsed]:
    """Through the parsers that the live feeds use. A bad line or frame costs only itself."""
    assert file.capture is not None
    settings = _settings_in(file.capture, file.path)
    markets = {name: settings.market(name) for name in settings.underlyings}
    pieces = _pieces(file, settings, replace(context, chosen=markets))
    return chain([next(pieces)], pieces)


def _settings_in(stream: IO[bytes], path: Path) -> Settings:
    try:
        head = json.loads(stream.readline(2**20))
        written, sources = head["volfeed_capture"], head["sources"]
    except (*UNREADABLE, *FAULTS):
        raise InputError(f"{path}: the capture's first line is damaged") from None
    if written not in range(1, FORMAT + 1):
        raise InputError(f"{path}: a capture of format {repr(written)[:20]} needs a later volfeed")
    settings = parse_settings({"sources": sources}, str(path))
    if any(isinstance(s, PluginSource) or not isinstance(s, LiveSource) for s in settings.sources):
        raise InputError(f"{path}: only the built-in live sources have frames")
    return settings


def _pieces(file: TextFile, settings: Settings, context: Context) -> Iterator[Parsed]:
    assert file.capture is not None
    feed, unpacked = _Replayed(context), 0
    parsers = {
        own.name: parser_for(own, context.spec_of, feed)
        for own in settings.sources
        if isinstance(own, LiveSource)
    }
    for feed.line in count(2):
        try:
            line = file.capture.readline(_LONGEST_LINE)
            check_packing(unpacked := unpacked + len(line) + 32, file.position)
        except FAULTS as error:
            feed.refuse(f"the file is cut short or damaged: {error}")
            break
        if not line:
            break
        try:
            if entry := line.strip() and json.loads(line):
                feed.source, feed.time = entry["source"], from_iso(entry["time"])
                frame = (
                    entry["text"].encode() if "text" in entry else base64.b64decode(entry["base64"])
                )
                parsers[feed.source](entry["channel"], frame)
        except FeedError as error:
            feed.refuse(str(error))
        except UNREADABLE as error:
            feed.refuse(f"it is no captured frame: {type(error).__name__} {str(error)[:100]}")
        if feed.waiting >= _PIECE:
            yield feed.take()
    yield feed.take()


class _Replayed(VenueFeed):
    """The feed of a capture's parsers. Its clock is the present frame's time."""

    def __init__(self, context: Context) -> None:
        self._context = context
        self.line, self.source, self.time, self.waiting = 0, "", 0, 0
        self._records: list[dict[str, Any]] = []
        self._lines: list[int] = []
        self._packed = Parsed([], [])

    def take(self) -> Parsed:
        """`context.underlying` leaves out the others, as in any file."""
        batches, malformed = parse_messages(self._records, replace(self._context, underlying=None))
        batches += self._packed.batches
        malformed = [own._replace(line=self._lines[own.line - 1]) for own in malformed]
        malformed = sorted(malformed + self._packed.malformed, key=lambda fault: fault.line)
        if (wanted := self._context.underlying) is not None:
            batches = [own for own in batches if own.underlying == underlying_name(wanted)]
        self._records, self._lines, self._packed, self.waiting = [], [], Parsed([], []), 0
        return Parsed(batches, malformed)

    def put(self, record: Mapping[str, Any]) -> None:
        time = to_datetime(self.time) if record.get("time") is None else record["time"]
        source = record.get("source") or self.source
        self._records.append({**record, "time": time, "source": source})
        self._lines.append(self.line)
        self.waiting += 1

    def put_parsed(self, parsed: Parsed) -> None:
        self._packed.batches.extend(parsed.batches)
        self._packed.malformed.extend(own._replace(line=self.line) for own in parsed.malformed)
        self.waiting += parsed.rows

    def refuse(self, cause: str) -> None:
        self._packed.malformed.append(Malformed(self.line, cause[:300]))
        self.waiting += 1

    def report(self, what: str, problem: str | None) -> None:
        """The rest is of a connection, and a file has none."""

    def withdraw(self) -> None: ...
    def rest(self, seconds: float) -> None: ...
