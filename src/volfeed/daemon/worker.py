"""A stage in a process of its own. Its settings come as the first line of standard input, and it
stops when that closes, so it cannot outlive the daemon."""

import json
import os
import signal
import sys
import threading

from volfeed.config.settings import Settings
from volfeed.daemon.logs import configure_logs
from volfeed.daemon.stage import Stage, StageRunner
from volfeed.daemon.store import Store

_GRACE_SECONDS = 5.0


def main(role: str) -> None:
    stop = threading.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.SIG_IGN)  # the daemon stops its workers in the right order
    if not (line := sys.stdin.readline()):
        return
    orders = json.loads(line)
    settings = Settings.model_validate(orders["settings"])
    configure_logs(settings.log)
    working = threading.Event()
    threading.Thread(target=_follow_parent, args=(stop, working), daemon=True).start()
    stage = _stage(role, settings, stop)
    working.set()
    store = Store(orders["url"], settings.redis.prefix)
    StageRunner(stage, store, settings.redis.lease_seconds, stop).run()
    os._exit(0)  # nothing is left to save, and unloading the libraries takes a while


def _stage(role: str, settings: Settings, stop: threading.Event) -> Stage:
    """Each imports only what it needs: the filter has no use for the numerical libraries."""
    if role == "filter":
        from volfeed.daemon.stages import filter as screening

        return screening.stage(settings)
    if role == "annealer":
        os.nice(10)
        from volfeed.daemon.stages import annealer

        return annealer.stage(settings)
    if role == "modeller":
        os.nice(10)
        from volfeed.daemon.stages import modeller

        return modeller.STAGE
    from volfeed.daemon.stages import calibrator
    from volfeed.daemon.warm_up import warm_up

    warm_up()
    return calibrator.stage(settings, stop)


def _follow_parent(stop: threading.Event, working: threading.Event) -> None:
    os.read(sys.stdin.fileno(), 1)
    stop.set()
    if working.is_set():
        threading.Event().wait(_GRACE_SECONDS)
    os._exit(0)


if __name__ == "__main__":
    main(sys.argv[1])
