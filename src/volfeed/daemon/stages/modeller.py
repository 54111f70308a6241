"""From `rounds` to `side_fits`: the models beside Heston, in a process that nothing waits for."""

import json
import time
from dataclasses import asdict

from volfeed.calibration.parametric.other_models import Round
from volfeed.store import metrics
from volfeed.store.consumer import Stage
from volfeed.store.keys import Entry
from volfeed.store.lease import Claim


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
