"""Where the daemon's files are, and what it had published at a given time."""

import json
from datetime import datetime
from pathlib import Path

from volfeed.adapters.archive import Archive
from volfeed.config.settings import Settings
from volfeed.daemon.board import Board
from volfeed.daemon.embedded import default_data_dir


def data_dir_of(settings: Settings) -> Path:
    return Path(settings.data_dir or default_data_dir()).expanduser()


def archive_of(settings: Settings) -> Archive:
    return Archive(settings.recorder.path or data_dir_of(settings) / "history")


def document_at(board: Board, archive: Archive, underlying: str, at: datetime) -> bytes | None:
    summary = board.summary(underlying)
    if summary and datetime.fromisoformat(summary["as_of"]) <= at:
        return board.document(underlying)
    recorded = archive.surface_at(underlying, at)
    return None if recorded is None else json.dumps(recorded).encode()
