"""What is new in a growing file, or in a drop folder."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

_AT_ONCE = 8 * 2**20
_UNFINISHED = (".tmp", ".part", ".crdownload")


class Follower:
    """Each call of `new_files` yields files to read, with a name for messages."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._seen: dict[Path, tuple[int, int]] = {}
        self._read: dict[Path, tuple[int, int]] = {}
        self._inode = self._offset = self._lines = 0

    def new_files(self) -> Iterator[tuple[Path, str]]:
        yield from self._dropped() if self._path.is_dir() else self._grown()

    def _dropped(self) -> Iterator[tuple[Path, str]]:
        """A file is read once it has stood still from one look to the next."""
        files = (own for own in self._path.iterdir() if own.is_file() and own.name[0] != ".")
        stats = {own: own.stat() for own in files if own.suffix not in _UNFINISHED}
        before, self._seen = self._seen, {p: (s.st_mtime_ns, s.st_size) for p, s in stats.items()}
        self._read = {path: mark for path, mark in self._read.items() if path in stats}
        for path, mark in sorted(self._seen.items(), key=lambda pair: pair[1]):
            if before.get(path) == mark != self._read.get(path):
                self._read[path] = mark
                yield path, str(path)

    def _grown(self) -> Iterator[tuple[Path, str]]:
        """The whole new lines, under the file's headings. One that is replaced starts again."""
        stat = self._path.stat()
        if stat.st_ino != self._inode or stat.st_size < self._offset:
            self._inode, self._offset, self._lines = stat.st_ino, 0, 0
        with self._path.open("rb") as file:
            first = file.readline(_AT_ONCE)
            file.seek(self._offset)
            new = file.read(_AT_ONCE)
        if new := new[: new.rfind(b"\n") + 1]:
            head = first if self._offset and not first.lstrip().startswith(b"{") else b""
            name = f"{self._path}, after line {self._lines}"
            self._offset, self._lines = self._offset + len(new), self._lines + new.count(b"\n")
            with tempfile.NamedTemporaryFile() as part:
                part.write(head + new)
                part.flush()
                yield Path(part.name), name
