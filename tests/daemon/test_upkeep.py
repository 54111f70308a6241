"""Mistakes, lost keys and dead hosts leave nothing wrong for good."""

import json
import signal
import socket
from contextlib import ExitStack

import pandas as pd
import pytest
import redis

import volfeed
from tests.support import servers
from tests.support.faults import Feeder, advancing
from tests.support.made_up import at, chain, records, shifted
from tests.support.servers import CORE, free_port, until

ROUTES = "/v1/surfaces", "/v1/surfaces/XYZ", "/v1/alerts", "/metrics", "/readyz"


@pytest.mark.slow
def test_typing_errors_and_many_sources(start):
    daemon = start("run", *CORE, config="stale_seconds = 600\nannealing.enabled = false").ready()
    a_wrong_year_founds_no_expiry(daemon)
    silent_sources_give_up_their_places(daemon)
    an_underlying_is_forgotten(daemon)
    assert "error" not in {line["level"] for line in daemon.log}


def a_wrong_year_founds_no_expiry(daemon):
    typo = chain(days=[30], strikes=[100])[:1].assign(expiry=at(days=395))
    daemon.post(records(pd.concat([chain(), typo])))
    document = daemon.surface("XYZ")
    assert (document["status"], [*document["skipped"].values()]) == (
        "live",
        ["it has a lone quote"],
    )
    surface = volfeed.from_document(document)
    assert surface.implied_vol(surface.forward(1.0), 1.0) == pytest.approx(0.2, abs=0.01)


def silent_sources_give_up_their_places(daemon):
    quotes = chain(underlying="MANY", days=[30], strikes=[95, 100, 105])

    def post(seconds, *names):
        return daemon.post(
            records(pd.concat(quotes.assign(time=at(seconds), source=n) for n in names))
        )

    assert post(0, *(f"s{n}" for n in range(64))).json()["refused"] == []
    reply = post(1, "one more")
    assert (reply.status_code, reply.json()["refused"][0]["source"]) == (422, "one more")
    for n in range(1, 71):
        assert post(100 * n, f"later{n}").json()["refused"] == []
    daemon.drained(151 + 6 * (64 + 1 + 70))
    assert daemon.metric("quotes_rejected_total", reason="over_limit") == 6
    assert len({quote["source"] for quote in daemon.get("/v1/books/MANY").json()}) == 64


def an_underlying_is_forgotten(daemon):
    client = redis.Redis.from_url(daemon.redis_url)
    for seconds in (0, 3):
        daemon.post(records(shifted(chain(seconds, underlying="SPXX"), 1.0)))
    (alert,) = until(lambda: daemon.alerts("parity"))
    with volfeed.Client(daemon.url) as reader, reader.alerts("SPXX") as alerts:
        assert servers.as_fired(next(alerts)) == alert
        assert servers.volfeed("forget", "spxx").stdout == "SPXX is forgotten\n"
        assert next(alerts)["state"] == "resolved"
    assert [route for route in ROUTES if "SPXX" in daemon.get(route).text] == []
    assert client.keys("*SPXX*") == []
    daemon.post(records(chain(5, underlying="SPXX", days=[60])))
    assert len(daemon.surface("SPXX")["expiries"]) == 1
    assert daemon.logged("Redis is away") == daemon.logged("the lease is lost") == []


@pytest.mark.slow
def test_probes_are_answered_among_idle_connections_which_time_out(start):
    daemon = start("run", *CORE).ready()
    address = "127.0.0.1", int(daemon.url.rpartition(":")[2])
    with ExitStack() as held:
        idle = [held.enter_context(socket.create_connection(address, 30)) for _ in range(900)]
        assert [daemon.get(probe).status_code for probe in ("/healthz", "/readyz")] == [200, 200]
        idle[-1].sendall(b"GET / HT")
        assert idle[0].recv(1) == idle[-2].recv(1) == idle[-1].recv(1) == b""


@pytest.mark.slow
def test_one_that_never_gave_a_surface_goes_by_itself(start, tmp_path):
    settings = "stale_seconds = 1\nunderlyings.THIN = {}"
    daemon = start("run", *CORE, "--data-dir", tmp_path, config=settings).ready()
    for name in ("SPXX", "THIN"):
        daemon.post(records(chain(underlying=name)[:1]))
    daemon.post(records(chain()))
    until(lambda: "SPXX" in daemon.get("/v1/alerts").text)
    until(lambda: "SPXX" not in daemon.get("/metrics").text)
    assert redis.Redis.from_url(daemon.redis_url).keys("*SPXX*") == []
    assert {alert["underlying"] for alert in daemon.alerts("stale")} == {"THIN", "XYZ"}
    daemon.stop()

    assert servers.volfeed("forget", "XYZ", "--data-dir", tmp_path).returncode == 0
    again = servers.volfeed("forget", "XYZ", "--data-dir", tmp_path)
    assert (again.returncode, again.stderr) == (
        2,
        "volfeed: XYZ is not among the underlyings: THIN\n",
    )


