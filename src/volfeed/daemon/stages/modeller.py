"""From `rounds` to `side_fits`: the models beside Heston, in a process that nothing waits for."""

import json
import threading
import time
from dataclasses import asdict

from volfeed.calibration.document import model_fit
from volfeed.calibration.monitors.watch import Watch
from volfeed.calibration.schedule import Schedule
from volfeed.calibration.side_models import Round
from volfeed.daemon import metrics
from volfeed.daemon.claim import Claim
from volfeed.daemon.keys import Entry
from volfeed.daemon.stage import Stage
from volfeed.daemon.writes import Writes

_PATIENCE = 300.0  # seconds, after which a round counts as lost


class _Modeller:
    def __init__(self, claim: Claim) -> None:
        self._claim = claim

    def take(self, entries: list[Entry]) -> None:
        writes = self._claim.writes()
        try:
            work = Round.from_json(json.loads(entries[-1].fields[b"json"]))
            fits, faults = work.run(time.process_time)
        except (KeyError, TypeError, ValueError) as error:
            fits, faults = {}, {"models": f"their request could not be read: {error}"}
        for name, fit in fits.items():
            writes.observe(metrics.FIT_TIME, fit.seconds or 0.0, name)
        outcome = [{name: asdict(fit) for name, fit in fits.items()}, faults]
        writes.command("SET", "side_fits", json.dumps(outcome))
        self._claim.commit(writes, entries)

    def tick(self) -> None:
        """The calibrator asks for each round."""

    def close(self) -> None:
        """The modeller keeps no state."""


STAGE = Stage("modeller", "rounds", _Modeller)


class Rounds:
    """The calibrator's side: one round at a time, always on the newest quotes."""

    def __init__(self, claim: Claim, watch: Watch) -> None:
        self._claim, self._watch = claim, watch
        self._schedule = Schedule(watch.engine.settings.annealing)
        self._asked: object = None
        self._lost_at = 0.0

    def exchange(self, writes: Writes) -> bool:
        """Take in a finished round and ask for the next. Return whether one was taken in."""
        engine, text = self._watch.engine, None
        if time.monotonic() < self._lost_at:
            if not (text := self._claim.store.client.get(self._claim.keys("side_fits"))):
                return False
            fits, engine.side_faults = json.loads(text)
            engine.side_fits = {name: model_fit(fit) for name, fit in fits.items()}
            self._lost_at = 0.0
        if engine.settings.side_models and engine.fits and engine.fits is not self._asked:
            error = sum(fit.error for fit in engine.side_fits.values())
            now, troubles = engine.book.now, self._watch.troubles
            due = engine.side_fits and self._schedule.due(now, error, troubles)
            request = json.dumps(Round.of(engine, now if due else None).to_json())
            writes.command("DEL", "side_fits")
            writes.append("rounds", {b"json": request.encode()}, 1)
            self._asked, self._lost_at = engine.fits, time.monotonic() + _PATIENCE
        return bool(text)

    def wait(self, stop: threading.Event) -> bool:
        """At the end of a recording. Return whether a round has finished."""
        store, key = self._claim.store, self._claim.keys("side_fits")
        while time.monotonic() < self._lost_at and store.workers("modeller"):
            if store.client.exists(key):
                return True
            if stop.wait(0.01):
                break
        return False
