"""A thread for each receiver of alerts, which a change of settings starts or stops."""

import threading
from collections.abc import Iterable

import httpx

from volfeed.config.alerts import Receiver
from volfeed.publishing import alert_delivery
from volfeed.store.connection import Store
from volfeed.store.consumer import StageRunner


class Receivers:
    def __init__(self, store: Store, lease_seconds: float) -> None:
        self._store, self._lease_seconds = store, lease_seconds
        self._running: dict[Receiver, tuple[threading.Thread, threading.Event]] = {}

    def keep(self, wanted: Iterable[Receiver]) -> None:
        """Run these and no others. A changed one carries on from where its name left off."""
        wanted = set(wanted)
        unwanted = [self._running.pop(own) for own in self._running.keys() - wanted]
        for _, stop in unwanted:
            stop.set()
        for thread, _ in unwanted:
            thread.join()
        for receiver in wanted - self._running.keys():
            stop = threading.Event()
            thread = threading.Thread(target=self._deliver, args=(receiver, stop))
            self._running[receiver] = thread, stop
            thread.start()

    def _deliver(self, receiver: Receiver, stop: threading.Event) -> None:
        with httpx.Client(timeout=5) as client:
            stage = alert_delivery.stage(receiver, client)
            StageRunner(stage, self._store, self._lease_seconds, stop).run()
