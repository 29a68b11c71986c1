"""Follow a folder of trace files that grow, rotate and disappear."""

import hashlib
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from ragtrace_evaluator.read.lines import MAX_LINE_BYTES
from ragtrace_exporters.sink import feedback_beside


class Followed(NamedTuple):
    key: str
    """The hash of the file's first line, which stays with its content when a file is renamed or its name reused."""
    path: Path
    size: int


class Follower:
    def __init__(self, place: Path, ignored: Path) -> None:
        self._place, self._ignored = place.resolve(), (ignored.resolve(), feedback_beside(place.resolve()))

    def files(self) -> list[Followed]:
        """Those that have a whole line, the oldest first."""
        place = self._place
        paths = place.rglob("*.jsonl*") if place.is_dir() else place.parent.glob(f"{place.name}*")
        found: dict[str, tuple[float, Followed]] = {}
        for path in paths:
            if (
                path.suffix == ".gz"
                or path.name.endswith(".feedback.jsonl")
                or any(map(path.is_relative_to, self._ignored))
            ):
                continue
            try:
                with path.open("rb") as file:
                    first, status = file.readline(MAX_LINE_BYTES), path.stat()
            except (FileNotFoundError, IsADirectoryError):
                continue
            key = hashlib.sha256(first).hexdigest()[:24]
            if first.endswith(b"\n") and (key not in found or found[key][1].size < status.st_size):
                found[key] = status.st_mtime, Followed(key, path, status.st_size)
        return [file for _, file in sorted(found.values())]


def lines_from(file: Followed, offset: int) -> Iterator[bytes]:
    """The whole lines from an offset to where the file ended when it was listed."""
    try:
        with file.path.open("rb") as opened:
            if hashlib.sha256(opened.readline(MAX_LINE_BYTES)).hexdigest().startswith(file.key):
                opened.seek(offset)
                while opened.tell() < file.size and (line := opened.readline()).endswith(b"\n"):
                    yield line
    except FileNotFoundError:
        return
