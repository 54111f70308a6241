"""Where the daemon keeps its files."""

import os
from pathlib import Path

from volfeed.config.settings import Settings
from volfeed.errors import InputError


def default_data_dir() -> Path:
    return _expanded(Path(os.environ.get("XDG_STATE_HOME") or "~/.local/state", "volfeed"))


def data_dir_of(settings: Settings) -> Path:
    return _expanded(settings.data_dir or default_data_dir())


def history_dir_of(settings: Settings) -> Path:
    return settings.recorder.path or data_dir_of(settings) / "history"


def _expanded(path: Path) -> Path:
    try:
        return path.expanduser()
    except RuntimeError:
        raise InputError(
            f"there is no home folder for {path}: set HOME, or give --data-dir"
        ) from None
