"""The suite's own promises about optional programs."""

import os
import subprocess

import pytest

from tests.support import programs


@pytest.fixture
def machine(tmp_path, monkeypatch):
    """One on which a single program is installed, a stand-in for curl."""
    (curl := tmp_path / "curl").write_text("#!/bin/sh\necho here")
    curl.chmod(0o755)
    monkeypatch.setattr(programs, "MACHINE_PATH", str(tmp_path))


@pytest.mark.parametrize("name", sorted(programs.OPTIONAL - {"make"}))
def test_a_program_that_is_not_asked_for_is_missing_even_where_it_is_installed(name):
    assert subprocess.run(["sh", "-c", f"command -v {name}"]).returncode != 0


def test_asking_puts_it_on_the_path_or_skips(machine):
    programs.program("curl")
    assert subprocess.check_output(["sh", "-c", "curl"]) == b"here\n"
    with pytest.raises(pytest.skip.Exception, match="mosquitto is not installed"):
        programs.program("mosquitto")
    with pytest.raises(AssertionError, match=r"add nginx to \.ci/programs"):
        programs.program("nginx")


@pytest.mark.parametrize("in_ci", ["", "true"])
def test_a_run_ends_by_naming_what_it_skipped_and_in_ci_fails(pytester, monkeypatch, in_ci):
    monkeypatch.setenv("CI", in_ci)
    monkeypatch.setenv("PYTHONPATH", str(programs.ROOT), prepend=os.pathsep)
    pytester.makeconftest((programs.ROOT / "tests/conftest.py").read_text())
    pytester.makepyfile(
        "from tests.support import programs\n"
        "def test_it():\n"
        "    programs.MACHINE_PATH = '/nowhere'\n"
        "    programs.program('curl')\n"
    )
    monkeypatch.setenv("PYTEST_DISABLE_PLUGIN_AUTOLOAD", "1")
    run = pytester.runpytest_subprocess()
    assert run.ret == bool(in_ci)
    assert in_ci or run.outlines[-2:] == [
        "skipped 1: curl is not installed",
        "To install the missing programs, run: make programs",
    ]
