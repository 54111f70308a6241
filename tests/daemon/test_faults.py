"""Faults of real processes and a real server, under a running stream."""

import signal
from datetime import UTC, datetime, timedelta

import pandas as pd
import pytest
import redis

from tests.support import servers
from tests.support.faults import Feeder, advancing, network_to, rising, sabotage
from tests.support.made_up import at, chain, records, shifted
from tests.support.servers import CORE, gone, until

QUICK = "redis.lease_seconds = 3\nredis.max_stream_surfaces = 5000\ndrift.enabled = false\n"
PLAIN = QUICK + "models = []\n"


def told(daemon, stream, field, underlying="XYZ"):
    return [record[field] for record in daemon.stream(stream, underlying, 5000)]


def parity_states(daemon):
    alerts = daemon.stream("alerts", "XYZ", 5000)
    return [alert["state"] for alert in alerts if alert["type"] == "parity"]


def test_killing_each_process_and_then_all_loses_and_repeats_nothing(start, tmp_path):
    arguments = "run", "--data-dir", tmp_path / "data"
    daemon = start(*arguments, config=QUICK).ready()
    daemon.post(records(chain(days=[365])))  # never sent again, so only the checkpoint has it
    with Feeder(daemon) as feeder:
        feeder.broken = True
        (alert,) = until(lambda: daemon.alerts("parity"))
        for role in ("annealer", "filter", "calibrator"):
            victim = daemon.worker(role)
            victim.kill()
            until(lambda victim=victim: gone(victim))
            advancing(daemon)
        before, children = advancing(daemon), daemon.children()
        for process in (daemon.process, *children):
            process.kill()
        until(lambda: all(map(gone, children)))
        feeder.daemon = daemon = start(*arguments, config=QUICK).ready()
        after = advancing(daemon)
        assert daemon.alerts("parity") == [alert]
        assert len(after["expiries"]) == 4
        assert after["models"]["heston"]["params"] == pytest.approx(
            before["models"]["heston"]["params"], rel=0.25
        )
        feeder.broken = False
        until(lambda: not daemon.alerts("parity"))
    feeder.taken, feeder.sent = feeder.taken + 50, feeder.sent + 50
    feeder.all_counted_once()
    assert parity_states(daemon) == ["firing", "resolved"]
    assert rising(told(daemon, "surfaces", "sequence"))


@pytest.mark.slow
def test_redis_restarts_comes_back_empty_and_runs_out_of_memory(start, tmp_path):
    port, durable = servers.free_port(), ("--appendonly", "yes", "--appendfsync", "always")
    url, sequences = f"redis://127.0.0.1:{port}", []
    client = redis.Redis.from_url(url)
    with servers.redis_server(tmp_path, port=port, more=durable):
        daemon = start("run", *CORE, "--redis", url, config=PLAIN + "stale_seconds = 4").ready()
        daemon.post(records(chain(days=[365])))
        feeder = Feeder(daemon).__enter__()
        feeder.broken = True
        (alert,) = until(lambda: daemon.alerts("parity"))
        sequences.append(advancing(daemon)["sequence"])
    try:
        assert "Redis is not available" in daemon.get("/readyz").json()["obstacles"][0]
        with servers.redis_server(tmp_path, port=port, more=durable):
            sequences.append(advancing(daemon)["sequence"])
            assert daemon.alerts("parity") == [alert]
        with servers.redis_server(tmp_path, port=port):  # which reads no log
            document = advancing(daemon)
            assert (len(document["expiries"]), daemon.alerts("parity")) == (4, [alert])
            assert client.get("volfeed:format") == b"1"

            client.config_set("maxmemory", 1)
            assert daemon.post(records(chain())).status_code == 503
            assert "Redis is out of memory" in daemon.get("/readyz").json()["obstacles"]
            until(lambda: told(daemon, "surfaces", "status")[-1] == "stale")
            until(lambda: daemon.alerts("stale"))
            client.config_set("maxmemory", 0)
            sequences += [document["sequence"], advancing(daemon)["sequence"]]
            feeder.__exit__()
            daemon.drained(daemon.metric("quotes_received_total"))
            assert parity_states(daemon) == []  # it was not raised again
    finally:
        feeder.__exit__()
    assert rising(sequences)


