import os
from collections import Counter

import pytest
from hypothesis import settings

from tests.support.programs import INSTALL, basic_path
from tests.support.servers import Daemon, redis_server
from volfeed.daemon.fast_import import without_collection

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


@pytest.hookimpl(wrapper=True)
def pytest_collection():
    with without_collection():
        return (yield)


def pytest_collection_modifyitems(items):
    """The longest tests go first, so that no worker is left alone with them at the end."""
    items.sort(key=lambda item: "start" not in getattr(item, "fixturenames", ()))


def pytest_unconfigure(config):
    """The run ends with what it skipped, and how to get it."""
    reporter = config.pluginmanager.get_plugin("terminalreporter")
    skipped = reporter.stats.get("skipped", []) if reporter else []
    causes = Counter(report.longrepr[2].removeprefix("Skipped: ") for report in skipped)
    for cause, count in sorted(causes.items()):
        reporter.write_line(f"skipped {count}: {cause}")
    if any("is not installed" in cause for cause in causes):
        reporter.write_line(f"To install the missing programs, run: {INSTALL}")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    """In CI, a missing program or data set is a failure."""
    report = yield
    if report.skipped and os.environ.get("CI"):
        report.outcome = "failed"
        report.longrepr = f"a test may not skip in CI: {report.longrepr}"
    return report


@pytest.fixture(autouse=True)
def _plain_environment(monkeypatch, tmp_path, tmp_path_factory):
    monkeypatch.setenv("PATH", basic_path(tmp_path_factory.mktemp("bin")))
    for name in [name for name in os.environ if name.startswith("VOLFEED_")]:
        monkeypatch.delenv(name)
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "state"))


@pytest.fixture
def redis_url(tmp_path):
    """A real Valkey, on a free loopback port."""
    with redis_server(tmp_path) as url:
        yield url


@pytest.fixture
def start(tmp_path):
    """Start `volfeed` with these arguments, and stop it after the test."""
    started = []

    def start(*arguments, config=None):
        if config is not None:
            path = tmp_path / f"config{len(started)}.toml"
            path.write_text(config)
            arguments = (*arguments, path)
        started.append(Daemon(arguments, tmp_path / f"log{len(started)}"))
        return started[-1]

    yield start
    for daemon in started:
        daemon.stop()


@pytest.fixture
def short_searches(monkeypatch):
    """For a daemon or a replay whose annealing is not what is tested."""
    monkeypatch.setenv("VOLFEED_ANNEALING__MAX_EVALUATIONS", "30")
