import signal

import httpx
import pytest

from tests.support import real_data, servers
from tests.support.made_up import chain, records, shifted
from tests.support.programs import program
from tests.support.servers import CORE, until


def receiver(kind, url):
    return f'[[receivers]]\ntype = "{kind}"\nurl = "{url}"\ngroup_seconds = 0.2\n'


def post(daemon, seconds, error):
    for second in seconds:
        assert daemon.post(records(shifted(chain(second), error))).status_code == 202


@pytest.mark.slow
def test_an_alert_outlives_a_dead_receiver_and_a_killed_daemon_and_is_raised_once(start):
    with servers.webhook() as hook:
        config = "stale_seconds = 600\nredis.lease_seconds = 2\n" + receiver("webhook", hook.url)
        hook.status = 503
        daemon = start("run", *CORE, config=config).ready()
        post(daemon, range(4), 0.3)
        (alert,) = until(lambda: daemon.alerts("parity"))
        until(lambda: len(hook.refused) > 1)
        post(daemon, [4], 0.3)
        daemon.surface("XYZ", lambda document: document["as_of"].endswith("04Z"))
        assert daemon.metric("alerts_open", rule="box") == 1
        daemon.stop(signal.SIGKILL)

        hook.status = 200
        daemon = start("run", *CORE, config=config).ready()
        post(daemon, range(5, 9), 0.3)
        daemon.drained(9 * 150)
        assert daemon.alerts("parity") == [alert]
        post(daemon, range(9, 13), 0.0)
        until(lambda: daemon.metric("alert_deliveries_total", outcome="sent") == 2)
        sent = [(one["id"], one["state"]) for body in hook.bodies for one in body["alerts"]]
        assert sent == [(alert["id"], "firing"), (alert["id"], "resolved")]
        assert daemon.metric("alerts_raised_total") == 1
        assert hook.url not in str(daemon.log)


def test_alertmanager_holds_an_alert_for_as_long_as_it_fires(start, tmp_path):
    port, settings = servers.free_port(), tmp_path / "alertmanager.yml"
    settings.write_text("route: {receiver: none}\nreceivers: [{name: none}]")
    command = [
        program("prometheus-alertmanager"),
        f"--config.file={settings}",
        f"--storage.path={tmp_path}",
        f"--web.listen-address=127.0.0.1:{port}",
        "--cluster.listen-address=",
    ]
    url = f"http://127.0.0.1:{port}"

    def held():
        alerts = httpx.get(f"{url}/api/v2/alerts", trust_env=False).json()
        return [alert for alert in alerts if alert["labels"]["alertname"] == "VolfeedParity"]

    with servers.listening(command, port):
        daemon = start("run", *CORE, config=receiver("alertmanager", url)).ready()
        post(daemon, range(4), 0.3)
        (alert,) = until(held)
        assert alert["labels"]["id"] == daemon.alerts("parity")[0]["id"]
        assert alert["annotations"]["strike"] == "100.0"
        post(daemon, range(4, 8), 0.0)
        until(lambda: not held())


@pytest.mark.slow
def test_many_alerts_are_one_short_slack_message(tmp_path):
    real_data.chain("yfinance").to_csv(path := tmp_path / "dirty.csv", index=False)
    with servers.webhook() as hook:
        (config := tmp_path / "slack.toml").write_text(
            "models = []\nparity.storm_size = 10_000\n" + receiver("slack", hook.url)
        )
        account = servers.replayed(path, "--config", config)
    assert len(account["alerts"]) > 10
    (body,) = hook.bodies
    assert body["text"].count("\n") == 10
    assert f"and {len(account['alerts']) - 10} more firing" in body["text"]