@pytest.mark.slow
def test_lost_replies_a_cut_network_and_a_frozen_worker(start, redis_url):
    with network_to(redis_url) as first, network_to(redis_url) as second:
        front = start("run", "--role", "publisher", "--redis", first.url, config=PLAIN)
        options = "run", "--role", "filter,calibrator", "--redis"
        far = start(*options, second.url, config=PLAIN)
        client = redis.Redis.from_url(redis_url)
        with Feeder(front.ready()) as feeder:
            feeder.broken = True
            until(lambda: front.alerts("parity"))
            for network, word in ((first, b"producer:"), (second, b"XADD"), (second, b"latest")):
                lost, network.losing = network.lost, word
                until(lambda network=network, lost=lost: network.lost > lost)
                advancing(front)

            second.cut = True
            until(lambda: "no calibrator is running" in front.get("/readyz").json()["obstacles"])
            second.cut = False
            advancing(front)

            frozen = far.worker("calibrator")
            frozen.suspend()
            try:
                start(*options, redis_url, config=PLAIN)
                lease = until(lambda: holder(client) not in (None, frozen.pid) and holder(client))
                advancing(front)
                heard = len(far.log)
            finally:
                frozen.resume()
            until(lambda: {"the lease is lost", "Redis is away"} & events(far.log[heard:]))
            assert lease != frozen.pid
            advancing(front)
        feeder.all_counted_once()
        assert parity_states(front) == ["firing"]
        assert rising(told(front, "surfaces", "sequence"))
        assert (times := told(front, "surfaces", "as_of")) == sorted(times)


def holder(client):
    lease = client.get("volfeed:{XYZ}:lease:calibrator")
    return lease and int(lease.split(b":")[1])


def events(lines):
    return {line["event"] for line in lines}


@pytest.mark.slow
def test_poison_a_hang_and_nan_affect_only_themselves(start, monkeypatch):
    sabotage(monkeypatch)
    daemon = start("run", *CORE, config=PLAIN + "fit_timeout_seconds = 1").ready()
    client = redis.Redis.from_url(daemon.redis_url)
    for name in ("HANG", "NANS"):
        daemon.post(records(chain(underlying=name)))
        daemon.surface(name)
    with Feeder(daemon, ("XYZ", "HANG", "NANS")) as feeder:
        for name, cause in (("HANG", "it took over 1 s"), ("NANS", "failed the gate")):
            document = daemon.surface(name, lambda own: own["status"] == "degraded")
            assert cause in document["skipped"]["surface"]
            assert document["expiries"][0]["atm_vol"] == pytest.approx(0.2, abs=0.002)
        advancing(daemon)

        wild = records(chain(9000, vol=0.9, days=[400]).assign(source="poison"))
        assert daemon.post(wild).status_code == 202
        for stream in ("surfaces", "alerts"):
            client.xadd(f"volfeed:{{XYZ}}:{stream}", {"json": "[not ours"})
        until(lambda: daemon.metric("quotes_rejected_total", reason="internal_error") == 50)
        document = advancing(daemon)
        assert (len(document["expiries"]), document["as_of"] < "2026-03-02T17") == (3, True)
    feeder.taken, feeder.sent = feeder.taken + 350, feeder.sent + 350
    feeder.all_counted_once()
    assert not daemon.logged("a worker died")


def test_poison_among_waiting_entries_costs_its_neighbours_nothing(start, monkeypatch):
    sabotage(monkeypatch)
    daemon = start("run", *CORE, config="models = []").ready()
    daemon.post(records(chain()))
    daemon.drained(150)
    client, calibrator = redis.Redis.from_url(daemon.redis_url), daemon.worker("calibrator")
    calibrator.suspend()
    for day, size in ((200, 1), (250, 1), (300, 666), (350, 1)):
        daemon.post(records(chain(0.1, days=[day]).assign(bid_size=size)))
    until(lambda: client.xlen("volfeed:{XYZ}:clean") == 5)
    calibrator.resume()
    daemon.drained(350)
    assert daemon.metric("quotes_rejected_total", reason="internal_error") == 50
    assert daemon.metric("quotes_accepted_total") == 300
    assert daemon.metric("quotes_rejected_total", reason="malformed") == 0
    assert [quote["bid_size"] for quote in daemon.stream("dead_letters", "XYZ", 9)] == [666] * 50
    days = [round(own["years"] * 365) for own in daemon.surface("XYZ")["expiries"]]
    assert days == [30, 91, 182, 200, 250, 350]


@pytest.mark.slow
def test_an_entry_that_kills_the_worker_is_set_aside(start, monkeypatch):
    sabotage(monkeypatch)
    daemon = start("run", *CORE, config=PLAIN).ready()
    daemon.post(records(chain()))
    daemon.drained(150)
    # As if it had died twice already, which spares the test those restarts.
    redis.Redis.from_url(daemon.redis_url).hset("volfeed:{XYZ}:state", "attempts:take", 2)
    daemon.post(records(chain(1, days=[400]).assign(source="fatal")))
    until(lambda: daemon.metric("quotes_rejected_total", reason="internal_error") == 50, 120)
    daemon.post(records(chain(2, days=[30])))
    assert len(daemon.surface("XYZ", lambda own: "15:00:02" in own["as_of"])["expiries"]) == 3
    assert len(daemon.logged("a worker died")) == 2


@pytest.mark.slow
def test_wrong_clocks_a_weekend_and_a_reload(start, tmp_path):
    settings = PLAIN + "stale_seconds = 2\n"
    daemon = start("run", *CORE, config=settings).ready()
    wrong_clocks(daemon)
    a_weekend_on_which_the_clocks_change(daemon)
    a_reload(daemon, tmp_path / "config0.toml", settings)


