"""Turn what a user names into files, and read those in blocks of whole lines."""

import glob
import gzip
import hashlib
import os
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO, cast

from ragtrace_evaluator.errors import InputError

Location = str | os.PathLike[str]

_BLOCK_BYTES = 2**20


def expand(locations: Iterable[Location], what: str, suffixes: tuple[str, ...] = (".jsonl",)) -> list[Path]:
    """The files that paths, folders and globs name, each once, in a stable order."""
    found: dict[Path, Path] = {}
    for location in locations:
        path = Path(location)
        if path.is_dir():
            files = sorted(
                file for file in path.rglob("*") if file.name.removesuffix(".gz").endswith(suffixes) and file.is_file()
            )
            if not files:
                raise InputError(f"{path}: no {what} in this folder: it has no {' or '.join(suffixes)} files")
        elif path.exists():
            files = [path]
        elif not (files := sorted(map(Path, glob.glob(str(path), recursive=True)))):
            raise InputError(f"{path}: no such file or folder; check the path of the {what}")
        for file in files:
            found.setdefault(file.resolve(), file)
    return list(found.values())


@contextmanager
def opened(path: Path) -> Iterator[BinaryIO]:
    """The file's content, unpacked if it is gzip."""
    try:
        with path.open("rb") as file:
            yield cast(BinaryIO, gzip.GzipFile(fileobj=file)) if file.peek(2)[:2] == b"\x1f\x8b" else file
    except (EOFError, zlib.error, gzip.BadGzipFile):
        raise InputError(f"{path}: the gzip data is damaged or cut short; copy the file again") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None


def blocks(path: Path) -> Iterator[tuple[int, bytes]]:
    """Blocks of whole lines, each with the number of its first line. Only the last may lack its line end."""
    line = 1
    with opened(path) as file:
        while block := file.read(_BLOCK_BYTES):
            if not block.endswith(b"\n"):
                block += file.readline()
            yield line, block.removeprefix(b"\xef\xbb\xbf") if line == 1 else block
            line += block.count(b"\n")


def head(path: Path) -> bytes:
    with opened(path) as file:
        return file.read(4096).removeprefix(b"\xef\xbb\xbf").lstrip()


def sha256(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
