"""The calibrator's state at one entry of `clean`. Recovery loads it, and reads on from there."""

from contextlib import nullcontext
from dataclasses import dataclass

import numpy as np

from volfeed.assessment.health import Health
from volfeed.config.settings import Settings
from volfeed.daemon.stages.calibrator.runs import runs_of
from volfeed.daemon.stages.filter import screened
from volfeed.errors import InputError
from volfeed.filtering.screen import screen_again
from volfeed.market.alert_rules import as_fired
from volfeed.market.quotes import Batch, Origin, copied
from volfeed.monitors.drift.monitor import DriftState
from volfeed.monitors.guard import Guard
from volfeed.monitors.monitored_engine import MonitoredEngine, monitored_engine
from volfeed.monitors.open_alerts import Alert
from volfeed.numerics.arrays import Floats, Ints
from volfeed.store.entries import Update, pack, unpack
from volfeed.store.keys import EntryId
from volfeed.store.lease import Lease
from volfeed.store.serialisation import Codec
from volfeed.surface.calibration import ModelFit
from volfeed.tracking import stored
from volfeed.tracking.stored import StoredTracker


@dataclass
class _State:
    """All but the quotes. Its fields are part of the stored format."""

    now: int
    heard_at: Ints
    shows_sides: list[bool]
    level_expiry: int
    level_times: Ints
    levels: Floats
    models: dict[str, ModelFit]
    drift: DriftState


_TRACKER = Codec[tuple[StoredTracker, Health]]("a tracker's state", tuple[StoredTracker, Health])
# Each version of the tracker has fields of its own, newest first. So an earlier release that takes
# over still loads the book, and what it leaves behind of a later one is known by its entry.
_TRACKER_FIELDS = (b"filter_at", b"filter", b"filter_quotes"), (b"tracker_at", b"tracker", b"marks")
_EVENTS = Codec[list[tuple[int, int]]]("a list of found events", list[tuple[int, int]])
_ORIGIN = Codec[Origin]("a market and its assumptions", Origin)
_STATE = Codec[_State]("a calibrator's state", _State)


def new_engine(
    underlying: str, settings: Settings, guard: Guard = nullcontext, read: Origin | None = None
) -> MonitoredEngine:
    own, history = settings.calibration(underlying), None
    if own.history.path:
        from volfeed.adapters.files.daily_closes import history_of  # it loads pandas: 80 MB

        history = history_of(own.history)
    return monitored_engine(underlying, settings, own, history, guard, read)


def origin_of(fields: dict[bytes, bytes]) -> Origin | None:
    """What the engine that loads this checkpoint must be made with."""
    return _ORIGIN.decode(fields[b"origin"]) if b"origin" in fields else None


def save(monitored: MonitoredEngine, at: EntryId, compressed: bool = False) -> dict[bytes, bytes]:
    engine, book = monitored.engine, monitored.engine.book
    quotes = Batch(engine.underlying, book.rows, (*book.sources,), (*book.structures.values(),))
    state = _State(
        now=book.now,
        heard_at=book.heard_at,
        shows_sides=book.shows_sides.tolist(),
        level_expiry=book.level_expiry,
        level_times=book.history.times,
        levels=book.history.levels,
        models=engine.models | engine.other_fits,
        drift=monitored.drift.state,
    )
    tracker, states = stored.store(engine.tracker, book)
    return pack(Update(quotes), compressed) | {
        b"at": str(at).encode(),
        b"state": _STATE.encode(state),
        b"filter_at": str(at).encode(),
        b"filter": _TRACKER.encode((tracker, engine.health)),
        b"events": _EVENTS.encode(engine.term.found),
        b"origin": _ORIGIN.encode(engine.origin),
        b"filter_quotes": states.astype("<f8").tobytes(),
    }


def load(monitored: MonitoredEngine, fields: dict[bytes, bytes]) -> EntryId:
    """Fill a new engine, and return the last entry that it then reflects."""
    engine, book = monitored.engine, monitored.engine.book
    quotes = unpack(engine.underlying, fields).batch
    try:
        state = _STATE.decode(fields[b"state"])
        book.restore(copied(quotes.records))
        book.sources = list(quotes.sources)
        book.structures = {structure.key: structure for structure in quotes.structures}
        book.now, book.level_expiry = state.now, state.level_expiry
        book.heard_at[:], book.shows_sides[:] = state.heard_at, state.shows_sides
        book.history.extend(state.level_times, state.levels)
        fits = {str(n): state.models[n] for n in engine.settings.models if n in state.models}
        engine.models = {"heston": fits.pop("heston")} if "heston" in fits else {}
        engine.other_fits = fits
        if engine.settings.drift.enabled:
            monitored.drift.state = state.drift
        engine.term.found = _EVENTS.decode(fields.get(b"events", b"[]"))
        for at, name, states in _TRACKER_FIELDS:
            if fields.get(at) == fields[b"at"]:
                tracker, engine.health = _TRACKER.decode(fields[name])
                stored.restore(engine.tracker, book, tracker, np.frombuffer(fields[states], "<f8"))
                break
        return EntryId.parse(fields[b"at"])
    except (LookupError, TypeError, ValueError) as error:
        raise InputError(f"not a checkpoint: {type(error).__name__} {error}") from None


def read_on(monitored: MonitoredEngine, lease: Lease, at: EntryId, upto: EntryId) -> None:
    """Put the entries after `at` into the book. Their alerts have been raised already.

    They come from `raw`, as only that is on the server's disk.
    """
    rules = monitored.engine.settings.filter
    while at < upto and (entries := lease.store.between(lease.keys("raw"), at, upto, 1000)):
        for run in runs_of(lease.underlying, entries):
            if run.update:  # or else it was reported when it was first read
                monitored.engine.apply(screened(run.update, run.entries[-1], rules, lease.store))
                if run.update.marker == "withdraw":
                    monitored.withdraw(run.update.batch.sources)
        at = entries[-1].id


def stored_alerts(lease: Lease) -> dict[str, Alert]:
    alerts = lease.store.json_fields(lease.keys("open_alerts"))
    return {key: as_fired(alert) for key, alert in alerts.items() if alert["type"] != "recorder"}


def resume(monitored: MonitoredEngine, alerts: dict[str, Alert]) -> None:
    """The filter's settings may have changed since the quotes were screened."""
    screen_again(monitored.engine.book.rows, monitored.engine.settings.filter)
    monitored.engine.book.settle()
    monitored.resume(alerts)
