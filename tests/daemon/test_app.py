"""The daemon as a user runs it."""

import json
import signal
import stat

import numpy as np
import pandas as pd
import pytest
import redis

import volfeed
from tests.support import made_up, servers
from tests.support.made_up import chain, records, with_rows
from tests.support.programs import program
from tests.support.servers import CORE, gone, until


def test_posted_quotes_become_the_surface_that_the_library_gives(start, short_searches):
    daemon = start("run").ready()
    assert daemon.get("/healthz").status_code == 200
    assert daemon.get("/v1/surfaces").json() == []
    quotes = records(chain())
    crossed = quotes[0] | {"strike": 10, "bid": 2, "ask": 1}
    reply = daemon.post([*quotes, crossed, quotes[0] | {"strike": "abc"}, 7])
    assert reply.status_code == 202
    assert [fault["line"] for fault in reply.json()["faults"]] == [152, 153]

    document = daemon.surface("xyz")
    theirs, ours = volfeed.from_document(document), volfeed.fit(chain()).surface
    assert theirs.implied_vol(made_up.STRIKES, 0.2) == pytest.approx(
        ours.implied_vol(made_up.STRIKES, 0.2), abs=1e-6
    )
    assert (document["schema"], document["status"]) == (1, "live")
    assert set(document["models"]["heston"]["params"]) == {"v0", "kappa", "theta", "xi", "rho"}
    assert [summary["underlying"] for summary in daemon.get("/v1/surfaces").json()] == ["XYZ"]
    daemon.drained(153)
    assert daemon.metric("quotes_rejected_total", reason="crossed") == 1
    assert daemon.metric("quotes_rejected_total", reason="malformed") == 2
    assert daemon.metric("quote_to_publish_seconds_count") == 150
    until(lambda: daemon.metric("annealing_runs_total"))

    lines = servers.volfeed("tail", "rejected", "-n", 5).stdout.splitlines()
    assert {json.loads(line)["rejected"] for line in lines} == {"crossed", "malformed"}
    after_a_burst_the_surface_is_near_the_librarys(daemon)


def after_a_burst_the_surface_is_near_the_librarys(daemon):
    terms = {"days": range(30, 400, 30), "underlying": "ABC"}
    chains = [chain(n / 100, vol=0.2 + n * 1e-4, **terms) for n in range(20)]
    for body in [json.dumps(records(own)) for own in chains]:
        daemon.post(content=body)
    daemon.drained(153 + sum(map(len, chains)))
    theirs = volfeed.from_document(daemon.surface("ABC"))
    ours = volfeed.fit(chains[-1], models=[]).surface
    assert (theirs.as_of, theirs.status) == (ours.as_of, "live")
    assert theirs.price(made_up.STRIKES, 0.5, "call") == pytest.approx(
        ours.price(made_up.STRIKES, 0.5, "call"), abs=0.01
    )  # a quarter of the spread, and a fifth of the burst's move


def test_bad_requests_are_refused_with_their_cause(start):
    daemon = start("run", *CORE, config="max_underlyings = 1\nhttp.max_body_bytes = 100000").ready()
    for options, status, cause in [
        ({"content": b"[{"}, 400, "not JSON"),
        ({"content": b"\xff\xff"}, 400, "not JSON"),
        ({"content": b"[" * 50_000}, 400, "nested"),
        ({"content": b"{}"}, 400, "list"),
        ({"content": b" " * 100_001}, 413, "100000 bytes"),
        ({"content": b'[{"underlying": "a}\\ud800"}]'}, 422, "not a name"),
        ({"content": b"[]", "headers": {"origin": "http://elsewhere.test"}}, 403, "another site"),
    ]:
        reply = daemon.post(**options)
        assert (reply.status_code, cause in reply.text) == (status, True), reply.text
    assert daemon.post(records(chain(days=[30], strikes=[100]))).status_code == 202
    until(lambda: "too few quotes" in daemon.get("/v1/surfaces/XYZ").text)
    assert daemon.post(records(chain(underlying="ABC"))).json()["over_limit"] == ["ABC"]
    daemon.drained(153)


@pytest.mark.slow
def test_a_stop_leaves_no_process_and_a_restart_carries_on(start, tmp_path):
    folder = tmp_path / ("long " * 30)
    arguments, config = ("run", *CORE, "--data-dir", folder), "redis.lease_seconds = 2"
    daemon = start(*arguments, config=config).ready()
    daemon.post(records(chain()))
    assert stat.S_IMODE((folder / "valkey").stat().st_mode) == 0o700
    again = "run", "--role", "publisher", "--data-dir", folder, "--port", 0
    assert "another volfeed" in servers.volfeed(*again).stderr
    for n, number in enumerate((signal.SIGTERM, signal.SIGKILL), 1):
        before, children = daemon.surface("XYZ"), daemon.children()
        assert not [link for child in children for link in child.net_connections("inet")]
        assert daemon.stop(number) == (-number if number == signal.SIGKILL else 0)
        until(lambda children=children: all(map(gone, children)), 15)
        assert number == signal.SIGKILL or "error" not in {line["level"] for line in daemon.log}

        daemon = start(*arguments, config=config).ready()
        assert daemon.surface("XYZ")["as_of"] == before["as_of"]
        daemon.post(records(chain(5 * n, vol=0.2 + n / 100, days=[30])))
        after = daemon.surface("XYZ", lambda own, before=before: own["as_of"] > before["as_of"])
        assert after["sequence"] > before["sequence"]
        vols = [expiry["atm_vol"] for expiry in after["expiries"]]
        assert vols == pytest.approx([0.2 + n / 100, 0.2, 0.2], abs=0.004)
        daemon.drained(150 + 50 * n)
    a_killed_worker_or_server_is_started_again(daemon)


