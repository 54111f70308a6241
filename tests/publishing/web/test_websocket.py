import json
import socket

import numpy as np
import pandas as pd
import pytest
from websockets.exceptions import ConnectionClosed
from websockets.sync.client import connect

from tests.support.faults import rising
from tests.support.made_up import at, chain, records, shifted
from tests.support.servers import CORE

PLAIN = "models = []\ndrift.enabled = false\nstale_seconds = 600\n"


def stream(daemon, query="", **options):
    return connect(f"ws{daemon.url[4:]}/v1/stream?{query}", proxy=None, max_size=None, **options)


def messages(link):
    while True:
        yield json.loads(link.recv(60))


@pytest.mark.slow
def test_a_slow_reader_gets_the_newest_surface_and_every_alert(start):
    daemon = start("run", *CORE, config=PLAIN + "http.max_streams = 2").ready()
    days = np.arange(10, 400, 10)
    daemon.post(records(chain(days=days)) + records(chain(underlying="ABC")))
    daemon.drained(2100)
    narrow = socket.socket()
    narrow.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
    narrow.connect(("127.0.0.1", int(daemon.url.rpartition(":")[2])))
    with stream(daemon, "underlying=xyz", sock=narrow, max_queue=1, ping_interval=None) as slow:
        first = next(messages(slow))
        assert (first["type"], first["data"]["underlying"]) == ("surface", "XYZ")
        with (
            stream(daemon, "underlying=a{b}") as wrong,
            pytest.raises(ConnectionClosed, match="name"),
        ):
            wrong.recv(60)
        with stream(daemon, "only=alert") as other:
            status = next(messages(other))["data"]
            assert [own["underlying"] for own in status["surfaces"]] == ["ABC", "XYZ"]
            with stream(daemon) as third, pytest.raises(ConnectionClosed, match="2 streams"):
                third.recv(60)
        for step in range(1, 61):
            quotes = chain(3 * step, days=[90])
            daemon.post(records(shifted(quotes, 1.0, days=90) if step % 6 < 3 else quotes))
            daemon.surface("XYZ", lambda own, step=step: pd.Timestamp(own["as_of"]) == at(3 * step))
        last, published = daemon.surface("XYZ")["sequence"], daemon.stream("alerts", "XYZ", 100)
        sequences, alerts = [], []
        for message in messages(slow):
            if message["type"] == "surface":
                sequences.append(message["data"]["sequence"])
            alerts += [message["data"]] * (message["type"] == "alert")
            if sequences[-1:] == [last] and len(alerts) >= len(published):
                break
    assert (len(published) >= 18, alerts) == (True, published)
    assert rising(sequences)
    assert len(sequences) < 20
