"""Where the daemon keeps its files."""

import os
from pathlib import Path

from volfeed.config.settings import Settings


def default_data_dir() -> Path:
    return Path(os.environ.get("XDG_STATE_HOME") or Path.home() / ".local" / "state") / "volfeed"


def data_dir_of(settings: Settings) -> Path:
    return Path(settings.data_dir or default_data_dir()).expanduser()


def history_dir_of(settings: Settings) -> Path:
    return settings.recorder.path or data_dir_of(settings) / "history"