def wrong_clocks(daemon):
    now = datetime.now(UTC)

    def post(quotes, source, seconds):
        expiries = quotes.expiry - at() + now.replace(microsecond=0)
        moment = datetime.now(UTC) + timedelta(seconds=seconds)
        daemon.post(records(quotes.assign(expiry=expiries, time=moment, source=source)))

    def alerts():
        post(shifted(chain(), 1.0), "right", 0)
        post(chain(days=[30]), "fast", 50)
        post(chain(vol=0.5), "tomorrow", 86_400)
        post(chain(vol=0.5), "yesterday", -86_400)
        return daemon.alerts("parity")

    assert [alert["strike"] for alert in until(alerts)] == [100]
    document = daemon.surface("XYZ")
    assert datetime.fromisoformat(document["as_of"]) < datetime.now(UTC) + timedelta(seconds=2)
    assert [round(own["atm_vol"], 2) for own in document["expiries"]] == [0.2] * 3
    assert daemon.metric("quotes_rejected_total", reason="ahead_of_clock") >= 150


def a_weekend_on_which_the_clocks_change(daemon):
    """New York closes at 21:15 UTC on this Friday, and opens at 13:30 UTC on Monday."""

    def post(local, days, **terms):
        moment, parts = pd.Timestamp(local, tz="America/New_York"), []
        for day in days:
            fixing = pd.Timestamp(f"{day} 16:00", tz="America/New_York")
            own = chain(days=[(fixing - moment) / pd.Timedelta(days=1)], **terms)
            parts.append(own.assign(expiry=day, time=local, underlying="SPXW"))
        daemon.post(records(pd.concat(parts)))
        as_of = moment.tz_convert("UTC").strftime("%Y-%m-%dT%H:%M:%SZ")
        return daemon.surface("SPX", lambda own: own["as_of"] == as_of)

    def silences():
        return [alert for alert in daemon.alerts("stale") if alert["underlying"] == "SPX"]

    near = {"strikes": [99, 99.5, 100, 100.5, 101], "half": 0.002}
    post("2026-03-06 15:00:00", ["2026-03-06"], **near)
    assert len(post("2026-03-06 15:00:01", ["2026-04-06", "2026-05-06"])["expiries"]) == 3
    until(silences)  # in trading hours
    closing = post("2026-03-06 16:14:59", ["2026-04-06", "2026-05-06"])
    assert [own["expiry"] for own in closing["expiries"]] == [
        "2026-04-06T20:00:00Z",
        "2026-05-06T20:00:00Z",
    ]
    until(lambda: daemon.stream("surfaces", "SPX", 1)[0]["status"] == "stale")
    assert silences() == []

    opening = post("2026-03-09 09:30:05", ["2026-04-06", "2026-06-05"], spot=93.0, vol=0.3)
    assert opening["as_of"] == "2026-03-09T13:30:05Z"
    assert [own["expiry"][5:10] for own in opening["expiries"]] == ["04-06", "06-05"]
    for own in opening["expiries"]:
        assert (own["atm_vol"], own["forward"]) == pytest.approx((0.3, 93.4), rel=0.01)
        assert own["quality"]["inside"] == 1
    assert {alert["type"] for alert in daemon.stream("alerts", "SPX", 100)} == {"stale"}


def a_reload(daemon, path, settings):
    def reload(text, event):
        count = len(daemon.logged(event))
        path.write_text(text)
        daemon.process.send_signal(signal.SIGHUP)
        return until(lambda: daemon.logged(event)[count:])[0]

    def too_wide():
        book = daemon.get("/v1/books/ABC?rejected=true").json()
        return [quote["strike"] for quote in book if quote["rejected"] == "too_wide"]

    wide = chain(underlying="ABC", days=[91], strikes=[101], half=0.4)[:1]
    daemon.post(records(pd.concat([chain(underlying="ABC"), wide])))
    assert (daemon.surface("ABC")["models"], too_wide()) == ({}, [])
    with servers.webhook() as hook:
        changed = settings.replace("[]", '["heston"]') + "filter.max_spread = 0.5\n"
        changed += f'max_underlyings = 9\n[[receivers]]\ntype = "webhook"\nurl = "{hook.url}"\n'
        left = reload(changed, "these settings change only with a restart")
        assert left["settings"] == ["max_underlyings"]
        daemon.surface("ABC", lambda own: "heston" in own["models"])
        assert until(too_wide) == [101]
        until(lambda: hook.bodies)

    refusal = reload(settings + "filter.max_sprad = 1", "the settings are kept as they were")
    assert "did you mean max_spread" in refusal["cause"]
    daemon.post(records(wide.assign(strike=102.0, time=at(1))))
    until(lambda: too_wide() == [101, 102])
    assert not daemon.logged("a worker died")
