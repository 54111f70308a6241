"""Each example of the manual, run in a folder that holds a copy of `examples`."""

import json
import os
import re
import shutil
import signal
import subprocess
import sys
from configparser import ConfigParser
from contextlib import suppress
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import redis

import volfeed
from tests.support.made_up import STRIKES, chain, records
from tests.support.programs import ROOT, program
from tests.support.servers import CORE, until
from volfeed.adapters.broker_text import Conventions, parse_line
from volfeed.adapters.context import Context
from volfeed.adapters.quote_records import parse_messages
from volfeed.cli.check_config import check_config
from volfeed.config.settings import Settings

PAGES = {page.name: page for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))}
ADDRESS = "http://127.0.0.1:8642"
BIN = Path(sys.executable).parent
# With this install, and with one small file in place of the whole suite.
MAKE = f"make -C {ROOT} -o .venv/installed -o .venv/installed-dev -o kernels BIN={BIN}"
FEW_TESTS = "ARGS='-n 0 -p no:cacheprovider tests/config'"


def examples(name):
    return re.findall(r"^```(\w*)\n(.*?)^```", PAGES[name].read_text(), re.DOTALL | re.MULTILINE)


def spx():
    return chain(spot=4700, strikes=47 * STRIKES, half=0.5, underlying="SPX")


def is_recording(daemon, stream):
    """A recorder that has not yet noticed the underlying leaves it to its next start."""
    with redis.Redis.from_url(daemon.redis_url, decode_responses=True) as client:
        groups = client.xinfo_groups(f"volfeed:{{SPX}}:{stream}")
    return any(group["name"] == f"recorder:{stream}" for group in groups)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("XDG_STATE_HOME")
    for name in ("MAKEFLAGS", "ARGS"):  # of the make that runs this test
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setenv("VOLFEED_HTTP__PORT", "0")
    shutil.copytree(ROOT / "examples", "examples")
    Path(".venv").symlink_to(sys.prefix)
    closes = 300 * np.exp(np.random.default_rng(1).normal(0, 0.01, 800).cumsum())
    days = pd.bdate_range(end="2026-02-27", periods=800)
    pd.DataFrame({"date": days, "close": closes}).to_csv("kospi200.csv", index=False)
    return tmp_path


def test_the_examples_that_need_no_daemon_run(folder):
    for name in PAGES:
        names = {"volfeed": volfeed}
        for kind, text in examples(name):
            if kind == "python" and ADDRESS not in text:
                exec(text, names)
            elif kind == "console" and "replay" not in text:
                check_output(set(), text)
            elif kind in RUNNERS and text != Path("examples/els.toml").read_text():
                RUNNERS[kind](text)


@pytest.mark.slow
def test_each_example_runs(folder, start, monkeypatch):
    """On one daemon. A command that two pages give is run once, where its output is shown."""
    program("curl")
    monkeypatch.setenv("VOLFEED_ANNEALING__ENABLED", "false")  # which can add a surface at any time
    settings = "recorder.quotes = true\nstale_seconds = 600"
    roles, data = (*CORE, "--role", "recorder"), folder / ".local/state/volfeed"
    daemon = start("run", *roles, "--data-dir", data, config=settings).ready()
    daemon.post(records(spx()))
    daemon.surface("SPX")
    note, seen = Path("examples/els.toml").read_text(), set()
    runners = RUNNERS | {"sh": partial(run_commands, seen), "console": partial(check_output, seen)}
    order = {"first-steps.md": -1, "api.md": 1, "history.md": 2}  # api.md posts a later quote
    for name in sorted(PAGES, key=lambda name: order.get(name, 0)):
        if name == "history.md":  # the recorder writes its last rows as it stops
            until(lambda: is_recording(daemon, "surfaces") and is_recording(daemon, "raw"))
            daemon.stop()
        names = {"volfeed": volfeed}
        for kind, text in examples(name):
            text = text.replace(ADDRESS, daemon.url)
            if kind == "python":
                exec(text, names)
            elif text != note:  # which the commands price
                runners[kind](text)


def run_commands(seen, text):
    for line in text.replace("\\\n", "").splitlines():
        command = " ".join(line.partition(" #")[0].split())
        if command in seen:
            continue
        seen.add(command)
        endless = command.startswith(("make demo", "volfeed run"))
        command = command.replace("make test", f"make test {FEW_TESTS}").replace("make", MAKE, 1)
        if endless:
            run_until_started(command)
        else:
            done = subprocess.run(command, shell=True, capture_output=True, text=True)
            assert done.returncode == 0, f"{line}\n{done.stdout}{done.stderr}"
            assert "Traceback" not in done.stderr


def check_output(seen, text):
    """The words must be the same, and the numbers may differ in their last digits."""
    command, _, shown = text.removeprefix("$ ").partition("\n")
    seen.add(command)
    done = subprocess.run(command, shell=True, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    ours, theirs = (re.split(r"(\d+\.\d+)", " ".join(own.split())) for own in (done.stdout, shown))
    assert ours[::2] == theirs[::2]
    assert [*map(float, ours[1::2])] == pytest.approx([*map(float, theirs[1::2])], rel=2e-3)


def run_until_started(command):
    log, own = Path("endless.log"), os.environ | {"XDG_STATE_HOME": str(Path("own").resolve())}
    with log.open("w") as errors:
        process = subprocess.Popen(command, shell=True, stderr=errors, env=own, process_group=0)
    try:
        until(lambda: '"started"' in log.read_text() or process.poll() is not None)
        assert process.poll() is None, log.read_text()
    finally:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGINT)
    until(lambda: '"stopped"' in log.read_text())
    process.wait()


def check_settings(text):
    """This connects to nothing."""
    Path("example.toml").write_text(text)
    check_config("example.toml")


def read_record(text):
    parsed = parse_messages([json.loads(text)], Context(Settings().spec, "", time="2026-03-02"))
    assert (parsed.rows, parsed.malformed) == (1, [])


def read_broker_lines(text):
    for line in text.splitlines():
        assert parse_line(line, Settings().spec, Conventions())["legs"]


def read_entry_point(text):
    """`test_registry.py` runs the adapter under this name."""
    (table := ConfigParser()).read_string(text)
    assert dict(table['project.entry-points."volfeed.adapters"']) == {"lines": '"my_feed:stream"'}


def check_query(text):
    """Excel is not at hand. The query must leave exactly the chain's texts as text."""
    table = volfeed.fit("examples/chain.csv", []).chain
    kept = json.loads("[" + re.search(r'\{(".*")\}', text)[1] + "]")
    assert kept == [*table.select_dtypes(exclude="float")]


RUNNERS = {
    "toml": check_settings,
    "json": read_record,
    "": read_broker_lines,
    "ini": read_entry_point,
    "powerquery": check_query,
}


@pytest.mark.parametrize("page", PAGES.values(), ids=PAGES)
def test_each_link_leads_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_each_file_that_the_architecture_names_exists():
    named = re.findall(r"`(\w+/[\w/]*(?:\.py)?)`", PAGES["architecture.md"].read_text())
    homes = ROOT, ROOT / "src/volfeed", ROOT / "src/volfeed/fitting"
    assert len(named) > 40
    assert [name for name in named if not any((home / name).exists() for home in homes)] == []


def test_each_setting_is_in_the_manual():
    manual, schema = "".join(map(Path.read_text, PAGES.values())), Settings.model_json_schema()
    keys = {key for own in (schema, *schema["$defs"].values()) for key in own.get("properties", ())}
    assert sorted(key for key in keys if not re.search(rf"\b{key}\b", manual)) == []
