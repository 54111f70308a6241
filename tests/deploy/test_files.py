"""What can be told of the image, Compose, Kubernetes and systemd files without running them."""

import re
import shlex
import tomllib
from pathlib import PurePosixPath

import pytest
import typer
import yaml

from tests.deploy.shipped import (
    COMPOSE,
    DEPLOY,
    MANIFESTS,
    OBJECTS,
    PODS,
    SERVICES,
    TOOLS,
    container_environment,
    filled,
    passes,
    service_environment,
)
from tests.support.programs import program
from volfeed.cli.check_config import check_config
from volfeed.cli.commands import app
from volfeed.daemon.processes import ROLES
from volfeed.market.alert_rules import RULES

UNIT = (DEPLOY / "systemd/volfeed.service").read_text()
ALERTMANAGER = DEPLOY / "alertmanager/alertmanager.yml"
PROMETHEUS = yaml.safe_load((DEPLOY / "prometheus/prometheus.yml").read_text())


def parsed(words):
    """The values of a volfeed command line. An unknown command or flag raises."""
    name, *arguments = words
    return typer.main.get_command(app).commands[name].make_context(name, arguments).params


def role_container(role):
    return PODS[f"volfeed-{role}"]["containers"][0]


def test_the_dockerfile_passes_hadolint_and_does_not_end_as_root():
    passes(TOOLS / "hadolint", DEPLOY / "Dockerfile")
    user = re.findall(r"^USER (\d+):", (DEPLOY / "Dockerfile").read_text(), re.M)[-1]
    assert int(user) > 0
    assert {PODS[f"volfeed-{role}"]["securityContext"]["runAsUser"] for role in ROLES} == {
        int(user)
    }


def test_images_are_pinned_and_ours_has_the_project_s_version():
    images = {service["image"] for service in SERVICES.values()}
    for pod in PODS.values():
        assert {own["image"] for own in pod["containers"] + pod.get("initContainers", [])} <= images
    assert [image for image in images if not re.search(r":v?\d+\.\d+\.\d+", image)] == []
    version = tomllib.loads((DEPLOY.parent / "pyproject.toml").read_text())["project"]["version"]
    assert SERVICES["volfeed"]["image"] == f"volfeed:{version}"
    assert f"newTag: {version}}}" in (DEPLOY / "kubernetes/base/kustomization.yaml").read_text()


def test_compose_fits_its_schema():
    schema = "--builtin-schema", "vendor.compose-spec"
    passes(TOOLS / "check-jsonschema", *schema, DEPLOY / "compose/compose.yaml")


def test_compose_publishes_on_loopback_only_and_has_no_default_secret():
    ports = [port for service in SERVICES.values() for port in service.get("ports", ())]
    assert {port.split(":")[0] for port in ports} == {"127.0.0.1"}
    uses = set(re.findall(r"\$\{(\w+)(:.|)", (DEPLOY / "compose/compose.yaml").read_text()))
    example = dict(re.findall(r"^(\w+)=(.*)", (DEPLOY / "compose/env.example").read_text(), re.M))
    assert example.pop("CONFIG") == "volfeed.toml"
    assert uses == {(name, ":?") for name in example} | {("CONFIG", ":-")}
    assert set(example.values()) == {""}


def shipped_path(service, inside):
    """The file of ours that a service sees at this path."""
    for outside, target, *_ in (mount.split(":") for mount in SERVICES[service]["volumes"]):
        if outside.startswith(".") and PurePosixPath(inside).is_relative_to(target):
            return DEPLOY / "compose" / outside / PurePosixPath(inside).relative_to(target)
    pytest.fail(f"{service} has no mount for {inside}")


def test_compose_mounts_the_files_that_its_services_read():
    config = parsed([*map(filled, SERVICES["volfeed"]["command"])])["config"]
    home = SERVICES["grafana"]["environment"]["GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH"]
    provider = shipped_path("grafana", "/etc/grafana/provisioning/dashboards/volfeed.yml")
    folder = yaml.safe_load(provider.read_text())["providers"][0]["options"]["path"]
    read = [("volfeed", config), ("grafana", home), ("grafana", f"{folder}/volfeed.json")]
    read.append(("mosquitto", SERVICES["mosquitto"]["entrypoint"][-1]))
    for name in ("prometheus", "alertmanager"):
        read.append((name, SERVICES[name]["command"][0].removeprefix("--config.file=")))
    assert [place for place in read if not shipped_path(*place).is_file()] == []


