"""The shipped commands and settings, run as plain processes on loopback."""

import json
import re
import shutil
import time
from contextlib import ExitStack

import httpx
import pandas as pd
import pytest
from paho.mqtt import MQTTException, publish, subscribe

from tests.deploy.shipped import (
    DEPLOY,
    PODS,
    SERVICES,
    container_environment,
    expanded,
    filled,
    on_loopback,
    passes,
    secret,
    service_environment,
    swapped,
)
from tests.support import made_up
from tests.support.programs import program
from tests.support.servers import free_port, listening, until, valkey_server

DASHBOARD = json.loads((DEPLOY / "grafana/dashboards/volfeed.json").read_text())
QUERIES = [
    (panel["title"], swapped(target["expr"], {"$underlying": ".+", "$__rate_interval": "5m"}))
    for panel in DASHBOARD["panels"]
    for target in panel.get("targets", ())
]
NEEDS_CLOSES = "Implied less historical volatility"


def valkey(command, port, folder):
    here = "--bind", "127.0.0.1", "--port", port, "--dir", folder
    return listening([valkey_server(), *command[1:], *here], port)


def set_environment(monkeypatch, environment, swaps):
    for name, value in on_loopback(environment).items():
        monkeypatch.setenv(name, swapped(value, swaps))


def copied(name, folder, swaps):
    shutil.copytree(DEPLOY / name, folder / name)
    for path in (folder / name).iterdir():
        path.write_text(swapped(path.read_text(), swaps))


class Stack:
    """Compose's services, but for Grafana, with their paths and addresses moved here."""

    def __init__(self, folder):
        self.folder, self.client = folder, httpx.Client(timeout=30, trust_env=False)
        self.ports = {n: free_port() for n in ("valkey", "mosquitto", "alertmanager", "prometheus")}
        self.swaps = {
            "valkey:6379": self.address("valkey"),
            "mosquitto:1883": self.address("mosquitto"),
            "alertmanager:9093": self.address("alertmanager"),
            # With no `user`, a Mosquitto that root starts becomes one who cannot read its files.
            "listener 1883": f"user root\nlistener {self.ports['mosquitto']} 127.0.0.1",
            "/tmp/mosquitto": folder / "private",
            "/mosquitto/config": folder / "mosquitto",
            "/run/secrets": folder,
            "=/prometheus": f"={folder}/series",
            "=/alertmanager": f"={folder}/silences",
            "=/etc/": f"={folder}/",
            "interval: 5s": "interval: 1s",
        }

    def address(self, name):
        return f"127.0.0.1:{self.ports[name]}"

    def valkey(self):
        command = [*map(filled, SERVICES["valkey"]["command"])]
        return valkey(command, self.ports["valkey"], self.folder)

    def mosquitto(self):
        for name in ("mosquitto", "mosquitto_passwd"):  # which its script calls
            program(name)
        copied("mosquitto", self.folder, self.swaps)
        variables = map("=".join, service_environment("mosquitto").items())
        command = [swapped(word, self.swaps) for word in SERVICES["mosquitto"]["entrypoint"]]
        return listening(["env", *variables, *command], self.ports["mosquitto"])

    def monitor(self, name, binary):
        copied(name, self.folder, self.swaps)
        flags = [swapped(flag, self.swaps) for flag in SERVICES[name]["command"]]
        here = f"--web.listen-address={self.address(name)}"
        return listening([program(binary), *flags, here], self.ports[name])

    def get(self, name, path, **params):
        url = f"http://{self.address(name)}{path}"
        return self.client.get(url, params=params)

    def query(self, expression):
        reply = self.get("prometheus", "/api/v1/query", query=expression)
        assert reply.status_code == 200, f"{expression}: {reply.text}"
        return reply.json()["data"]["result"]

    def as_user(self, user):
        login = user and {"username": user, "password": secret(f"MQTT_{user.upper()}_PASSWORD")}
        return {"hostname": "127.0.0.1", "port": self.ports["mosquitto"], "auth": login}

    def send(self, user, records):
        publish.single("quotes/a", json.dumps(records), qos=1, **self.as_user(user))


def live_records(quotes):
    """With no time of their own, and as far from expiry as they were made."""
    ahead = pd.Timestamp.now("UTC").floor("min") - made_up.START
    return made_up.records(quotes.assign(expiry=quotes.expiry + ahead).drop(columns="time"))


def test_every_dashboard_query_parses(tmp_path):
    rules = [{"record": f"query_{n}", "expr": text} for n, (_, text) in enumerate(QUERIES)]
    (path := tmp_path / "rules.yml").write_text(
        json.dumps({"groups": [{"name": "dashboard", "rules": rules}]})
    )
    assert f"{len(QUERIES)} rules found" in passes(program("promtool"), "check", "rules", path)


def test_the_broker_refuses_a_client_with_no_password(tmp_path):
    stack = Stack(tmp_path)
    with stack.mosquitto(), pytest.raises(MQTTException, match=r"(?i)not authori"):
        stack.send(None, [])


