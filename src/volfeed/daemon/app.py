"""The daemon: its server, workers, sources, receivers and routes, started and stopped in order."""

import asyncio
import math
import socket
import threading
from collections.abc import Callable, Collection, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Self

import httpx
import redis
import structlog
import uvicorn

from volfeed.config.alerts import Receiver
from volfeed.config.settings import HttpSettings, Settings
from volfeed.daemon.board import STAGES, Board
from volfeed.daemon.embedded import EmbeddedServer
from volfeed.daemon.inlet import Inlet
from volfeed.daemon.mqtt_out import MqttOutlet
from volfeed.daemon.past import archive_of, data_dir_of
from volfeed.daemon.processes import Worker
from volfeed.daemon.routes import create_app
from volfeed.daemon.sources import Run, check_histories, open_source
from volfeed.daemon.stage import Stage, StageRunner
from volfeed.daemon.stages import delivery, recorder
from volfeed.daemon.store import Store
from volfeed.errors import InputError

ROLES = ("adapters", *STAGES, "publisher", "recorder")

_HTTP_PATIENCE = 2.0  # seconds that a posted quote waits for Redis

_log = structlog.get_logger()


class Daemon:
    """Entering it does all that can fail at the start. Then `serve` runs until `stop` is set."""

    def __init__(
        self, settings: Settings, stop: threading.Event, roles: Collection[str] = ROLES
    ) -> None:
        self.settings, self.stop, self._roles = settings, stop, roles
        self.workers: list[Worker] = []
        self.url: str | None = None  # of the HTTP routes
        self._resources = ExitStack()
        self._server: EmbeddedServer | None = None
        self._listener: socket.socket | None = None
        self._feeds: list[tuple[str, Run]] = []
        self._outlet: MqttOutlet | None = None
        self._failed: list[str] = []

    def __enter__(self) -> Self:
        with ExitStack() as resources:
            settings = self.settings
            check_histories(settings)
            for source in settings.sources if "adapters" in self._roles else ():
                self._feeds.append((source.name, open_source(source, settings, resources)))
            if "publisher" in self._roles and settings.mqtt_out:
                self._outlet = MqttOutlet(settings.mqtt_out)
            if "publisher" in self._roles or "port" in settings.http.model_fields_set:
                self._listener = resources.enter_context(_listen(settings.http))
                host, port = self._listener.getsockname()[:2]
                self.url = f"http://{f'[{host}]' if ':' in host else host}:{port}"
            if settings.redis.url:
                url = settings.redis.url.get_secret_value()
            else:
                data_dir = data_dir_of(settings)
                self._server = resources.enter_context(EmbeddedServer(data_dir))
                url = self._server.url
            self.store = Store(url, settings.redis.prefix)
            resources.callback(self.store.client.close)
            self.store.check()
            self.board = Board(self.store, settings.stale_seconds)
            self._resources = resources.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self.stop.set()
        for worker in self.workers:
            worker.dismiss()
        for worker in self.workers:
            worker.wait()
        self._resources.close()
        if self.workers:
            _log.info("stopped")

    def serve(self, jobs: Sequence[Callable[[], None]] = ()) -> None:
        """`jobs` run beside the rest, each on a thread, and must end once `stop` is set."""
        for role in (role for role in STAGES if role in self._roles):
            self.workers.append(Worker(role, self.settings, self.store.url))
        if "annealer" in self._roles and any(own.side_models for own in self.settings.calibrations):
            self.workers.append(Worker("modeller", self.settings, self.store.url))
        threads = [partial(self._feed, *feed) for feed in self._feeds] + [*jobs]
        if "publisher" in self._roles:
            threads += [partial(self._deliver, receiver) for receiver in self.settings.receivers]
        if "recorder" in self._roles and self.settings.recorder.enabled:
            stages = recorder.stages(self.settings.recorder, archive_of(self.settings))
            threads += [partial(self._work, stage) for stage in stages]
        if self._outlet:
            threads.append(partial(self._outlet.run, self.stop))
            threads += [partial(self._work, stage) for stage in self._outlet.stages(self.board)]
        _log.info("started", url=self.url, redis=self.store.address, roles=list(self._roles))
        asyncio.run(self._serve(threads))

    def inlet(self, patience: float = math.inf) -> Inlet:
        return Inlet(self.store, self.settings, self.stop, patience)

    def obstacles(self) -> list[str]:
        found = [*self._failed, *self.board.obstacles()]
        found += [f"the {w.role} has died" for w in self.workers if not w.running]
        if self._outlet and not self._outlet.connected:
            found.append("the MQTT broker for surfaces is away")
        waited_for = len(self._feeds) - sum(
            s["state"] == "idle" for s in self.board.sources().values()
        )
        if waited_for > 0 and not found and not self.board.summaries():
            found.append("the sources have given no surface yet")
        return found

    async def _serve(self, threads: list[Callable[[], None]]) -> None:
        loop = asyncio.get_running_loop()
        loop.set_default_executor(ThreadPoolExecutor(len(threads) + 2))
        async with asyncio.TaskGroup() as tasks:
            for thread in threads:
                tasks.create_task(asyncio.to_thread(thread))
            server = self._http_server()
            if self._listener:
                tasks.create_task(server.serve([self._listener]))
            try:
                while not self.stop.is_set():
                    await self._supervise()
                    await asyncio.sleep(0.05)
            finally:
                self.stop.set()
                server.should_exit = True

    async def _supervise(self) -> None:
        for worker in self.workers:
            worker.supervise()
        if self._server and self._server.running:
            await asyncio.to_thread(self._server.mind_disk)
        if self._server and not self._server.running:
            _log.error("the embedded server died, and is started again")
            try:
                await asyncio.to_thread(self._server.start)
            except InputError as error:
                _log.error(str(error))
                await asyncio.sleep(2)

    def _http_server(self) -> uvicorn.Server:
        app = create_app(self.settings, self.board, self.inlet(_HTTP_PATIENCE), self.obstacles)
        return _Server(
            uvicorn.Config(
                app, log_config=None, access_log=False, lifespan="off", timeout_graceful_shutdown=3
            )
        )

    def _feed(self, name: str, feed: Run) -> None:
        """A source that fails takes no other with it."""
        try:
            feed(self.inlet(), self.stop)
        except Exception as error:
            if not (self.stop.is_set() and isinstance(error, redis.RedisError)):
                unforeseen = not isinstance(error, InputError)
                _log.error("a source failed", source=name, cause=str(error), exc_info=unforeseen)
                self._failed.append(f"the source {name} has failed: {error}")

    def _deliver(self, receiver: Receiver) -> None:
        with httpx.Client(timeout=5) as client:
            self._work(delivery.stage(receiver, client))

    def _work(self, stage: Stage) -> None:
        StageRunner(stage, self.store, self.settings.redis.lease_seconds, self.stop).run()


class _Server(uvicorn.Server):
    @contextmanager
    def capture_signals(self) -> Iterator[None]:
        """The command handles signals for the whole daemon."""
        yield


def _listen(settings: HttpSettings) -> socket.socket:
    family = socket.AF_INET6 if ":" in settings.host else socket.AF_INET
    try:
        listener = socket.create_server((settings.host, settings.port), family=family)
    except OSError as error:
        cause = str(error.strerror).partition(" (while")[0]
        raise InputError(
            f"cannot listen on {settings.host} port {settings.port}: {cause}; "
            "choose another with --port"
        ) from None
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener
