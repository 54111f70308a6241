"""The daemon's own server: kept on disk, open to this user alone, and never left behind."""

import fcntl
import hashlib
import os
import re
import shutil
import socket
import subprocess
import tempfile
import time
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import BinaryIO, Self
from urllib.parse import quote

import redis
import structlog

from volfeed.config.paths import default_data_dir
from volfeed.errors import InputError
from volfeed.store.append_log import AppendLog
from volfeed.store.connection import Store
from volfeed.store.keys import SharedKey
from volfeed.store.server_choice import choose_server

TEMPORARY_PREFIX = "volfeed-run-"

_MAX_SOCKET_PATH = 100
_START_SECONDS, _STOP_SECONDS = 120.0, 15.0
_DISK_SECONDS, _MEMORY_ONLY_SECONDS = 0.9, 30
_OF_ITS_DATA = re.compile(r"\b(AOF|RDB|append only file|loading DB)\b", re.IGNORECASE)
# The shell becomes the server, and leaves a watcher on our pipe. However the daemon ends, the pipe
# closes and the watcher stops the server; a line on the pipe dismisses it.
_WATCHED = 'exec 3<&0; (read -r _ <&3 || kill $$) & exec "$@" 3<&- </dev/null'

_log = structlog.get_logger()


def socket_path(data_dir: Path) -> Path:
    """In the server's folder, unless that path is too long for a socket."""
    path = data_dir.resolve() / "valkey" / "socket"
    if len(bytes(path)) <= _MAX_SOCKET_PATH:
        return path
    name = f"volfeed-{os.getuid()}-{hashlib.sha256(bytes(path)).hexdigest()[:16]}"
    short = Path(tempfile.gettempdir(), name, "socket")
    return short if len(bytes(short)) <= _MAX_SOCKET_PATH else Path("/tmp", name, "socket")


def socket_url(data_dir: Path) -> str:
    return f"unix://{quote(str(socket_path(data_dir)))}"


def is_served(data_dir: Path) -> bool:
    with socket.socket(socket.AF_UNIX) as probe:
        return probe.connect_ex(str(socket_path(data_dir))) == 0


def find_server(data_dir: Path | None) -> str:
    """The URL of a running daemon's server. With no folder given, a demo's will do."""
    scratch = sorted(Path(tempfile.gettempdir()).glob(f"{TEMPORARY_PREFIX}*"))
    place = data_dir or default_data_dir()
    for folder in [data_dir] if data_dir else [place, *scratch]:
        with suppress(OSError):
            if socket_path(folder).stat().st_uid == os.getuid():
                return socket_url(folder)
    raise InputError(f"no daemon is running on {place}: give its --data-dir or --redis")


