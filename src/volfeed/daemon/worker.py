"""A stage in a process of its own. Each line of standard input brings settings, and it stops when
that closes, so it cannot outlive the daemon."""

import gc
import json
import os
import queue
import sys
import threading
from collections.abc import Callable
from functools import partial
from importlib import import_module
from typing import Any

from volfeed.daemon.fast_import import without_collection

with without_collection():
    from volfeed.config.settings import Settings
    from volfeed.daemon.logs import configure_logs
    from volfeed.store.connection import Store
    from volfeed.store.consumer import StageRunner
    from volfeed.store.published_notes import VALUER
    from volfeed.store.shared_calendars import share_calendars

_GRACE_SECONDS = 5.0


def main(role: str) -> None:
    stop, working, orders = threading.Event(), threading.Event(), queue.Queue[Any]()
    threading.Thread(target=_follow_parent, args=(orders, stop, working), daemon=True).start()
    order = orders.get()
    settings = Settings.model_validate(order["settings"])
    configure_logs(settings.log)
    if order["background"]:
        os.nice(10)
    make = _maker(role, settings, stop)
    store = Store(order["url"] or orders.get()["url"], settings.redis.prefix)
    share_calendars(store)
    if role == VALUER:  # a note may have several underlyings, so notes are not shared out
        with without_collection():
            from volfeed.daemon.notes.runner import ValuerRunner
        runner: ValuerRunner | StageRunner = ValuerRunner(settings, store, stop)
    else:
        runner = StageRunner(make(settings), store, settings.redis.lease_seconds, stop)

    def reload() -> None:
        while True:
            runner.replace(make(Settings.model_validate(orders.get()["settings"])))

    threading.Thread(target=reload, daemon=True).start()
    gc.freeze()  # a full collection through the libraries' objects would stall a fit for 0.1 s
    working.set()
    runner.run()
    os._exit(0)  # nothing is left to save, and unloading the libraries takes a while


def _maker(role: str, settings: Settings, stop: threading.Event) -> Callable[[Settings], Any]:
    """Each imports only what it needs: the filter has no use for the numerical libraries."""
    if role == VALUER:
        return lambda given: given
    if role == "filter":
        from volfeed.daemon.stages import filter as screening

        return screening.stage
    with without_collection():
        if role != "calibrator":
            import_module("scipy.optimize")  # now, as a stop would wait for it during a search
        if role == "annealer":
            from volfeed.daemon import chain_kernels
            from volfeed.daemon.stages import annealer

            if not chain_kernels.is_compiled():  # the calibrator is compiling too: it has no work
                chain_kernels.compile_chain()
            return annealer.stage
        if role == "modeller":
            from volfeed.daemon.stages import modeller

            return lambda _: modeller.STAGE
        from volfeed.daemon.stages.calibrator.stage import Process, stage
        from volfeed.daemon.warm_up import warm_up_calibrator, warm_up_venues

    warm_up_calibrator()
    if any(own.parity.venue_fees for own in settings.calibrations):
        warm_up_venues()
    process = Process(stop)
    process.watchdog.arm()
    return partial(stage, process=process)


def _follow_parent(
    orders: queue.Queue[Any], stop: threading.Event, working: threading.Event
) -> None:
    for line in sys.stdin:
        if line.endswith("\n"):
            orders.put(json.loads(line))
    stop.set()
    if working.is_set():
        threading.Event().wait(_GRACE_SECONDS)
    os._exit(0)


if __name__ == "__main__":
    main(sys.argv[1])
