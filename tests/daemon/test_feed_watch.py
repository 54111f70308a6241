"""Late feeds, closed markets and a clock that steps, on a real daemon."""

import subprocess
import time
from concurrent.futures import ThreadPoolExecutor

import pandas as pd
import pytest
import redis

import volfeed
from tests.support.made_up import chain, current, records, shifted, with_rows
from tests.support.programs import program
from tests.support.servers import CORE, until, valkey_server

QUICK = "models = []\nstale_seconds = 3\nparity.persistence_seconds = 0\n"


def rules_of(daemon, name):
    return sorted(a["rule"] for a in daemon.get("/v1/alerts").json() if a["underlying"] == name)


def feed(daemon, quotes, wanted):
    """Keep posting, until the surface and the open alerts' rules are as wanted."""

    def done():
        daemon.post(records(own := quotes()))
        name = own.underlying[0]
        return wanted(document := daemon.surface(name), rules_of(daemon, name)) and document

    return until(done)


def live(document, rules):
    return (document["status"], rules) == ("live", [])


def late(document, rules):
    return (document["status"], rules) == ("stale", ["late_feed"])


@pytest.mark.slow
def test_late_feeds_and_closed_markets(start):
    opens = (pd.Timestamp.now("UTC") + pd.Timedelta(hours=2)).floor("min")
    hours = f'opens = "{opens:%H:%M}", closes = "{opens + pd.Timedelta(hours=1):%H:%M}"'
    settings = f'underlyings.SHUT.contract = {{calendar = "24/7", {hours}}}\n'
    daemon = start(
        "run", *CORE, config=QUICK + settings + "filter.delay_seconds.slow = 600"
    ).ready()
    cases = old_stamps, one_stamp, declared_delays, late_options_beside_a_live_index
    with ThreadPoolExecutor() as pool:
        results = [pool.submit(case, daemon) for case in cases]
        a_closed_market(daemon, opens)
        for result in results:
            result.result()


def old_stamps(daemon):
    daemon.post(records(current(chain(underlying="OLD"), 1200)))
    assert daemon.surface("OLD")["status"] == "stale"
    feed(daemon, lambda: current(chain(underlying="OLD"), 1200), late)
    assert daemon.metric("feed_lag_seconds", underlying="OLD") == pytest.approx(1200, abs=30)
    feed(daemon, lambda: current(chain(underlying="OLD")), live)
    feed(daemon, lambda: current(chain(underlying="YEAR"), 365 * 86_400), late)


def one_stamp(daemon):
    frozen = current(chain(underlying="ONCE"))
    feed(daemon, lambda: frozen, late)
    # History that is being posted goes by its own clock, which must then move.
    feed(daemon, lambda: chain(underlying="PAST"), lambda own, _: own["status"] == "stale")


def declared_delays(daemon):
    for name, source, seconds, wanted in (
        ("A", "slow", 590, live),
        ("B", "slow", 700, late),
        ("C", "vendor-delayed", 900, live),
        ("D", "vendor-delayed", 3600, late),
    ):
        quotes = chain(underlying=name).assign(source=source)
        feed(daemon, lambda quotes=quotes, seconds=seconds: current(quotes, seconds), wanted)


def late_options_beside_a_live_index(daemon):
    def quotes(*others):
        spot = {"kind": "spot", "last": 100.0, "time": pd.Timestamp.now("UTC"), "source": "a"}
        old = current(chain(underlying="MIX"), 1200).assign(source="a")
        return pd.concat([with_rows(old, spot), *others], ignore_index=True)

    feed(daemon, quotes, late)
    fresh = chain(underlying="MIX").assign(source="b")
    feed(daemon, lambda: quotes(current(fresh)), live)


