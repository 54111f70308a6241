"""Live notes through a real daemon."""

import io
import json
import os
import signal
import sys

import paho.mqtt.client as paho
import pandas as pd
import pytest

import volfeed
from tests.support import made_up
from tests.support.note_desk import CLOSE, terms
from tests.support.servers import free_port, until
from tests.support.venues.mqtt import mosquitto

TOKEN = "reading-0123456789"
PLAIN = "stale_seconds = 600\nmodels = []\nredis.lease_seconds = 2\n[underlyings.XYZ]\n"
NOTE = """[notes.a.terms]
underlyings = [{ name = "XYZ", initial = 100 }]
coupon = 0.06
barriers = [inf, 0.9]
knock_in = 0.8
issued = 2026-02-27
months = 1
"""


def test_results_are_served_over_http_and_redis(desk, redis_url, start, monkeypatch):
    monkeypatch.setenv("VOLFEED_HTTP__READ_TOKEN", TOKEN)
    daemon = start("run", "--role", "publisher", "--redis", redis_url, config=PLAIN + NOTE)
    desk.start({"b": terms(), "c": terms("ABC")}).publish()
    sound, lacking = desk.result("b"), desk.result("c")
    unheard_of, *others = daemon.get("/v1/notes").json()
    assert (unheard_of["status"], others) == ("unvalued", [sound, lacking])
    assert {daemon.get(own, headers={}).status_code for own in ("/v1/notes", "/v1/notes/b")} == {
        401
    }
    table = pd.read_csv(io.StringIO(daemon.get("/v1/notes?format=csv").text), index_col="name")
    delta = sound["value"]["greeks"]["XYZ"]["delta"]
    assert table.loc["b", "greeks.XYZ.delta"] == pytest.approx(delta)
    assert "Note" in daemon.get("/openapi.json").json()["components"]["schemas"]
    assert daemon.metric("note_status", status="unvalued") == 2
    for url in (daemon.url, redis_url):
        with volfeed.Client(url, token=TOKEN) as client:
            assert (client.note("b"), client.notes()[-1]) == (sound, lacking)
            with pytest.warns(UserWarning, match="ABC has no surface"):
                client.note("c")
            with pytest.raises(volfeed.InputError, match="there is no note z"):
                client.note("z")


@pytest.mark.slow
def test_results_are_retained_on_mqtt_until_their_notes_go(desk, redis_url, start, tmp_path):
    with mosquitto(tmp_path, port := free_port()):
        config = f'mqtt_out.url = "mqtt://127.0.0.1:{port}"'
        start("run", "--role", "publisher", "--redis", redis_url, config=config)
        desk.start({"b": terms(), "c": terms()}).publish()
        result = desk.result("b")
        heard, listener = {}, paho.Client(paho.CallbackAPIVersion.VERSION2)
        listener.on_message = lambda _, __, message: heard.update({message.topic: message.payload})
        listener.connect("127.0.0.1", port)
        listener.subscribe("volfeed/notes/#")
        listener.loop_start()
        until(lambda: json.loads(heard.get("volfeed/notes/b", "{}")) == result)
        until(lambda: heard.get("volfeed/notes/c"))
        desk.start({"b": terms()}).publish(status="stale")
        until(lambda: json.loads(heard["volfeed/notes/b"])["status"] == "stale")
        until(lambda: heard["volfeed/notes/c"] == b"")
        listener.disconnect()


def note(daemon, wanted):
    def found():
        result = daemon.get("/v1/notes/a").json()
        return result.get("value") and wanted(result) and result

    return until(found, 200)  # the valuer has only the time that other tests leave


def quotes(level, seconds):
    chain = made_up.chain(seconds, spot=level)
    return made_up.records(made_up.with_rows(chain, {"kind": "spot", "bid": level, "ask": level}))


def has_valuer(daemon):
    return any(child.cmdline()[-1:] == ["valuer"] for child in daemon.children())


@pytest.mark.slow
def test_a_note_lives_through_reloads_deaths_and_restarts(start, tmp_path, short_searches):
    def reload(text):
        count = len(daemon.logged("the settings are reloaded"))
        config.write_text(text)
        daemon.process.send_signal(signal.SIGHUP)
        until(lambda: len(daemon.logged("the settings are reloaded")) > count)

    (config := tmp_path / "volfeed.toml").write_text(PLAIN)
    daemon = start("run", config, "--data-dir", tmp_path).ready()
    assert (has_valuer(daemon), daemon.get("/v1/notes").json()) == (False, [])
    reload(PLAIN + NOTE)
    daemon.post(quotes(79.0, CLOSE))
    first = note(daemon, lambda own: own["life"]["knocked_in"] and own["status"] == "live")
    valuer = daemon.worker("valuer")
    if sys.platform == "linux":
        assert os.SCHED_IDLE in [os.sched_getscheduler(own.id) for own in valuer.threads()]

    valuer.suspend()
    assert "no valuer" in note(daemon, lambda own: own["status"] == "stale")["cause"]
    valuer.kill()
    note(daemon, lambda own: own["status"] == "live" and own["valued_at"] != first["valued_at"])
    assert daemon.stop() == 0

    daemon = start("run", config, "--data-dir", tmp_path).ready()
    daemon.post(quotes(81.0, 2 * CLOSE))
    later = note(daemon, lambda own: own["as_of"] > first["as_of"])
    assert later["life"] == first["life"]
    assert later["value"]["price"] > first["value"]["price"]
    reload(PLAIN + NOTE.replace("0.8", "0.7"))
    assert note(daemon, lambda own: not own["life"]["knocked_in"])["life"]["events"] == []
    reload(PLAIN)
    until(lambda: daemon.get("/v1/notes").json() == [])
    assert not has_valuer(daemon)
    assert [line for line in daemon.log if line["level"] == "error"] == []


@pytest.mark.slow
def test_a_second_valuer_stands_by_and_takes_over(start, redis_url):
    config = PLAIN + NOTE
    daemon = start(
        "run", "--role", "filter,calibrator,publisher", "--redis", redis_url, config=config
    )
    assert "no valuer is running" in daemon.ready().get("/v1/notes/a").json()["cause"]
    annealer = "run", "--role", "annealer", "--redis", redis_url
    first = start(*annealer, config=config)
    daemon.post(quotes(100.0, 0))
    before = note(daemon, lambda own: own["status"] == "live")
    start(*annealer, config=config)
    until(lambda: daemon.metric("workers", stage="valuer") == 2)
    first.stop(signal.SIGKILL)
    daemon.post(quotes(100.0, 1))
    assert note(daemon, lambda own: own["as_of"] != before["as_of"])["value"]["price"] == (
        pytest.approx(before["value"]["price"], abs=0.05)
    )