def test_the_desk_cannot_publish_a_surface(tmp_path):
    stack = Stack(tmp_path)
    with stack.mosquitto():
        for user in ("volfeed", "desk"):
            publish.single("volfeed/surfaces/XYZ", user, qos=1, retain=True, **stack.as_user(user))
        assert subscribe.simple("volfeed/#", **stack.as_user("desk")).payload == b"volfeed"


@pytest.mark.slow
def test_the_desk_s_quotes_reach_the_dashboard_and_alertmanager(tmp_path, start, monkeypatch):
    stack = Stack(tmp_path)
    (tmp_path / "read_token").write_text(secret("READ_TOKEN"))
    set_environment(monkeypatch, service_environment("volfeed"), stack.swaps)
    with ExitStack() as running:
        running.enter_context(stack.client)
        running.enter_context(stack.valkey())
        running.enter_context(stack.mosquitto())
        running.enter_context(stack.monitor("alertmanager", "prometheus-alertmanager"))
        config = (DEPLOY / "compose/config/volfeed.toml").read_text()
        daemon = start("run", config=swapped(config, stack.swaps))
        running.callback(daemon.stop)
        stack.swaps["volfeed:8642"] = daemon.url.removeprefix("http://")
        running.enter_context(stack.monitor("prometheus", "prometheus"))
        until(lambda: stack.get("prometheus", "/-/ready").is_success)

        def unanswered(quotes, queries):
            """The titles with no answer. Quotes go again each time, as a feed's would."""
            stack.send("desk", live_records(quotes))
            time.sleep(0.2)  # to spare a loaded machine
            return {title for title, text in queries if not stack.query(text)}

        # Prometheus must see the counters at zero, or it finds no increase in them later.
        first = [
            ("scraped", 'volfeed_surfaces_published_total and on (job) up{job="volfeed"} == 1')
        ]
        until(lambda: not unanswered(made_up.chain(), first), 200)
        faulty = made_up.shifted(made_up.chain(), 1.0)
        faulty.loc[0, "bid"] = faulty.ask[0] + 1
        until(lambda: unanswered(faulty, QUERIES) == {NEEDS_CLOSES}, 200)

        surface = subscribe.simple("volfeed/surfaces/XYZ", **stack.as_user("desk"))
        assert json.loads(surface.payload)["underlying"] == "XYZ"

        declared = set(re.findall(r"# TYPE (\w+)", daemon.get("/metrics").text))
        used = {n.removesuffix("_bucket") for n in re.findall(r"volfeed_\w+", str(DASHBOARD))}
        assert used <= declared

        def health():
            groups = stack.get("prometheus", "/api/v1/rules").json()["data"]["groups"]
            return {rule["name"]: rule["health"] for group in groups for rule in group["rules"]}

        names = re.findall(r"- alert: (\w+)", (DEPLOY / "prometheus/rules.yml").read_text())
        until(lambda: health() == dict.fromkeys(names, "ok"))

        def parity_alerts():
            wanted = 'alertname="VolfeedParity"'
            return stack.get("alertmanager", "/api/v2/alerts", filter=wanted).json()

        for alert in until(parity_alerts):
            assert alert["receivers"] == [{"name": "desk"}]
            assert "id" in alert["labels"]  # the daemon's own, and not Prometheus's copy


@pytest.mark.slow
def test_the_deployments_turn_a_posted_quote_into_a_surface(tmp_path, start, monkeypatch):
    roles = "filter", "calibrator", "publisher"
    port, server = free_port(), PODS["valkey"]["containers"][0]
    swaps = {"8642": 0, "valkey:6379": f"127.0.0.1:{port}", "/var/lib/volfeed": tmp_path}
    swaps["/etc/volfeed"] = tmp_path
    config = (DEPLOY / "kubernetes/base/volfeed.toml").read_text()
    (tmp_path / "volfeed.toml").write_text(swapped(config, swaps))
    command = [expanded(word, container_environment(server)) for word in server["command"]]
    containers = {role: PODS[f"volfeed-{role}"]["containers"][0] for role in roles}
    with valkey(command, port, tmp_path), ExitStack() as running:
        daemons = {}
        for role, container in containers.items():
            set_environment(monkeypatch, container_environment(container), swaps)
            daemons[role] = start(*(swapped(word, swaps) for word in container["args"]))
            running.callback(daemons[role].stop)

        def probed(role, probe):
            return daemons[role].get(containers[role][probe]["httpGet"]["path"]).is_success

        for probe in ("startupProbe", "livenessProbe", "readinessProbe"):
            until(lambda probe=probe: all(probed(role, probe) for role in roles), 200)
        assert daemons["publisher"].post(made_up.records(made_up.chain())).status_code == 202
        assert daemons["publisher"].surface("XYZ")["underlying"] == "XYZ"
        for daemon in daemons.values():
            daemon.process.terminate()
        assert [daemon.process.wait(60) for daemon in daemons.values()] == [0] * len(roles)
