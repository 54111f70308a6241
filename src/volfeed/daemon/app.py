"""The daemon: its server, workers, sources, receivers and routes, started and stopped in order."""

import asyncio
import math
import socket
import threading
from collections.abc import Callable, Collection, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from functools import partial
from typing import NamedTuple, Self

import redis
import structlog

from volfeed.config.paths import data_dir_of, history_dir_of
from volfeed.config.settings import Settings
from volfeed.daemon.ingest.sources import Run, check_histories, drop_unconfigured, open_source
from volfeed.daemon.logs import configure_logs
from volfeed.daemon.notes.checks import check_notes
from volfeed.daemon.notes.close_watch import watch_closes
from volfeed.daemon.processes import ROLES, Worker
from volfeed.daemon.stages import recorder
from volfeed.errors import InputError
from volfeed.publishing.alert_delivery import Receivers
from volfeed.publishing.chains.service import Chains
from volfeed.publishing.mqtt import MqttOutlet
from volfeed.publishing.web.routes import create_app
from volfeed.publishing.web.server import Server, listen
from volfeed.publishing.web.websocket import Hub
from volfeed.store.connection import Store
from volfeed.store.consumer import Stage, StageRunner
from volfeed.store.embedded import EmbeddedServer
from volfeed.store.history import Archive
from volfeed.store.producer import Producer
from volfeed.store.published import STAGES, Published
from volfeed.store.published_notes import VALUER
from volfeed.store.shared_calendars import share_calendars
from volfeed.store.source_states import source_states
from volfeed.store.workers import worker_prefix

_HTTP_PATIENCE = 2.0  # seconds that a posted quote waits for Redis
_SUPERVISE_SECONDS = 0.5

_log = structlog.get_logger()


class Reloading(NamedTuple):
    asked: threading.Event
    load: Callable[[], Settings]


