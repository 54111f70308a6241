"""The embedded server's files after a crash: what can be mended, and the steps for what cannot.

The server keeps a snapshot (the base), the commands since (the increments), and a manifest that
lists them. Left alone it would start from nothing without a manifest, and overwrite the rest.
"""

import json
import mmap
import os
import re
import shlex
import shutil
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path

import structlog

from volfeed.errors import InputError

_NAME = re.compile(r"appendonly\.aof\.(\d+)\.(base\.rdb|base\.aof|incr\.aof)")
_LISTED = re.compile(r"file (\S+) seq \d+ type ([bih])( .*)?\n")
_COUNT, _LENGTH = re.compile(rb"\*(\d{1,9})\r\n"), re.compile(rb"\$(\d{1,10})\r\n")
_UNFINISHED = re.compile(rb"([*$]\d{0,10}\r?)?")
_BEGINS, _ENDS = b"$5\r\nmulti\r\n", b"$4\r\nexec\r\n"
_LEAST_BASE, _CHECKSUM = 18, 8  # bytes
_SIZES_FORMAT = 1

_log = structlog.get_logger()


class AppendLog:
    def __init__(self, server_folder: Path) -> None:
        self._folder, self._sizes = server_folder / "appendonlydir", server_folder / "sizes.json"
        self._manifest = self._folder / "appendonly.aof.manifest"

    def note_sizes(self) -> None:
        """After a stop. A file that is later cut between two commands shows in no other way."""
        with suppress(OSError):
            sizes = {path.name: path.stat().st_size for path in self._present()}
            self._sizes.write_text(json.dumps({"format": _SIZES_FORMAT, "sizes": sizes}))

    def check(self) -> None:
        """Before a start: all that the server would not notice, or would not say."""
        if not (self._present() or self._manifest.exists()):
            return
        for path in self._listed() or self._list_again():
            if path.suffix == ".rdb" and not (path.exists() and path.stat().st_size >= _LEAST_BASE):
                raise self.refusal(f"its snapshot {path.name} is missing or empty")
            if not path.exists():
                _log.warning(
                    "a file of the server's log is missing, and its writes are lost", file=str(path)
                )
                path.touch(0o600)
            elif (
                ".incr." in path.name
                and (lost := self._size_at_stop(path) - path.stat().st_size) > 0
            ):
                _log.warning(
                    "a file of the server's log has lost its end", file=str(path), bytes=lost
                )
        self._sizes.unlink(missing_ok=True)

    def mend(self) -> bool:
        """After a start that failed: cut off a torn end. Return whether there was one."""
        files, mended = self._listed(), False
        for path in (path for path in files if path.stat().st_size):
            with path.open("rb") as file, mmap.mmap(file.fileno(), 0, prot=mmap.PROT_READ) as data:
                size, torn = len(data), True
                if path.suffix == ".rdb":
                    sound = _end_of_snapshot(data)
                else:
                    sound, torn = _end_of_commands(data)
            if sound == size:
                continue
            if not torn:
                raise self.refusal(
                    f"{path.name} is damaged at byte {sound} of {size}",
                    f"To keep what was written before that, copy {self._folder} somewhere safe, "
                    f"run `truncate -s {sound} {shlex.quote(str(path))}`, and start again. ",
                )
            copy = self._keep_copy(path)
            os.truncate(path, sound)
            _log.warning(
                "the torn end of the server's log is cut off, and any writes in it are lost",
                file=str(path),
                bytes=size - sound,
                copy=str(copy),
            )
            mended = True
        return mended

    def refusal(self, cause: str, steps: str = "") -> InputError:
        folder = shlex.quote(str(self._folder))
        return InputError(
            f"the embedded server cannot load its data: {cause}. {steps}To start with no books, "
            f"counts or open alerts, run `mv {folder} {folder}.damaged`, or else restore that "
            "folder from a backup. The history is kept either way"
        )

    def _present(self) -> list[Path]:
        """The base first, and then the increments in order."""
        found = ((_NAME.fullmatch(path.name), path) for path in self._folder.glob("*"))
        order = sorted((name[2], int(name[1]), path) for name, path in found if name)
        return [path for *_, path in order]

    def _listed(self) -> list[Path]:
        """None unless the manifest is whole."""
        text = self._manifest.read_text("latin-1") if self._manifest.exists() else ""
        lines = [_LISTED.fullmatch(line) for line in text.splitlines(keepends=True)]
        if not (lines and all(lines) and any(line and line[2] == "i" for line in lines)):
            return []
        return [self._folder / line[1] for line in lines if line and line[2] != "h"]

    def _list_again(self) -> list[Path]:
        files = self._present()
        if sum(".base." in path.name for path in files) != 1:
            raise self.refusal("its manifest is damaged, and it has no one snapshot to start from")
        copy = self._keep_copy(self._manifest) if self._manifest.exists() else None
        parts = (path.name.split(".") for path in files)
        self._manifest.write_text(
            "".join(f"file {'.'.join(own)} seq {own[2]} type {own[3][0]}\n" for own in parts)
        )
        _log.warning(
            "the manifest of the server's log was damaged or missing, and is written again",
            file=str(self._manifest),
            copy=copy and str(copy),
        )
        return files

    def _size_at_stop(self, path: Path) -> int:
        with suppress(OSError, ValueError, LookupError, TypeError):
            return int(json.loads(self._sizes.read_bytes())["sizes"][path.name])
        return 0

    def _keep_copy(self, path: Path) -> Path:
        folder = self._folder.with_name("damaged")
        copy = folder / f"{datetime.now(UTC):%Y%m%dT%H%M%S.%f}-{path.name}"
        try:
            folder.mkdir(0o700, exist_ok=True)
            shutil.copy(path, copy)
        except OSError as error:
            copy.unlink(missing_ok=True)
            raise self.refusal(
                f"{path.name} is damaged, and no copy can be kept in {folder}: {error.strerror}",
                f"To have it mended, free {path.stat().st_size} bytes there, and start again. ",
            ) from None
        return copy


def _without_zeros(data: mmap.mmap) -> int:
    """A power cut can leave a file its length, but not its last contents."""
    end = len(data)
    while end and not (kept := data[max(end - 2**16, 0) : end].rstrip(b"\0")):
        end = max(end - 2**16, 0)
    return end and max(end - 2**16, 0) + len(kept)


def _end_of_snapshot(data: mmap.mmap) -> int:
    """It ends with 0xFF and a checksum, whose own last bytes may be zeros."""
    end = _without_zeros(data)
    ends = range(max(end, _LEAST_BASE), min(end + _CHECKSUM, len(data)) + 1)
    return next((at for at in (len(data), *ends) if data[at - _CHECKSUM - 1] == 0xFF), len(data))


def _end_of_commands(data: mmap.mmap) -> tuple[int, bool]:
    """Where the last whole transaction ends, and whether only an unfinished one follows."""
    end, at, sound, within = _without_zeros(data), 0, 0, False
    while command := _COUNT.match(data, at, end):
        at = command.end()
        for _ in range(int(command[1])):
            if not (word := _LENGTH.match(data, at, end)):
                return sound, bool(_UNFINISHED.fullmatch(data, at, end))
            if (at := word.end() + int(word[1]) + 2) > end:
                return sound, True
            if data[at - 2 : at] != b"\r\n":
                return sound, False
        if command[1] == b"1":
            name = data[command.end() : at].lower()
            within = name == _BEGINS or (within and name != _ENDS)
        sound = sound if within else at
    return sound, bool(_UNFINISHED.fullmatch(data, at, end))