class EmbeddedServer:
    def __init__(self, data_dir: Path, configured: Path | None = None) -> None:
        self._configured = configured
        self.url = socket_url(data_dir)
        self._data_dir, self._folder = data_dir, data_dir.resolve() / "valkey"
        self._socket = socket_path(data_dir)
        self._probe = Store(self.url, "")
        self._append_log, self._files = AppendLog(self._folder), ExitStack()
        self._disk_due = 0.0
        self._process: subprocess.Popen[bytes] | None = None

    def __enter__(self) -> Self:
        try:
            self._prepare()
            self.program = choose_server(self._configured, self._folder)
            self.start()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        was_running = self.running
        self._halt()
        if was_running:
            self._append_log.note_sizes()
        self._probe.close()
        self._files.close()

    @property
    def running(self) -> bool:
        return self._process is not None and self._process.poll() is None

    def start(self) -> None:
        """Start the server, or start it again, and wait until it has loaded its data."""
        self._halt()
        log = self._folder / "log"
        try:
            self._append_log.check()
            if self._launch(log) or (self._append_log.mend() and self._launch(log)):
                return
            said = "".join(log.read_text(errors="replace").strip().splitlines()[-1:])
        except OSError as error:
            raise InputError(f"cannot keep data in {self._data_dir}: {error.strerror}") from None
        if _OF_ITS_DATA.search(log.read_text(errors="replace")):
            raise self._append_log.refusal(f"it says {said.partition(' # ')[2]!r} (see {log})")
        raise InputError(f"the embedded server did not start: {said} (see {log})")

    def mind_disk(self, store: Store) -> None:
        """On a full disk the server would refuse all writes. The feed matters more than its log."""
        if time.monotonic() < self._disk_due:
            return
        self._disk_due = time.monotonic() + _DISK_SECONDS
        with suppress(redis.RedisError, OSError):
            client, state = self._probe.client, self._probe.client.info("persistence")
            failed = {state["aof_last_write_status"], state["aof_last_bgrewrite_status"]} != {"ok"}
            if state["aof_enabled"] and failed and not state["aof_rewrite_in_progress"]:
                _log.error("the disk is full: the embedded server keeps its data in memory only")
                client.config_set("appendonly", "no")
            elif not state["aof_enabled"] and self._has_room():
                _log.info("the embedded server keeps its data on disk again")
                client.config_set("appendonly", "yes")
                client.delete(store.key(SharedKey.MEMORY_ONLY))
            elif not state["aof_enabled"]:
                client.set(store.key(SharedKey.MEMORY_ONLY), 1, ex=_MEMORY_ONLY_SECONDS)

    def _has_room(self) -> bool:
        disk = shutil.disk_usage(self._folder)
        held = self._probe.client.info("memory")["used_memory"]
        return bool(disk.free > max(min(2**30, disk.total // 4), 2 * held))

    def _launch(self, log: Path) -> bool:
        options = {
            "port": "0",
            "unixsocket": str(self._socket),
            "unixsocketperm": "600",
            "dir": str(self._folder),
            "appendonly": "yes",
            "appendfsync": "everysec",
            "aof-load-truncated": "no",  # it would cut the file, and keep no copy
            "auto-aof-rewrite-min-size": "256mb",
            "rdbcompression": "no",
            "save": "",
            "loglevel": "warning",
        }
        words = [word for name, value in options.items() for word in (f"--{name}", value)]
        with log.open("wb") as output:
            self._process = subprocess.Popen(
                ["/bin/sh", "-c", _WATCHED, "sh", self.program, *words],
                stdin=subprocess.PIPE,
                stdout=output,
                stderr=output,
                pass_fds=[self._server_lock.fileno()],
                # So that Ctrl-C leaves it up until the workers have saved. In a session of its own
                # Linux would schedule it apart, and it would take turns with the idle-time valuer.
                process_group=0,
                umask=0o077,
            )
        deadline = time.monotonic() + _START_SECONDS
        while self.running and time.monotonic() < deadline:
            with suppress(redis.RedisError):
                self._probe.client.dbsize()
                return True
            time.sleep(0.01)
        self._halt()
        return False

    def _prepare(self) -> None:
        try:
            self._data_dir.mkdir(0o700, parents=True, exist_ok=True)
            for folder in (self._folder, self._socket.parent):
                folder.mkdir(0o700, exist_ok=True)
                if folder.lstat().st_uid != os.getuid():
                    raise InputError(f"{folder} belongs to another user")
                folder.chmod(0o700)
            daemon_lock = self._files.enter_context((self._folder / "daemon.lock").open("wb"))
            self._server_lock = self._files.enter_context((self._folder / "server.lock").open("wb"))
        except OSError as error:
            raise InputError(f"cannot keep data in {self._data_dir}: {error.strerror}") from None
        if not _locked(daemon_lock):
            raise InputError(
                f"another volfeed is using {self._data_dir}: choose another --data-dir"
            )
        if self._socket.parent != self._folder:
            self._files.callback(self._remove_socket_folder)
        # The server inherits this lock, so it is held until a killed daemon's server has gone.
        deadline = time.monotonic() + _STOP_SECONDS
        while not _locked(self._server_lock):
            if time.monotonic() > deadline:
                raise InputError(f"an earlier server on {self._data_dir} will not stop")
            with suppress(redis.RedisError):
                self._probe.client.shutdown()
            time.sleep(0.05)

    def _remove_socket_folder(self) -> None:
        with suppress(OSError):
            self._socket.parent.rmdir()

    def _halt(self) -> None:
        if self._process is None:
            return
        self._process.terminate()
        try:
            self._process.communicate(b"\n", _STOP_SECONDS)
        except subprocess.TimeoutExpired:
            self._process.kill()
            self._process.wait()
        self._process = None


def _locked(file: BinaryIO) -> bool:
    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True
