"""Where the daemon's files are, and what it had published at a given time."""

import json
from datetime import datetime
from pathlib import Path

from volfeed.adapters.archive import Archive
from volfeed.config.settings import Settings
from volfeed.daemon.embedded import default_data_dir
from volfeed.market.instants import to_instant
from volfeed.store.board import Board


def data_dir_of(settings: Settings) -> Path:
    return Path(settings.data_dir or default_data_dir()).expanduser()


def archive_of(settings: Settings) -> Archive:
    return Archive(settings.recorder.path or data_dir_of(settings) / "history")


def document_at(board: Board, archive: Archive, underlying: str, at: datetime) -> bytes | None:
    if recent := board.document_at(underlying, to_instant(at)):
        return recent
    recorded = archive.surface_at(underlying, at)
    return None if recorded is None else json.dumps(recorded).encode()
