"""Optional programs. A test's PATH holds only the basic ones, and those that it has asked for.

So a program that a test forgets to ask for is missing on every machine, CI's included.
"""

import os
import re
import shutil
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
INSTALL = "make programs"
MACHINE_PATH = os.pathsep.join([os.environ["PATH"], "/usr/sbin", f"{ROOT}/build/valkey/bin"])
OPTIONAL = set(re.findall(r"^ +([\w-]+):[\w-]+$", (ROOT / ".ci/programs").read_text(), re.M))

# POSIX's own, and valkey-server, in place of which the daemon takes the wheel's.
_BASIC = ("cp", "env", "make", "mkdir", "sh", "valkey-server")


def basic_path(folder):
    for name in _BASIC:
        if found := shutil.which(name, path=MACHINE_PATH):
            (folder / name).symlink_to(found)
    return f"{folder}{os.pathsep}{Path(sys.executable).parent}"


def program(name):
    """Put it on this test's PATH, or skip the test."""
    assert name in OPTIONAL, f"add {name} to .ci/programs, so that `{INSTALL}` installs it"
    found = shutil.which(name, path=MACHINE_PATH) or pytest.skip(f"{name} is not installed")
    if not shutil.which(name):
        Path(os.environ["PATH"].partition(os.pathsep)[0], name).symlink_to(found)
    return found
