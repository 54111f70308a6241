"""Live notes over MQTT: each result is retained, and sent again when its status changes."""

import threading

import redis

from volfeed.publishing.mqtt import MqttOutlet
from volfeed.store.published import Published
from volfeed.store.published_notes import PublishedNotes, Result
from volfeed.store.serialisation import public_json

_LOOK_SECONDS, _IDLE_SECONDS = 1.0, 3.0


class MqttNotes:
    def __init__(self, outlet: MqttOutlet, published: Published) -> None:
        self._outlet, self._notes = outlet, PublishedNotes(published)
        self._results: list[Result] = []
        self._sent: dict[str, object] = {}

    def run(self, stop: threading.Event) -> None:
        while not stop.wait(_LOOK_SECONDS if self._results else _IDLE_SECONDS):
            if self._outlet.connected:
                self.send_changes()

    def send_changes(self) -> None:
        try:
            self._results = self._notes.results()
        except redis.RedisError:
            away = {"status": "stale", "cause": "Redis is not available"}
            self._results = [own | away if own["value"] else own for own in self._results]
        for name in self._sent.keys() - {own["name"] for own in self._results}:
            if self._outlet.publish(f"notes/{name}", b"", True):
                del self._sent[name]
        for own in self._results:
            name = own["name"]
            mark = own["valued_at"], own["status"], own["cause"], self._outlet.connections
            if mark != self._sent.get(name):
                if not self._outlet.publish(f"notes/{name}", public_json(own), True):
                    return
                self._sent[name] = mark