def a_closed_market(daemon, opens):
    broken = shifted(chain(underlying="SHUT"), 1.0)
    feed(daemon, lambda: current(broken), lambda own, rules: rules and own["status"] == "live")
    last = until(
        lambda: [s for s in daemon.stream("surfaces", "SHUT", 1) if s["status"] == "stale"]
    )
    assert last[0]["session"]["state"] == "closed"
    assert pd.Timestamp(last[0]["session"]["opens_at"]) == opens
    assert rules_of(daemon, "SHUT") == []
    assert "stale" not in {alert["type"] for alert in daemon.stream("alerts", "SHUT", 99)}
    assert daemon.metric("market_open", underlying="SHUT") == 0
    assert pd.Timestamp(daemon.get("/readyz").json()["closed"]["SHUT"]) == opens
    with volfeed.Client(daemon.url) as client, pytest.warns(match="the market is closed until"):
        client.latest("SHUT")


@pytest.mark.slow
def test_an_open_alert_is_marked_stale_and_ages_when_its_feed_stops(start):
    daemon = start("run", *CORE, config=QUICK).ready()
    feed(daemon, lambda: current(shifted(chain(), 0.5)), lambda _, rules: rules == ["box"])

    def box():
        return next(own for own in daemon.get("/v1/alerts").json() if own["rule"] == "box")

    assert box()["stale"] is False
    alert = until(lambda: (own := box())["stale"] and own)
    assert min(leg["age_seconds"] for leg in alert["present"]["legs"]) >= 3
    assert alert["present"]["edge"] == pytest.approx(alert["edge"], abs=1e-3)
    assert {leg["age_seconds"] for leg in alert["legs"]} == {0}


@pytest.mark.slow
def test_a_feed_that_is_silent_after_the_open_is_an_outage_until_the_close(start):
    opens = (pd.Timestamp.now("UTC") + pd.Timedelta(seconds=30)).floor("s")
    hours = f'opens = "{opens:%T}", closes = "{opens + pd.Timedelta(seconds=10):%T}"'
    settings = f'underlyings.XYZ.contract = {{calendar = "24/7", {hours}}}'
    daemon = start("run", *CORE, config=QUICK + settings).ready()
    daemon.post(records(current(chain())))
    (alert,) = until(lambda: daemon.alerts("stale"))
    assert (pd.Timestamp(alert["since"]), alert["silent_seconds"]) == (
        opens,
        pytest.approx(3.5, abs=0.5),
    )
    until(lambda: not daemon.alerts("stale"))
    states = [own["session"]["state"] for own in daemon.stream("surfaces", "XYZ", 99)]
    assert states[-3:] == ["closed", "open", "closed"]


@pytest.mark.slow
def test_the_clock_steps_back_an_hour(start, tmp_path):
    """libfaketime moves the embedded server's wall clock, which is the one that all go by."""
    preloaded = [program("faketime"), "-m", "-f", "+0", "sh", "-c", "echo $LD_PRELOAD"]
    offset, server = tmp_path / "offset", tmp_path / "server"
    offset.write_text("+0")
    server.write_text(
        f"#!/bin/sh\nexport LD_PRELOAD='{subprocess.check_output(preloaded, text=True).strip()}' "
        f"FAKETIME_TIMESTAMP_FILE='{offset}' FAKETIME_CACHE_DURATION=1 "
        f"FAKETIME_DONT_FAKE_MONOTONIC=1\nexec '{valkey_server()}' \"$@\"\n"
    )
    server.chmod(0o700)
    daemon = start("run", *CORE, config=f'stale_seconds = 10\nredis.server = "{server}"').ready()
    before = feed(daemon, lambda: current(chain()), live)
    offset.write_text("-3600")
    (alert,) = until(lambda: daemon.alerts("stale"))
    assert redis.Redis.from_url(daemon.redis_url).time()[0] < time.time() - 3500
    assert (alert["rule"], alert["silent_seconds"]) == ("silent_feed", pytest.approx(11, abs=1))
    assert daemon.surface("XYZ")["status"] == "stale"
    after = feed(daemon, lambda: current(chain(), 3600), live)
    assert after["sequence"] > before["sequence"]
    daemon.ready()
