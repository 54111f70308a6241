"""Files that a command writes."""

import os
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from volfeed.errors import InputError


def is_among(path: Path, read: Iterable[Path | str | None]) -> bool:
    """Whether it is one of those files, by any name. An address or a preset is none."""
    files = (Path(own) for own in read if own)
    return path.exists() and any(own.exists() and own.samefile(path) for own in files)


def write_whole(path: Path, content: bytes) -> None:
    """A failure leaves no part of a file, and an earlier one as it was."""
    try:
        if path.exists() and not path.is_file():  # a device or a pipe
            path.write_bytes(content)
            return
        target = path.resolve()
        draft = target.with_name(f".unfinished-{os.getpid()}")
        try:
            draft.write_bytes(content)
            with suppress(FileNotFoundError):
                draft.chmod(target.stat().st_mode)
            draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