def a_killed_worker_or_server_is_started_again(daemon):
    daemon.worker("calibrator").kill()
    next(child for child in daemon.children() if "valkey" in child.name()).kill()
    until(lambda: daemon.post(records(chain(15, vol=0.25))).status_code == 202)
    daemon.surface("XYZ", lambda document: document["expiries"][0]["atm_vol"] > 0.24)
    daemon.drained(400)


@pytest.mark.slow
def test_roles_run_apart_on_redis_7(start, tmp_path):
    with servers.redis_server(tmp_path, program("redis-server")) as url:
        options = ("run", "--redis", url, "--role")
        small = "redis.max_stream_quotes = 1000"
        front = start(*options, "publisher", config=small)
        for second in range(20):
            assert front.post(records(chain(second, vol=0.2 + second / 1000))).status_code == 202
        assert "no filter is running" in front.get("/readyz").json()["obstacles"]
        assert front.metric("stream_lag_seconds", stage="filter") > 0
        client = redis.Redis.from_url(url)
        assert client.xlen("volfeed:{XYZ}:raw") == 7

        workers = start(*options, "filter,calibrator", config=small)
        document = front.ready().surface("XYZ")
        assert document["expiries"][0]["atm_vol"] == pytest.approx(0.219, abs=5e-4)
        front.drained(3000)
        assert front.metric("quotes_rejected_total", reason="shed") == 13 * 150
        assert front.metric("surfaces_published_total") == 1
        for stream, group in (("raw", b"filter"), ("clean", b"calibrator")):
            (found,) = client.xinfo_groups(f"volfeed:{{XYZ}}:{stream}")
            assert (found["name"], found["pending"]) == (group, 0)
        workers.stop()
    assert front.get("/readyz").status_code == 503
    assert front.post(records(chain())).status_code == 503
    assert "volfeed_redis_up 0" in front.get("/metrics").text


def a_silent_feed_turns_stale_and_recovers(daemon):
    (alert,) = until(lambda: daemon.alerts("stale"))
    assert alert["rule"] == "silent_feed"
    assert daemon.surface("XYZ")["status"] == "stale"
    assert json.loads(servers.volfeed("tail").stdout)["status"] == "stale"
    daemon.post(records(chain(30)))
    until(lambda: alert["id"] in [line["id"] for line in daemon.logged("alert resolved")])
    later = until(lambda: [s for s in daemon.stream("surfaces", "XYZ", 9) if "30Z" in s["as_of"]])
    assert later[0]["status"] == "live"


@pytest.mark.slow
def test_the_demo_publishes_both_markets_and_an_alert_comes_and_goes(start, monkeypatch):
    monkeypatch.setenv("VOLFEED_SOURCES", '[{"type": "simulator", "parity_violation_seconds": 12}]')
    daemon = start("demo").ready()
    for underlying in ("KOSPI200", "SPX"):
        expiries = daemon.surface(underlying)["expiries"]
        assert np.mean([expiry["quality"]["inside"] for expiry in expiries]) > 0.97
    alert = until(lambda: daemon.alerts("parity"))[0]
    until(lambda: alert not in daemon.alerts("parity"), 30)
    children = daemon.children()
    assert daemon.stop(signal.SIGINT) == 0
    until(lambda: all(map(gone, children)), 15)
    assert "error" not in {line["level"] for line in daemon.log}


def test_fits_keep_their_interval_and_silence_is_noticed(start):
    settings = "models = []\nfit_interval_seconds = 1\nstale_seconds = 2"
    daemon = start("run", *CORE, config=settings).ready()
    for second in range(20):
        daemon.post(records(chain(second)))
        daemon.surface("XYZ")
    daemon.surface("XYZ", lambda own: own["as_of"].endswith("19Z"))
    surfaces = [own for own in daemon.stream("surfaces", "XYZ", 100) if own["status"] == "live"]
    times = pd.to_datetime([own["published_at"] for own in surfaces], format="ISO8601")
    assert (times.diff()[1:] >= pd.Timedelta(seconds=1)).all()
    a_silent_feed_turns_stale_and_recovers(daemon)


def test_a_failed_check_is_in_the_metrics_until_it_clears(start, tmp_path):
    daemon = start("run", *CORE, "--data-dir", tmp_path).ready()
    for seconds, spot, status in ((0, 85.0, "degraded"), (5, 100.0, "live")):
        daemon.post(records(with_rows(chain(seconds), {"kind": "spot", "last": spot})))
        daemon.surface("XYZ", lambda own, wanted=status: own["status"] == wanted)
        assert daemon.metric("surface_check_failed", check="carry") == (status == "degraded")