@pytest.mark.slow
def test_each_key_in_turn_is_deleted_and_rebuilt(start, tmp_path):
    with servers.redis_server(tmp_path, more=("--maxmemory-policy", "allkeys-lru")) as url:
        daemon = start("run", "--redis", url, config="drift.enabled = false").ready()
        assert (
            "allkeys-lru"
            in until(lambda: [own for own in daemon.log if "evict" in own["event"]])[0]["cause"]
        )
        client = redis.Redis.from_url(url)
        daemon.post(records(chain(days=[365])))
        with Feeder(daemon) as feeder:
            feeder.broken = True
            (alert,) = until(lambda: daemon.alerts("parity"))
            until(lambda: client.exists("volfeed:{XYZ}:checkpoint"))
            for key in sorted(client.keys()):
                client.delete(key)
                assert [r for r in ROUTES if daemon.get(r).status_code == 500] == [], key
                assert len(advancing(daemon)["expiries"]) == 4, key
                until(lambda: daemon.alerts("parity") == [alert])
        assert daemon.metric("faults_total", kind="internal") == 0
        for name in ("state", "latest", "checkpoint", "book"):  # with no quote to prompt it
            until(lambda name=name: client.delete(f"volfeed:{{XYZ}}:{name}"))
            until(lambda: daemon.get("/v1/surfaces").json())
            until(lambda: daemon.get("/v1/books/XYZ").status_code == 200)
            assert len(daemon.surface("XYZ")["expiries"]) == 4
        until(lambda: client.exists("volfeed:{XYZ}:checkpoint", "volfeed:format") == 2)


@pytest.mark.slow
def test_hestons_gauges_go_with_it(start, tmp_path):
    daemon = start("run", *CORE, config="").ready()

    def of_heston():
        gauges = ("volfeed_fit_error", "volfeed_model_parameter", "volfeed_drift_score")
        found = (own for own in daemon.samples() if own.name in gauges)
        return [s for s in found if {"heston", "parameter_wander"} & {*s.labels.values()}]

    daemon.post(records(chain()))
    assert len(until(of_heston)) == 7
    (tmp_path / "config0.toml").write_text("models = []")
    daemon.process.send_signal(signal.SIGHUP)
    until(lambda: not of_heston())


@pytest.mark.slow
def test_a_dead_hosts_source_is_down_until_it_is_back_or_no_longer_configured(start, redis_url):
    def host(*names):
        address = f"mqtt://127.0.0.1:{free_port()}"
        config = "".join(
            f'[[sources]]\ntype = "mqtt"\nname = "{n}"\nurl = "{address}"\n' for n in names
        )
        return start("run", "--role", "adapters", "--redis", redis_url, config=config)

    def stored():
        return {n.decode(): json.loads(own) for n, own in client.hgetall("volfeed:sources").items()}

    def gone():
        told = (own.split() for own in front.get("/readyz").json()["obstacles"])
        return [words[2] for words in told if words[-1] == "gone"]

    client = redis.Redis.from_url(redis_url)
    front = start("run", "--role", "publisher", "--redis", redis_url)
    first, second = host("a", "b", "d"), host("c")
    until(lambda: [own["beside"] for own in map(stored().get, "abd") if own] == [["c"]] * 3)
    first.stop(signal.SIGKILL)
    until(lambda: gone() == ["a", "b", "d"])
    for name in "ab":  # as if a day had passed
        client.hset(
            "volfeed:sources",
            name,
            json.dumps(stored()[name] | {"at": stored()[name]["at"] - 86_400}),
        )
    second.stop()
    host("c")
    until(lambda: "c" in stored())
    assert gone() == ["a", "b", "d"]
    assert front.metric("source_state", source="a", state="down") == 1
    assert servers.volfeed("forget", "d", "--redis", redis_url).returncode == 0
    assert gone() == ["a", "b"]
    host("a")
    until(lambda: sorted(stored()) == ["a", "c"] and not gone())