def test_prometheus_is_given_the_daemon_s_read_token():
    (name,) = SERVICES["prometheus"]["secrets"]
    (job,) = PROMETHEUS["scrape_configs"]
    assert job["authorization"] == {"credentials_file": f"/run/secrets/{name}"}
    token = SERVICES["volfeed"]["environment"]["VOLFEED_HTTP__READ_TOKEN"]
    assert token.startswith(f"${{{COMPOSE['secrets'][name]['environment']}:")


def test_prometheus_keeps_back_just_the_alerts_that_the_daemon_sends_itself():
    (drop,) = PROMETHEUS["alerting"]["alert_relabel_configs"]
    names = re.findall(r"- alert: (\w+)", (DEPLOY / "prometheus/rules.yml").read_text())
    dropped = {name for name in names if re.fullmatch(drop["regex"], name)}
    assert dropped == {f"Volfeed{kind.title()}" for kind in RULES}


@pytest.mark.parametrize(
    ("alert", "receivers"),
    [
        ("VolfeedParity", "desk"),
        ("VolfeedDrift", "desk"),
        ("VolfeedStale", "desk,on-call"),
        ("VolfeedRedisDown", "on-call"),
    ],
)
def test_an_alert_goes_to_those_who_can_act_on_it(alert, receivers):
    route = "config", "routes", "test", f"--config.file={ALERTMANAGER}", f"alertname={alert}"
    assert passes(program("amtool"), *route).split()[0] == receivers


def test_the_manifests_fit_the_kubernetes_schemas_and_all_are_listed():
    said = passes(TOOLS / "kubernetes-validate", "--strict", "-k", "1.30", *MANIFESTS)
    assert said.count("passed for resource") == len(OBJECTS), said
    listed = yaml.safe_load((DEPLOY / "kubernetes/base/kustomization.yaml").read_text())
    assert sorted(listed["resources"]) == [path.name for path in MANIFESTS]


def test_every_selector_finds_a_pod():
    labels = [
        o["spec"]["template"]["metadata"]["labels"] for o in OBJECTS if "template" in o["spec"]
    ]
    for found in OBJECTS:
        if selector := found["spec"].get("selector") or found["spec"].get("podSelector"):
            wanted = selector.get("matchLabels", selector)
            assert any(wanted.items() <= own.items() for own in labels), found["metadata"]


@pytest.mark.parametrize("role", ROLES)
def test_a_role_has_a_deployment_whose_probes_can_reach_it(role):
    container = role_container(role)
    values, environment = parsed(container["args"]), container_environment(container)
    assert list(values["role"]) == [role]
    assert container["ports"] == [{"name": "http", "containerPort": values["port"]}]
    assert environment["VOLFEED_HTTP__HOST"] == "0.0.0.0"
    assert "VOLFEED_HTTP__READ_TOKEN" in environment
    assert ("VOLFEED_HTTP__POST_TOKEN" in environment) == (role == "publisher")
    assert container["livenessProbe"]["httpGet"] == {"path": "/healthz", "port": "http"}
    ready = "/healthz" if role == "publisher" else "/readyz"
    assert container["readinessProbe"]["httpGet"] == {"path": ready, "port": "http"}


def test_an_update_never_runs_two_adapters():
    (spec,) = (o["spec"] for o in OBJECTS if o["metadata"]["name"] == "volfeed-adapters")
    assert (spec["replicas"], spec["strategy"]) == (1, {"type": "Recreate"})


@pytest.mark.parametrize(
    "path", sorted(DEPLOY.rglob("*.toml")), ids=lambda path: str(path.relative_to(DEPLOY))
)
def test_a_configuration_loads_with_its_environment(path, monkeypatch, capsys):
    environment = {
        "compose": service_environment("volfeed"),
        "kubernetes": container_environment(role_container("publisher")),
        "systemd": {},
    }[path.relative_to(DEPLOY).parts[0]]
    for name, value in environment.items():
        monkeypatch.setenv(name, value)
    check_config(str(path))
    assert "is valid" in capsys.readouterr().out


def test_the_unit_s_commands_are_real_and_read_one_file():
    lines = re.findall(r"^Exec\w+=/opt/volfeed/bin/volfeed (.*)", UNIT, re.M)
    assert [parsed(shlex.split(line))["config"] for line in lines] == [
        "/etc/volfeed/volfeed.toml"
    ] * 2


def test_systemd_accepts_the_unit_and_finds_it_hardened(tmp_path):
    unit, analyze = tmp_path / "volfeed.service", program("systemd-analyze")
    unit.write_text(UNIT.replace("/opt/volfeed/bin", str(TOOLS)))
    assert unit.name not in passes(analyze, "verify", unit)  # an unknown key is only a warning
    passes(analyze, "security", "--offline=true", "--threshold=20", unit)