class Daemon:
    """Entering it does all that can fail at the start. Then `serve` runs until `stop` is set."""

    def __init__(
        self,
        settings: Settings,
        stop: threading.Event,
        roles: Collection[str] = ROLES,
        waiting: Sequence[Worker] = (),
        live: bool = True,
    ) -> None:
        self._live = live  # a replay prunes no history, and its annealer keeps its priority
        self._values_notes = live and "annealer" in roles
        self.settings, self.stop, self._roles = settings, stop, roles
        self.workers = [*waiting]
        self.url: str | None = None  # of the HTTP routes
        self._resources = ExitStack()
        self._server: EmbeddedServer | None = None
        self._listener: socket.socket | None = None
        self._feeds: list[tuple[str, Run]] = []
        self._outlet: MqttOutlet | None = None
        self._archive: Archive | None = None
        self._failed: list[str] = []

    def __enter__(self) -> Self:
        with ExitStack() as resources:
            settings = self.settings
            configure_logs(settings.log)
            check_histories(settings)
            if self._live:
                check_notes(settings)
            if "recorder" in self._roles and settings.recorder.enabled:
                self._archive = Archive(history_dir_of(settings))
            for source in settings.sources if "adapters" in self._roles else ():
                self._feeds.append((source.name, open_source(source, settings, resources)))
            if "publisher" in self._roles and settings.mqtt_out:
                self._outlet = MqttOutlet(settings.mqtt_out)
            if "publisher" in self._roles or "port" in settings.http.model_fields_set:
                self._listener = resources.enter_context(listen(settings.http))
                host, port = self._listener.getsockname()[:2]
                self.url = f"http://{f'[{host}]' if ':' in host else host}:{port}"
            if settings.redis.url:
                url = settings.redis.url.get_secret_value()
            else:
                self._server = EmbeddedServer(data_dir_of(settings), settings.redis.server)
                url = resources.enter_context(self._server).url
                _log.info("the embedded server is running", program=self._server.program)
            self.store = Store(url, settings.redis.prefix)
            resources.callback(self.store.close)
            self.store.check()
            if policy := self.store.eviction_policy():
                _log.warning(
                    "Redis may evict keys, which loses quotes, counts and alerts",
                    cause=f"its maxmemory-policy is {policy}: set it to noeviction",
                )
            share_calendars(self.store)
            self.published = Published(self.store)
            self._chains = Chains(settings, self.published)
            self._receivers = Receivers(self.store, settings.redis.lease_seconds)
            self._resources = resources.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self.stop.set()
        for worker in self.workers:
            worker.dismiss()
        for worker in self.workers:
            worker.wait()
        self._receivers.keep(())
        self._resources.close()
        if self.workers:
            _log.info("stopped")

    def serve(
        self, jobs: Sequence[Callable[[], None]] = (), reloading: Reloading | None = None
    ) -> None:
        """`jobs` run beside the rest, each on a thread, and must end once `stop` is set."""
        for worker in self.workers:
            worker.connect(self.store.url)
        self._start_parts()
        threads = [partial(self._feed, *feed) for feed in self._feeds] + [*jobs]
        if "adapters" in self._roles:
            threads.append(partial(drop_unconfigured, self.settings, self.store, self.stop))
        if archive := self._archive:
            rules = self.settings.recorder
            threads += [partial(self._work, stage) for stage in recorder.stages(rules, archive)]
            if self._live:
                threads.append(partial(recorder.keep_history, rules, archive, self.stop))
        if self._values_notes:
            threads.append(partial(watch_closes, lambda: self.settings, self.published, self.stop))
        if self._outlet:
            threads.append(partial(self._outlet.send_notes, self.published, self.stop))
            threads.append(partial(self._outlet.run, self.stop))
            threads.append(partial(self._outlet.chains.run, self._chains, self.stop))
            threads += [partial(self._work, stage) for stage in self._outlet.stages(self.published)]
        _log.info("started", url=self.url, redis=self.store.address, roles=list(self._roles))
        asyncio.run(self._serve(threads, reloading))

    def producer(self, patience: float = math.inf) -> Producer:
        return Producer(self.store, self.settings, self.stop, patience)

    def obstacles(self) -> list[str]:
        """A publisher answers for the whole pipeline, and other roles for themselves."""
        needed = [w for w in self.workers if w.role != VALUER]  # its notes tell of it themselves
        found = [*self._failed, *(f"the {w.role} has died" for w in needed if not w.running)]
        if "publisher" not in self._roles:
            self.store.underlyings()
            starting = (w.role for w in needed if w.running and not self._has_joined(w))
            return found + [f"the {role} is starting" for role in starting]
        found += self.published.obstacles(self.settings.stale_seconds)
        if self._outlet and not self._outlet.connected:
            found.append("the MQTT broker for surfaces is away")
        waited_for = len(self._feeds) - sum(
            s["state"] == "idle" for s in source_states(self.store).values()
        )
        if waited_for > 0 and not found and not self.published.summaries():
            found.append("the sources have given no surface yet")
        return found

    def _has_joined(self, worker: Worker) -> bool:
        start = worker_prefix(worker.pid)
        return any(name.startswith(start) for name in self.store.workers(worker.role))

    async def _serve(self, threads: list[Callable[[], None]], reloading: Reloading | None) -> None:
        hub = Hub(self.published, self._chains, self.settings.http, self.obstacles)
        parts = self.published, self.producer(_HTTP_PATIENCE), hub, self._chains
        app = create_app(self.settings, *parts, self.obstacles, lambda: self.settings.notes)
        server = Server(app)
        if self._listener:
            threads.append(partial(hub.follow, self.stop))
        loop = asyncio.get_running_loop()
        loop.set_default_executor(ThreadPoolExecutor(len(threads) + 2))
        async with asyncio.TaskGroup() as tasks:
            for thread in threads:
                tasks.create_task(asyncio.to_thread(thread))
            if self._listener:
                tasks.create_task(server.serve([self._listener]))
            try:
                await asyncio.to_thread(self._supervise, reloading)
            finally:
                self.stop.set()
                server.finish.set()
                hub.wake()
                self._chains.close()

    def _supervise(self, reloading: Reloading | None) -> None:
        while not self.stop.is_set():
            for worker in self.workers:
                worker.supervise()
            self._chains.tidy()
            if reloading and reloading.asked.is_set():
                reloading.asked.clear()
                self._reload(reloading.load)
            if self._server:
                self._supervise_server(self._server)
            self.stop.wait(_SUPERVISE_SECONDS if all(w.running for w in self.workers) else 0.05)

    def _supervise_server(self, server: EmbeddedServer) -> None:
        if server.running:
            server.mind_disk(self.store)
            return
        _log.error("the embedded server died, and is started again")
        try:
            server.start()
        except InputError as error:
            _log.error(str(error))
            self.stop.wait(2)

    def _reload(self, load: Callable[[], Settings]) -> None:
        """Do all that can fail before anything is touched."""
        try:
            settings, left = self.settings.reloaded(load())
            check_histories(settings)
            check_notes(settings)
        except InputError as error:
            _log.error("the settings are kept as they were", cause=str(error))
            return
        self.settings = settings
        for worker in self.workers:
            worker.reload(settings)
        self._start_parts()
        if left:
            _log.warning("these settings change only with a restart", settings=left)
        _log.info("the settings are reloaded")

    def _start_parts(self) -> None:
        """The workers and receivers that the settings call for."""
        roles = [role for role in STAGES if role in self._roles]
        if "annealer" in roles and any(own.other_models for own in self.settings.calibrations):
            roles.append("modeller")
        if self._values_notes and self.settings.notes:
            roles.append(VALUER)
        for worker in [w for w in self.workers if w.role == VALUER and VALUER not in roles]:
            self.workers = [other for other in self.workers if other is not worker]
            worker.dismiss()
            worker.wait()
        for role in roles:
            if all(worker.role != role for worker in self.workers):
                background = self._live and role in ("annealer", "modeller", VALUER)
                self.workers.append(Worker(role, self.settings, self.store.url, background))
        if "publisher" in self._roles:
            self._receivers.keep(self.settings.receivers)

    def _feed(self, name: str, feed: Run) -> None:
        """A source that fails takes no other with it."""
        try:
            feed(self.producer(), self.stop)
        except Exception as error:
            if not (self.stop.is_set() and isinstance(error, redis.RedisError)):
                unforeseen = not isinstance(error, InputError)
                _log.error("a source failed", source=name, cause=str(error), exc_info=unforeseen)
                self._failed.append(f"the source {name} has failed: {error}")

    def _work(self, stage: Stage) -> None:
        StageRunner(stage, self.store, self.settings.redis.lease_seconds, self.stop).run()
