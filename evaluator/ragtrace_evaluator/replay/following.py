"""Follow a folder of trace files that grow, rotate, get compressed and disappear."""

import bz2
import contextlib
import glob
import gzip
import hashlib
import lzma
import os
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import orjson
from msgspec import Struct

from ragtrace_evaluator.read.limits import MAX_LINE_BYTES
from ragtrace_exporters.sink import feedback_beside

_UNPACKERS: dict[bytes, Callable[[BinaryIO], Any]] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
_OTHER_ARCHIVES = (b"\x28\xb5\x2f\xfd", b"\x04\x22\x4d\x18", b"PK\x03\x04")
"""zstd, lz4 and zip."""
_FAULTS = (OSError, EOFError, zlib.error, lzma.LZMAError)


class Progress(Struct, kw_only=True):
    """By the hash of a file's first line, which stays when the file is renamed or compressed, or its name reused."""

    offsets: dict[str, int] = {}
    """In the uncompressed text."""
    last_lines: dict[str, tuple[int, int]] = {}
    """The length and checksum of the line before the offset. They tell apart files that start alike."""
    finished: set[str] = set()
    """The stamps of compressed files that were read to their end."""
    unread_files: dict[str, str] = {}
    """Each with the reason."""


class _File(NamedTuple):
    modified: int
    path: Path
    key: str
    size: int
    is_packed: bool

    @property
    def stamp(self) -> str:
        return f"{self.key} {self.size} {self.modified}"


class Follower:
    def __init__(self, place: Path, ignored: Path) -> None:
        self._place, self._ignored = place.resolve(), (ignored.resolve(), feedback_beside(place.resolve()))
        self._keys: dict[tuple[Path, str], str] = {}
        self._damaged: set[str] = set()

    def new_lines(self, progress: Progress) -> Iterator[bytes]:
        """The whole lines that are there now, oldest file first. `progress` covers each line as it is given."""
        for _ in range(3):
            faults = progress.unread_files = {}
            files, moved = self._files(faults), False
            progress.finished &= {file.stamp for file in files}
            for file in files:
                try:
                    if file.stamp in self._damaged:
                        raise EOFError
                    if file.stamp not in progress.finished:
                        yield from self._lines(file, progress)
                except FileNotFoundError:
                    moved = True
                except _FAULTS as error:
                    faults[self._name(file.path)] = _why(error)
                    if not getattr(error, "errno", None):
                        self._damaged.add(file.stamp)
            if not moved:
                return

    def unread_bytes(self, progress: Progress) -> int:
        """Of a compressed file only its size on disk is known."""
        return sum(
            file.size * (file.stamp not in progress.finished and file.stamp not in self._damaged)
            if file.is_packed
            else max(file.size - progress.offsets.get(self._keys.get((file.path, file.key), file.key), 0), 0)
            for file in self._files({})
        )

    def _files(self, faults: dict[str, str]) -> list[_File]:
        place, found = self._place, []
        for path in place.rglob("*.jsonl*") if place.is_dir() else place.parent.glob(f"{glob.escape(place.name)}*"):
            if ".feedback.jsonl" in path.name or any(map(path.is_relative_to, self._ignored)) or not path.is_file():
                continue
            try:
                with _opened(path) as (text, status, is_packed):
                    if key := _key(text):
                        found.append(_File(status.st_mtime_ns, path, key, status.st_size, is_packed))
            except FileNotFoundError:
                continue
            except _FAULTS as error:
                faults[self._name(path)] = _why(error)
        return sorted(found)

    def _lines(self, file: _File, progress: Progress) -> Iterator[bytes]:
        with _opened(file.path) as (text, _, is_packed):
            if (_key(text), is_packed) != (file.key, file.is_packed):
                raise FileNotFoundError  # its name has gone to another file
            key = file.key
            while not _goes_on(text, progress.offsets.get(key, 0), progress.last_lines.get(key)):
                key += "+"
            self._keys[file.path, file.key] = key
            offset = progress.offsets.get(key, 0)
            while (is_packed or offset < file.size) and (line := text.readline()) and (is_packed or _is_whole(line)):
                offset = progress.offsets[key] = offset + len(line)
                progress.last_lines[key] = len(line), zlib.crc32(line)
                yield line
        if is_packed:
            progress.finished.add(file.stamp)

    def _name(self, path: Path) -> str:
        return os.fsencode(path.relative_to(self._place.parent)).decode(errors="replace")


@contextlib.contextmanager
def _opened(path: Path) -> Iterator[tuple[BinaryIO, os.stat_result, bool]]:
    with path.open("rb") as file:
        start = file.read(6)
        file.seek(0)
        if start.startswith(_OTHER_ARCHIVES):
            raise OSError(-1, "only gzip, bzip2 and xz are read; unpack it")
        unpack = next((unpack for magic, unpack in _UNPACKERS.items() if start.startswith(magic)), None)
        with unpack(file) if unpack else file as text:
            yield text, os.fstat(file.fileno()), unpack is not None


def _key(text: BinaryIO) -> str | None:
    """None until the first line is whole."""
    first = text.readline(MAX_LINE_BYTES)
    if len(first) < MAX_LINE_BYTES and not _is_whole(first):
        return None
    return hashlib.sha256(first.removesuffix(b"\n") + b"\n").hexdigest()[:24]


def _is_whole(line: bytes) -> bool:
    try:
        return line.endswith(b"\n") or isinstance(orjson.loads(line), dict)
    except orjson.JSONDecodeError:
        return False


def _goes_on(text: BinaryIO, offset: int, last_line: tuple[int, int] | None) -> bool:
    """Whether this is the text that was read up to the offset. If so, it now stands there."""
    length, checksum = last_line or (0, 0)
    text.seek(offset - length)
    return zlib.crc32(text.read(length)) == checksum


def _why(error: BaseException) -> str:
    return getattr(error, "strerror", None) or "its compressed data is damaged, or still being written"
