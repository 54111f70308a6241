import json
import os
import signal

import duckdb
import pandas as pd
import pytest

from tests.support import servers
from tests.support.made_up import chain, records
from tests.support.servers import CORE, until


@pytest.mark.slow
def test_the_past_outlives_a_kill_and_a_disk_that_cannot_be_written(start, tmp_path):
    folder, config = tmp_path / "data", "redis.lease_seconds = 2\nstale_seconds = 600"
    (folder / "history").mkdir(parents=True)
    (blocker := folder / "history" / "v1").touch()
    daemon = start("run", *CORE, "--role", "recorder", "--data-dir", folder, config=config).ready()
    for minute in range(4):
        daemon.post(records(chain(60 * minute, vol=0.2 + minute / 1000)))
        daemon.surface("XYZ", lambda document, n=minute: f"15:0{n}" in document["as_of"])
    until(lambda: daemon.alerts("recorder"))
    daemon.stop(signal.SIGKILL)

    blocker.unlink()
    (old := blocker / "surfaces/underlying=XYZ/day=2020-01-01").mkdir(parents=True)
    os.utime(old, (0, 0))
    daemon = start("run", *CORE, "--role", "recorder", "--data-dir", folder, config=config).ready()
    until(lambda: not daemon.alerts("recorder"))
    past = daemon.get("/v1/surfaces/XYZ?at=2026-03-03T00:01:30+09:00").json()
    assert (past["as_of"], old.exists()) == ("2026-03-02T15:01:00Z", False)
    assert daemon.get("/v1/surfaces/XYZ?at=2026-03-01").status_code == 404
    assert daemon.get("/v1/surfaces/XYZ?at=soon").status_code == 400
    daemon.stop()

    def history(*words):
        return json.loads(
            servers.volfeed("history", "xyz", "--data-dir", folder, "--json", *words).stdout
        )

    assert [row["atm_30d"] for row in history()] == pytest.approx(
        [0.2, 0.201, 0.202, 0.203], abs=3e-4
    )
    assert history("--at", "2026-03-02T15:01:59") == past
    assert len(pd.read_parquet(blocker / "surfaces")) == 4
    query = f"SELECT DISTINCT underlying, type FROM '{blocker}/alerts/**/*.parquet'"
    assert duckdb.sql(query).fetchall() == [("XYZ", "recorder")]


@pytest.mark.slow
def test_a_recorded_demo_replays_to_the_same_parity_alerts(start, tmp_path, monkeypatch):
    monkeypatch.setenv("VOLFEED_RECORDER__QUOTES", "true")
    daemon = start("demo", "--data-dir", tmp_path / "data")
    until(lambda: sum(line["event"] == "alert resolved" for line in daemon.log) >= 2, 120)
    daemon.stop()
    folder = tmp_path / "data/history/v1"
    live = pd.read_parquet(folder / "alerts").query("type == 'parity' and state == 'firing'")
    again = [a for a in servers.replayed(folder / "quotes")["alerts"] if a["type"] == "parity"]
    assert {(a["id"], a["message"]) for a in again} == set(zip(live.id, live.message, strict=True))
    assert len(again) >= 2
