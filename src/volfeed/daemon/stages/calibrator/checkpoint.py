"""The calibrator's state at one entry of `clean`. Recovery loads it, and reads on from there."""

import json
from contextlib import suppress
from dataclasses import asdict

import numpy as np
import structlog

from volfeed.calibration.document import model_fit
from volfeed.calibration.engine import Engine
from volfeed.config.settings import Settings
from volfeed.errors import InputError
from volfeed.filtering.screen import screen_again
from volfeed.market.quotes import Batch, copied
from volfeed.monitors.monitored_engine import Watch
from volfeed.monitors.open_alerts import Alert
from volfeed.store.entries import Update, pack, unpack
from volfeed.store.keys import EntryId
from volfeed.store.lease import Claim

_log = structlog.get_logger()


def save(watch: Watch, at: EntryId) -> dict[bytes, bytes]:
    engine, book = watch.engine, watch.engine.book
    quotes = Batch(engine.underlying, book.rows, (*book.sources,), (*book.structures.values(),))
    state = {
        "now": book.now,
        "heard_at": book.heard_at.tolist(),
        "shows_sides": book.shows_sides.tolist(),
        "level_expiry": book.level_expiry,
        "level_times": book.history.times.tolist(),
        "levels": book.history.levels.tolist(),
        "models": {name: asdict(fit) for name, fit in (engine.models | engine.side_fits).items()},
        "drift": watch.drift.saved(),
    }
    return pack(Update(quotes)) | {b"at": str(at).encode(), b"state": json.dumps(state).encode()}


def load(watch: Watch, fields: dict[bytes, bytes]) -> EntryId:
    """Fill a new watch, and return the last entry that it then reflects."""
    engine, book = watch.engine, watch.engine.book
    quotes = unpack(engine.underlying, fields).batch
    try:
        state = json.loads(fields[b"state"])
        book.restore(copied(quotes.records))
        book.sources = list(quotes.sources)
        book.structures = {structure.key: structure for structure in quotes.structures}
        book.now, book.level_expiry = state["now"], state["level_expiry"]
        book.heard_at[:], book.shows_sides[:] = state["heard_at"], state["shows_sides"]
        book.history.extend(np.array(state["level_times"], np.int64), np.array(state["levels"]))
        saved = state["models"]
        fits = {str(n): model_fit(saved[n]) for n in engine.settings.models if n in saved}
        engine.models = {"heston": fits.pop("heston")} if "heston" in fits else {}
        engine.side_fits = fits
        if engine.settings.drift.enabled:
            watch.drift.resume(state["drift"])
        return EntryId.parse(fields[b"at"])
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(f"not a checkpoint: {type(error).__name__} {error}") from None


def recover(
    claim: Claim, settings: Settings, upto: EntryId | None, alerts: dict[str, Alert] | None = None
) -> Watch:
    """The watch after that entry, or an empty one, with these alerts or else the stored ones.

    A damaged checkpoint costs only the older quotes.
    """
    store, keys, underlying = claim.store, claim.keys, claim.underlying
    watch, at = new_watch(underlying, settings), EntryId()
    if upto is not None and (fields := store.client.hgetall(keys("checkpoint"))):
        try:
            at = load(watch, fields)
        except InputError as error:
            _log.error("the checkpoint is passed over", underlying=underlying, cause=str(error))
            watch = new_watch(underlying, settings)
    while upto and at < upto and (entries := store.between(keys("clean"), at, upto, 200)):
        for entry in entries:
            with suppress(InputError):  # it was reported when it was first read
                update = unpack(underlying, entry.fields)
                watch.engine.apply(update.batch)
                if update.marker == "withdraw":
                    watch.withdraw(update.batch.sources)
        at = entries[-1].id
    if alerts is None:
        stored = {key: json.loads(text) for key, text in store.fields(keys("open_alerts")).items()}
        alerts = {key: alert for key, alert in stored.items() if alert["type"] != "recorder"}
    return _resumed(watch, alerts)


def copy(earlier: Watch, settings: Settings) -> Watch:
    watch = new_watch(earlier.engine.underlying, settings)
    load(watch, save(earlier, EntryId()))
    return _resumed(watch, dict(earlier.ledger.open))


def _resumed(watch: Watch, alerts: dict[str, Alert]) -> Watch:
    """The filter's settings may have changed since the quotes were screened."""
    screen_again(watch.engine.book.rows, watch.engine.settings.filter)
    watch.engine.book.settle()
    watch.resume(alerts)
    return watch


def new_watch(underlying: str, settings: Settings) -> Watch:
    own, history = settings.calibration(underlying), None
    if own.history.path:
        from volfeed.adapters.files.daily_closes import history_of  # it loads pandas: 80 MB

        history = history_of(own.history)
    return Watch(Engine(underlying, settings.spec(underlying), own, history))
