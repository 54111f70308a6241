"""Surfaces, alerts, notes and chains out to MQTT, with a last will that marks the feed down."""

import asyncio
import threading
import time
from concurrent.futures import CancelledError

import aiomqtt
import redis
import structlog

from volfeed.adapters.live.backoff import pause_after
from volfeed.adapters.live.mqtt import client_options
from volfeed.config.venues import MqttOut
from volfeed.publishing.mqtt_chains import MqttChains
from volfeed.store.consumer import Stage
from volfeed.store.keys import Entry
from volfeed.store.lease import Lease
from volfeed.store.published import Published
from volfeed.store.published_notes import PublishedNotes, Result
from volfeed.store.serialisation import public_json
from volfeed.store.writes import MAX_ALERT_ENTRIES

_LOOK_SECONDS, _IDLE_SECONDS = 1.0, 3.0  # between looks at the notes, if there are any or none

_log = structlog.get_logger()


class MqttOutlet:
    def __init__(self, settings: MqttOut) -> None:
        self._settings, self._options = settings, client_options(settings)
        self._link: tuple[aiomqtt.Client, asyncio.AbstractEventLoop] | None = None
        self.connections = 0
        self.leases: dict[str, Lease] = {}  # of the underlyings whose surfaces it sends
        self.chains = MqttChains(lambda n: n in self.leases and self.leases[n].held, self.publish)

    @property
    def connected(self) -> bool:
        return self._link is not None

    def stages(self, published: Published) -> list[Stage]:
        return [
            Stage(
                "mqtt:surfaces",
                "surfaces",
                lambda lease: _Surfaces(lease, self, published),
                forget=lambda name: self.publish(f"surfaces/{name}", b"", True),
            ),
            Stage("mqtt:alerts", "alerts", lambda lease: _Alerts(lease, self)),
        ]

    def run(self, stop: threading.Event) -> None:
        failures = 0
        while not stop.is_set():
            before = self.connections
            try:
                asyncio.run(self._stay_connected(stop))
            except aiomqtt.MqttError as error:
                failures = 1 if self.connections > before else failures + 1
                _log.warning("the MQTT broker is away", cause=self._settings.scrubbed(str(error)))
                stop.wait(pause_after(failures))

    def send_notes(self, published: Published, stop: threading.Event) -> None:
        """Retain each live note's result, and send it again when its status changes."""
        notes, results, sent = PublishedNotes(published), list[Result](), dict[str, object]()
        while not stop.wait(_LOOK_SECONDS if results else _IDLE_SECONDS):
            if not self.connected:
                continue
            try:
                results = notes.results()
            except redis.RedisError:
                away = {"status": "stale", "cause": "Redis is not available"}
                results = [own | away if own["value"] else own for own in results]
            for name in sent.keys() - {own["name"] for own in results}:
                if self.publish(f"notes/{name}", b"", True):
                    del sent[name]
            for own in results:
                mark = own["valued_at"], own["status"], own["cause"], self.connections
                if mark != sent.get(name := own["name"]):
                    if not self.publish(f"notes/{name}", public_json(own), True):
                        break
                    sent[name] = mark

    def publish(self, topic: str, payload: bytes, retain: bool) -> bool:
        """Whether the broker has taken it."""
        if (link := self._link) is None:
            return False
        sending = link[0].publish(f"{self._settings.topic}/{topic}", payload, 1, retain)
        try:
            asyncio.run_coroutine_threadsafe(sending, link[1]).result(12)
        except (aiomqtt.MqttError, TimeoutError, CancelledError, RuntimeError):
            return False
        return True

    async def _stay_connected(self, stop: threading.Event) -> None:
        status = f"{self._settings.topic}/status"
        will = aiomqtt.Will(status, "down", 1, True)
        async with aiomqtt.Client(**self._options, will=will) as client:
            await client.publish(status, "up", 1, True)
            lost = asyncio.ensure_future(self._listen(client, status))
            self.connections += 1
            self._link = client, asyncio.get_running_loop()
            try:
                while not (stop.is_set() or lost.done()):
                    await asyncio.wait([lost], timeout=0.1)
            finally:
                self._link = None
            if lost.done():
                lost.result()
            lost.cancel()
            await client.publish(status, "down", 1, True)  # a clean goodbye voids the will

    async def _listen(self, client: aiomqtt.Client, status: str) -> None:
        """Another publisher that stops marks the feed down, though this one carries on."""
        await client.subscribe([(status, 0), (f"{self._settings.topic}/chains/+/request", 0)])
        async for message in client.messages:
            if message.topic.value != status:
                self.chains.request(message.topic.value.split("/")[-2], message.payload)
            elif message.payload == b"down":
                await client.publish(status, "up", 1, True)


class _Surfaces:
    """Only the newest matters. It is sent again when it turns stale, or the broker comes back."""

    def __init__(self, lease: Lease, outlet: MqttOutlet, published: Published) -> None:
        self._lease, self._outlet, self._published = lease, outlet, published
        self._sent: tuple[int, str, int] | None = None
        self._checked_at = 0.0
        outlet.leases[lease.underlying] = lease

    def take(self, entries: list[Entry]) -> None:
        self._lease.commit(self._lease.writes(), entries)
        self._send()

    def tick(self) -> float | None:
        if time.monotonic() > self._checked_at + 1:
            self._send()
        return None if self._sent and self._sent[1] == "stale" else 1.0

    def close(self) -> None:
        """The status topic tells that the feed is down."""
        self._outlet.leases.pop(self._lease.underlying, None)

    def _send(self) -> None:
        name, self._checked_at = self._lease.underlying, time.monotonic()
        if not (self._outlet.connected and (summary := self._published.summary(name))):
            return
        state = summary["sequence"], summary["status"], self._outlet.connections
        text = self._published.document(name) if state != self._sent else None
        if text is not None and self._outlet.publish(f"surfaces/{name}", text, True):
            self._sent = state


class _Alerts:
    def __init__(self, lease: Lease, outlet: MqttOutlet) -> None:
        self._lease, self._outlet = lease, outlet
        self._waiting: list[Entry] = []

    def take(self, entries: list[Entry]) -> None:
        self._waiting += entries
        self._settle(max(len(self._waiting) - MAX_ALERT_ENTRIES, 0))
        self.tick()

    def tick(self) -> float | None:
        topic, sent = f"alerts/{self._lease.underlying}", 0
        for entry in self._waiting[:100]:
            if not self._outlet.publish(topic, entry.fields.get(b"json", b""), False):
                break
            sent += 1
        self._settle(sent)
        return 0.0 if self._waiting else None

    def close(self) -> None:
        """What is not sent stays in the stream for the next start."""

    def _settle(self, count: int) -> None:
        self._lease.commit(self._lease.writes(), self._waiting[:count])
        del self._waiting[:count]
