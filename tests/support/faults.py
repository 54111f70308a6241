"""A running stream of quotes, and a network that can be cut."""

import os
import socket
import threading
from contextlib import contextmanager, suppress
from functools import cache
from itertools import count
from pathlib import Path

import httpx

from tests.support.made_up import at, chain, records, shifted


@cache
def _chain(step, broken):
    quotes = chain(vol=0.2 + step / 10_000)
    return records(shifted(quotes, 1.0) if broken else quotes)


class Feeder:
    """Posts each underlying's chain five times a second, and a second of the quotes' clock apart.

    While `broken`, one strike violates parity. Quotes that were `sent` may not all be `taken`.
    """

    def __init__(self, daemon, underlyings=("XYZ",)):
        self.daemon, self.underlyings, self.broken = daemon, underlyings, False
        self.sent = self.taken = 0
        self._stop, self._thread = threading.Event(), threading.Thread(target=self._run)

    def __enter__(self):
        self._thread.start()
        return self

    def __exit__(self, *_):
        self._stop.set()
        self._thread.join()

    def _run(self):
        for second in count():
            stamp, quotes = at(second).isoformat(), _chain(second % 2, self.broken)
            body = [q | {"time": stamp, "underlying": n} for n in self.underlyings for q in quotes]
            self.sent += len(body)
            with suppress(httpx.HTTPError):
                self.taken += len(body) * (self.daemon.post(body).status_code == 202)
            if self._stop.wait(0.2):
                return

    def all_counted_once(self):
        received = self.daemon.metric("quotes_received_total")
        assert self.taken <= received <= self.sent
        self.daemon.drained(received)
        assert self.daemon.metric("quotes_rejected_total", reason="shed") == 0


def advancing(daemon, underlying="XYZ"):
    """Wait for a live surface of later quotes than the present one's."""
    since = daemon.surface(underlying)["as_of"]
    return daemon.surface(underlying, lambda own: own["as_of"] > since and own["status"] == "live")


def rising(sequences):
    return len(sequences) > 1 and sequences == sorted(set(sequences))


@contextmanager
def network_to(url):
    """A relay. While `cut` it swallows all. It loses the reply to a request with `losing`."""
    port = int(url.rpartition(":")[2])

    def relay(source, target, link, outward):
        with suppress(OSError):
            while data := source.recv(2**16):
                if outward and network.losing and network.losing in data:
                    network.losing, link["doomed"] = None, True
                elif link["doomed"] and not outward:
                    network.lost += 1
                    break
                link["dead"] |= network.cut
                if not link["dead"]:
                    target.sendall(data)
        for end in (source, target):
            with suppress(OSError):
                end.shutdown(socket.SHUT_RDWR)
        source.close()

    def serve():
        with suppress(OSError):
            while True:
                near, far = listener.accept()[0], socket.create_connection(("127.0.0.1", port))
                link = {"doomed": False, "dead": False}
                for ends in ((near, far, link, True), (far, near, link, False)):
                    threading.Thread(target=relay, args=ends, daemon=True).start()

    with socket.create_server(("127.0.0.1", 0)) as listener:
        network = threading.Thread(target=serve, daemon=True)
        network.url = f"redis://127.0.0.1:{listener.getsockname()[1]}"
        network.cut, network.losing, network.lost = False, None, 0
        network.start()
        yield network
        listener.shutdown(socket.SHUT_RDWR)


def sabotage(monkeypatch):
    """Calibrators that start from now on have the faults of `sabotage/sitecustomize.py`."""
    monkeypatch.setenv("PYTHONPATH", str(Path(__file__).with_name("sabotage")))


# What a power cut, or a hand, can do to a file.
DAMAGE = {
    "cut": lambda path: os.truncate(path, path.stat().st_size // 2),
    "emptied": lambda path: os.truncate(path, 0),
    "padded": lambda path: os.truncate(path, path.stat().st_size + 70_000),
    "zeroed": lambda path: path.write_bytes(path.read_bytes()[:-30] + bytes(4096)),
    "removed": lambda path: path.unlink(),
}
