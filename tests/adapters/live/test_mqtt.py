import json
import signal
import subprocess

import pytest
import trustme
from paho.mqtt import client as paho
from paho.mqtt import publish

import volfeed
from tests.support import made_up, servers
from tests.support.programs import program
from tests.support.servers import CORE, until
from tests.support.venues.mqtt import mosquitto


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
