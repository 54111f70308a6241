"""The files of deploy/, and what it takes to run their contents with no container."""

import re
import subprocess
import sys
from pathlib import Path

import yaml

from tests.support.programs import ROOT

DEPLOY = ROOT / "deploy"
TOOLS = Path(sys.executable).parent
COMPOSE = yaml.safe_load((DEPLOY / "compose/compose.yaml").read_text())
SERVICES = COMPOSE["services"]
MANIFESTS = sorted(
    path for path in (DEPLOY / "kubernetes/base").glob("*.yaml") if path.stem != "kustomization"
)
OBJECTS = [found for path in MANIFESTS for found in yaml.safe_load_all(path.read_text())]
PODS = {
    found["metadata"]["name"]: found["spec"]["template"]["spec"]
    for found in OBJECTS
    if "template" in found["spec"]
}


def passes(*command):
    """The output of a command that must succeed."""
    done = subprocess.run([*map(str, command)], capture_output=True, text=True, timeout=200)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout + done.stderr


def secret(name):
    return f"made-up-value-of-{name}"


def filled(text):
    """As Compose would fill it in, from a .env with every secret and nothing else."""
    text = re.sub(r"\$\{\w+:-(.*?)\}", r"\1", text)
    return re.sub(r"\$\{(\w+):\?.*?\}", lambda found: secret(found[1]), text)


def service_environment(name):
    return {key: filled(value) for key, value in SERVICES[name]["environment"].items()}


def expanded(text, environment):
    """As Kubernetes would. A name that is not defined above its use is an error here."""
    return re.sub(r"\$\((\w+)\)", lambda found: environment[found[1]], text)


def container_environment(container):
    environment = {}
    for entry in container["env"]:
        text = entry.get("value") or secret(entry["valueFrom"]["secretKeyRef"]["key"])
        environment[entry["name"]] = expanded(text, environment)
    return environment


def on_loopback(environment):
    """For a daemon in a test, which keeps its tokens but listens on loopback."""
    return {
        name: value
        for name, value in environment.items()
        if name not in ("VOLFEED_HTTP__HOST", "NUMBA_CACHE_DIR")
    }


def swapped(text, swaps):
    for old, new in swaps.items():
        text = text.replace(old, str(new))
    return text
