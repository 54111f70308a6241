"""The configured sources, each feeding the `raw` streams from a thread of its own."""

import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path

import redis
import structlog

from volfeed.adapters.context import Context
from volfeed.adapters.files.following import Follower
from volfeed.adapters.files.replay_steps import Piece, in_steps
from volfeed.adapters.files.text import TextFile, is_named_dbn
from volfeed.adapters.formats import read_quote_file
from volfeed.adapters.live.registry import adapter_for
from volfeed.config.paths import data_dir_of
from volfeed.config.settings import Settings
from volfeed.config.sources import FileSource, SimulatorSource, Source
from volfeed.config.venues import LiveSource
from volfeed.daemon.ingest.supervisor import Supervisor
from volfeed.errors import InputError
from volfeed.market.instants import SECOND
from volfeed.market.quotes import Parsed
from volfeed.market.rejection_reasons import Reason
from volfeed.store.connection import Store
from volfeed.store.producer import Producer
from volfeed.store.source_states import GONE_SECONDS, SourceReporter, drop_source, gone_sources

Run = Callable[[Producer, threading.Event], None]

_log = structlog.get_logger()


def open_source(source: Source, settings: Settings, files: ExitStack) -> Run:
    """Whatever can be found wrong with a source before the daemon starts is found here."""
    if isinstance(source, SimulatorSource):
        return partial(_simulate, source, settings)
    if isinstance(source, LiveSource):
        folder = data_dir_of(settings)
        return Supervisor(source, adapter_for(source, settings.spec, folder), settings).run
    if source.follow:
        if not source.path.exists():
            raise InputError(f"{source.path}: No such file or directory")
        if is_named_dbn(source.path.name):
            raise InputError(f"{source.path}: a DBN file cannot be followed, but a folder can")
        return partial(_follow, source, _context(source, settings), settings)
    return Recording([source.path], source, settings, files).feed


def check_histories(settings: Settings) -> None:
    for own in settings.calibrations:
        if own.history.path:
            from volfeed.adapters.files.daily_closes import history_of

            history_of(own.history)


def _context(source: FileSource, settings: Settings) -> Context:
    reading = source.model_dump(exclude={"type", "name", "path", "speed", "follow"})
    return Context.of_file(settings, source.name, **reading)


def _rounds(
    name: str, note: str, seconds: float, settings: Settings, store: Store, stop: threading.Event
) -> Iterator[None]:
    """Yield at each multiple of the seconds, and keep the source listed meanwhile."""
    reporter = SourceReporter(store, name, [source.name for source in settings.sources])
    last = None
    while not stop.wait(min(seconds - time.time() % seconds, 1.0)):
        reporter.report({"state": "live", "cause": note, "events": {}})
        if (period := (time.time() + 0.002) // seconds) != last:
            last = period
            yield
    reporter.leave()


def drop_unconfigured(settings: Settings, store: Store, stop: threading.Event) -> None:
    """End the alarms of dead sources that this daemon has replaced, once they show as dead."""
    configured = [source.name for source in settings.sources]
    for _ in range(int(GONE_SECONDS) + 3):
        with suppress(redis.RedisError):
            for name in gone_sources(store, configured):
                _log.warning("a source that is no longer configured is dropped", source=name)
                drop_source(store, name)
        if stop.wait(1.0):
            return


def _follow(
    source: FileSource,
    context: Context,
    settings: Settings,
    producer: Producer,
    stop: threading.Event,
) -> None:
    """Its quotes are live ones. A file that cannot be read is counted, and the next is taken."""
    follower = Follower(source.path)
    for _ in _rounds(source.name, "following a file", 0.2, settings, producer.store, stop):
        with suppress(FileNotFoundError):  # while it is being replaced
            for path, name in follower.new_files():
                try:
                    with TextFile(path, source.encoding) as file:
                        for parsed in read_quote_file(file, context, [source.path]):
                            producer.put(parsed, name)
                except InputError as error:
                    producer.refuse("", Reason.MALFORMED, 1, str(error), name)


def _simulate(
    source: SimulatorSource, settings: Settings, producer: Producer, stop: threading.Event
) -> None:
    from volfeed.adapters.simulator.market import SimulatedMarket  # it loads scipy

    _log.info("these quotes are simulated", underlyings=list(source.underlyings))
    markets = [
        SimulatedMarket(name, settings.spec(name), source, time.time_ns())
        for name in source.underlyings
    ]
    store, seconds = producer.store, source.step_seconds
    for _ in _rounds(source.name, "simulated quotes", seconds, settings, store, stop):
        for market in markets:
            step = market.step(time.time_ns() // 1000 * 1000)
            producer.put(Parsed([step.batch], []), source.name)


class Recording:
    """Files, fed in steps of event time no faster than the calibrator takes them."""

    def __init__(
        self, paths: Iterable[Path], source: FileSource, settings: Settings, files: ExitStack
    ) -> None:
        context = _context(source, settings)
        self._files = [files.enter_context(TextFile(path, source.encoding)) for path in paths]
        among = [file.path for file in self._files if file.dbn and len(self._files) > 1]
        readers = [
            (str(file.path), map(self._tally, read_quote_file(file, context, among)))
            for file in self._files
        ]
        self._pieces = in_steps(readers, max(int(settings.replay.fit_seconds * SECOND), 1))
        self._speed = source.speed
        self._start: tuple[int, float] | None = None
        self.rows = self._parsed = 0

    @property
    def share_done(self) -> float:
        """Of the bytes read so far, the share whose rows have been fed."""
        size = sum(file.size for file in self._files)
        read = sum(file.position for file in self._files) / size if size else 0.0
        return read * self.rows / max(self._parsed, 1)

    def feed(self, producer: Producer, stop: threading.Event, afresh: bool = False) -> None:
        """With `afresh`, each underlying starts from an empty book."""
        begun: set[str] = set()
        for piece in self._pieces:
            for batch in piece.parsed.batches:
                if afresh and batch.underlying not in begun:
                    producer.mark(batch.underlying, "begin")
                begun.add(batch.underlying)
                stop.wait(self._early_by(piece))
            if stop.is_set():
                return
            producer.put(piece.parsed, piece.origin, recorded=True, more=piece.more)
            self.rows += piece.parsed.rows
        if not self.rows:
            raise InputError(f"{', '.join(str(f.path) for f in self._files)}: there are no quotes")
        for underlying in begun:
            producer.mark(underlying, "end")

    def _tally(self, parsed: Parsed) -> Parsed:
        self._parsed += parsed.rows
        return parsed

    def _early_by(self, piece: Piece) -> float:
        if self._speed is None:
            return 0.0
        first, started = self._start = self._start or (piece.time, time.monotonic())
        return max(started + (piece.time - first) / SECOND / self._speed - time.monotonic(), 0.0)
