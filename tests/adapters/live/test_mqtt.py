import json
import re
import signal
import subprocess
import time

import pytest
import trustme
from paho.mqtt import client as paho
from paho.mqtt import publish

import volfeed
from tests.support import made_up, servers
from tests.support.programs import program
from tests.support.servers import CORE, until
from tests.support.venues.brokers import check_replay, prices
from tests.support.venues.listener import Listener
from tests.support.venues.mqtt import Mqtt, mosquitto
from volfeed.adapters.live import mqtt


def test_each_step_is_told_and_a_capture_replays_whenever_it_is_read(tmp_path, monkeypatch):
    monkeypatch.setattr(Mqtt, "tick_seconds", 0.03)
    with Mqtt(tmp_path) as venue:
        config = f'{venue.config}\nusername = "desk"\npassword = "hush"'
        for name, age in (("OLD", 600), ("NEW", 0)):
            spot = {"underlying": name, "kind": "spot", "last": 1, "time": time.time() - age}
            publish.single(f"quotes/{name}", json.dumps(spot), 1, True, "127.0.0.1", venue.inner)
        with Listener(config) as listener:
            until(lambda: listener.steps.get("subscribe"))
            for frame in (venue.oversize, "my password is hush"):
                venue.do(venue.send_to_all(frame))
            until(lambda: len(listener.refused) == 3)
            until(lambda: prices(listener.book()) == prices(venue.quotes))
    assert ([*listener.steps], listener.error) == (["connect", "log in", "subscribe"], None)
    assert {own["underlying"] for own in listener.records} == {"NEW", "KOSPI200"}
    monkeypatch.setattr(mqtt, "time", None)
    check_replay(listener, config, mqtt.capture_parser)


@pytest.mark.parametrize(
    ("text", "faults"),
    [
        ("A\nB", 0),
        ("[A, 7, B]", 1),
        ('[A, {"bid": 1.2.3, "legs": [{"kind": "put"}]}, B]', 1),
        ('[A, B, {"underl', 1),
        ("[A B]", 1),
        ('A\n{"bid": \xff}\nB', 1),
    ],
)
def test_a_bad_record_costs_no_other(text, faults):
    feed = Listener('type = "mqtt"')
    payload = re.sub("[AB]", r'{"underlying": "\g<0>"}', text).encode("latin-1")
    mqtt.capture_parser(feed.source, feed.settings.spec, feed)("message", payload)
    assert ([own["underlying"] for own in feed.records], len(feed.refused)) == (["A", "B"], faults)


def test_a_failure_says_at_which_step_and_why(tmp_path):
    def failure(port):
        with Listener(f'type = "mqtt"\nurl = "mqtt://127.0.0.1:{port}"') as listener:
            until(lambda: listener.error)
        return [*listener.steps][-1], str(listener.error)

    step, cause = failure(port := servers.free_port())
    assert (step, cause.partition(": ")[0]) == ("connect", f"cannot connect to 127.0.0.1:{port}")
    with mosquitto(tmp_path, port, "allow_anonymous false"):
        assert failure(port) == ("log in", "the login was refused: [code:135] Not authorized")


@pytest.mark.slow
def test_mqtt_in_and_out_over_tls_with_a_password(start, tmp_path):
    port, plain, authority = servers.free_port(), servers.free_port(), trustme.CA()
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(
        tmp_path / "s.pem"
    )
    subprocess.run(
        [program("mosquitto_passwd"), "-c", "-b", tmp_path / "users", "desk", "hush"], check=True
    )
    (tmp_path / "secret").write_text("hush\n")
    secure = [f"listener {port} 127.0.0.1", f"password_file {tmp_path}/users"]
    secure += [f"{name} {tmp_path}/s.pem" for name in ("certfile", "keyfile")]
    broker = f'url = "mqtts://desk@127.0.0.1:{port}"\nca_file = "ca.pem"\n'
    broker += f'password = {{file = "{tmp_path}/secret"}}\n'

    def send(payload, topic="quotes/a", retain=False):
        publish.single(topic, payload, 1, retain, "127.0.0.1", plain)

    with mosquitto(tmp_path, plain, *secure):
        heard, listener = {}, paho.Client(paho.CallbackAPIVersion.VERSION2)
        listener.on_message = lambda _, __, message: heard.update({message.topic: message.payload})
        listener.connect("127.0.0.1", plain)
        listener.subscribe("volfeed/#")
        listener.loop_start()
        old = made_up.records(made_up.chain(underlying="OLD").assign(time="2020-01-01T00:00Z"))
        send(json.dumps(old), "quotes/old", retain=True)
        daemon = start(
            "run",
            *CORE,
            "--role",
            "adapters",
            config=f'[mqtt_out]\n{broker}[[sources]]\ntype = "mqtt"\n{broker}',
        ).ready()
        for second in range(4):
            send(json.dumps(made_up.records(made_up.shifted(made_up.chain(second), 0.3))))
        assert json.loads(until(lambda: heard.get("volfeed/alerts/XYZ")))["strike"] == 100
        surface = volfeed.from_document(
            json.loads(until(lambda: heard.get("volfeed/surfaces/XYZ")))
        )
        assert surface.implied_vol(100.75, 0.25) == pytest.approx(0.2, abs=1e-3)

        send("SPX Dec99 4000/5000 call spread 1/2\nSPX Dec99 95% put 2.1/2.2")
        until(lambda: daemon.metric("quotes_received_total") == 150 + 600 + 2)
        assert daemon.metric("quotes_received_total", underlying="SPX") == 1
        causes = str(daemon.stream("rejected", "unknown", 10))
        assert ("too old" in causes, "percent" in causes) == (True, True)
        assert heard["volfeed/status"] == b"up"
        daemon.stop(signal.SIGKILL)
        until(lambda: heard["volfeed/status"] == b"down")
        listener.disconnect()
