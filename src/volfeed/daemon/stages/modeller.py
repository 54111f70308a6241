"""From `rounds` to `side_fits`: the models beside Heston, in a process that nothing waits for."""

import time

from volfeed.daemon.stages.jobs import ROUND, ROUND_RESULT
from volfeed.store import metrics
from volfeed.store.consumer import Handler, Stage
from volfeed.store.failures import Failures
from volfeed.store.keys import Entry
from volfeed.store.lease import Lease


class _Modeller(Handler):
    def __init__(self, lease: Lease) -> None:
        self._lease, self._failures = lease, Failures()

    def take(self, entries: list[Entry]) -> None:
        writes = self._lease.writes()
        try:
            fits, faults = ROUND.decode(entries[-1].fields.get(b"json", b"")).run(time.process_time)
        except Exception as error:
            self._failures.note(writes, "the modeller", error)
            fits, faults = {}, {"models": f"their fit failed: {type(error).__name__} {error}"}
        for name, fit in fits.items():
            writes.observe(metrics.FIT_TIME, fit.seconds or 0.0, name)
        with writes.logged(False):
            writes.command("SET", "side_fits", ROUND_RESULT.encode((fits, faults)))
        self._lease.commit(writes, entries)


STAGE = Stage("modeller", "rounds", _Modeller)
