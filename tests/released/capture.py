"""Keep what this release stores, from made-up quotes: `python -m tests.released.capture`.

Run it once for each new format. A folder that it has made is never changed.
"""

import json
import shutil
import tempfile
from contextlib import closing
from pathlib import Path

from tests.support.made_up import at, chain, records, shifted, with_rows
from tests.support.servers import Daemon, until
from volfeed.store.connection import Store
from volfeed.store.embedded import EmbeddedServer
from volfeed.store.keys import FORMAT

SETTINGS = 'models = ["heston", "sabr"]\nstale_seconds = 1e9\nrecorder.quotes = true\n'
SPREAD = {"kind": "structure", "code": "PUT_SPD", "strikes": [90, 100], "bid": 2.5, "ask": 3.5}


def quotes(seconds, broken=True):
    clean = with_rows(chain(seconds, days=(91, 182)), {"kind": "spot", "last": 100.0})
    return records(shifted(clean, 1.0) if broken else clean)


def run(folder):
    """Leave an open alert, a structure, a rejected quote and two models. Return what was served."""
    (folder / "settings.toml").write_text(SETTINGS)
    daemon = Daemon(["run", folder / "settings.toml", "--data-dir", folder], folder / "log").ready()
    terms = {"underlying": "XYZ", "time": at().isoformat(), "expiries": [at(days=182).isoformat()]}
    daemon.post([SPREAD | terms])
    for seconds in (0, 3, 60):
        daemon.post(quotes(seconds))
        daemon.surface("XYZ", lambda own, s=seconds: f"{at(s):%H:%M:%S}" in own["as_of"])
    daemon.surface("XYZ", lambda own: len(own["models"]) == 2)
    served = {
        "alerts": until(lambda: daemon.alerts("parity")),
        "book": daemon.get("/v1/books/XYZ").json(),
        "received": daemon.metric("quotes_received_total"),
        "surface": daemon.surface("XYZ"),
    }
    assert daemon.stop() == 0
    return served


def compact(folder):
    """The log of commands names this host."""
    with EmbeddedServer(folder) as server, closing(Store(server.url, "")) as store:
        store.client.config_set("rdbcompression", "yes")
        store.client.bgrewriteaof()
        until(lambda: not store.client.info("persistence")["aof_rewrite_in_progress"])


if __name__ == "__main__":
    (kept := Path(__file__).with_name(f"format{FORMAT}")).mkdir()
    with tempfile.TemporaryDirectory() as name:
        (kept / "served.json").write_text(json.dumps(run(Path(name))) + "\n")
        compact(Path(name))
        shutil.copy(Path(name, "settings.toml"), kept)
        for part in ("history", "valkey/appendonlydir"):
            shutil.copytree(Path(name, part), kept / part)
