"""Turn what a user names into sources: local files, URLs such as `s3://`, or standard input."""

import atexit
import glob
import gzip
import hashlib
import io
import os
import shutil
import sys
import tempfile
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import Any, BinaryIO, cast

from ragtrace_evaluator.errors import InputError, public_name

Location = str | os.PathLike[str]


@dataclass(frozen=True)
class Source:
    name: str
    """As the user wrote it, less a URL's login and query."""
    location: str
    """An absolute path or a URL, which another process can open too."""

    def __str__(self) -> str:
        return public_name(self.name)

    @property
    def is_remote(self) -> bool:
        return is_url(self.location)

    @property
    def suffix(self) -> str:
        return PurePosixPath(self.name.lower().removesuffix(".gz")).suffix

    @property
    def size(self) -> int:
        with self.raw() as file:
            return file.seek(0, os.SEEK_END)

    def resolve(self) -> Path:
        return Path(self.location).resolve()

    @contextmanager
    def raw(self) -> Iterator[BinaryIO]:
        try:
            with _open_remote(self.location) if self.is_remote else open(self.location, "rb") as file:
                yield file
        except (EOFError, zlib.error, gzip.BadGzipFile):
            raise InputError(f"{self}: the gzip data is damaged or cut short; copy the file again") from None
        except OSError as error:
            raise InputError(f"{self}: cannot be read: {error.strerror or error}") from None

    @contextmanager
    def unpacked(self) -> Iterator[BinaryIO]:
        with self.raw() as file:
            compressed = file.read(2) == b"\x1f\x8b"
            file.seek(0)
            yield cast(BinaryIO, gzip.GzipFile(fileobj=file)) if compressed else file

    def etag(self) -> str:
        with remote(self.location) as (store, path):
            return str(store.info(path).get("ETag") or store.checksum(path)).strip('"')

    def sha256(self) -> str:
        digest = hashlib.sha256()
        with self.raw() as file:
            # Large reads, since this runs in a thread that must win the interpreter back after each.
            buffer = memoryview(bytearray(2**23))
            while size := file.readinto(buffer):  # type: ignore[attr-defined]
                digest.update(buffer[:size])
        return digest.hexdigest()


def is_url(location: Location) -> bool:
    return "://" in str(location)


def expand(locations: Iterable[Location], what: str, suffixes: tuple[str, ...] = (".jsonl",)) -> list[Source]:
    """The files that paths, folders and globs name, each once, in a stable order."""
    found: dict[str, Source] = {}
    for location in (os.fspath(item) for item in locations):
        names, is_folder = _list_remote(location) if is_url(location) else _list_local(location)
        if is_folder:
            names = [name for name in names if name.removesuffix(".gz").endswith(suffixes)]
            if not names:
                raise InputError(f"{public_name(location)}: no {what} in this folder: it has no {suffixes[0]} files")
        if not names:
            raise InputError(f"{public_name(location)}: no such file or folder; check the path of the {what}")
        for source in map(_source, sorted(names)):
            found.setdefault(source.location, source)
    return list(found.values())


def _list_local(location: str) -> tuple[list[str], bool]:
    if os.path.isdir(location):
        return [str(path) for path in Path(location).rglob("*") if path.is_file()], True
    if location == "-" or os.path.exists(location):
        return [location], False
    return [name for name in glob.glob(location, recursive=True) if os.path.isfile(name)], False


def _source(name: str) -> Source:
    if is_url(name):
        return Source(public_name(name), name)
    if name != "-" and os.path.isfile(name):
        return Source(name, os.path.realpath(name))
    # A pipe can be read only once, and a file is read to tell its format, to score it and to hash it.
    descriptor, path = tempfile.mkstemp(prefix="ragtrace-")
    atexit.register(Path(path).unlink, missing_ok=True)
    with open(descriptor, "wb") as copy, sys.stdin.buffer if name == "-" else open(name, "rb") as pipe:
        shutil.copyfileobj(pipe, copy)
    return Source("standard input" if name == "-" else name, path)


@contextmanager
def remote(url: str) -> Iterator[tuple[Any, str]]:
    """fsspec's file system for a URL, and the path in it. Whatever the store raises becomes one line."""
    from fsspec.core import url_to_fs  # type: ignore[import-untyped]

    try:
        yield url_to_fs(url, use_listings_cache=False)
    except ImportError as error:
        advice = "pip install 'ragtrace-sdk[aws]'" if url.startswith("s3") else str(error)
        raise InputError(f"{public_name(url)}: this kind of storage needs another package: {advice}") from None
    except Exception as error:
        if isinstance(error, InputError):
            raise
        told = f"{type(error).__name__}: {error}".replace(url, public_name(url))
        raise InputError(f"{public_name(url)}: {told}; check the URL and the credentials") from None


def _list_remote(url: str) -> tuple[list[str], bool]:
    with remote(url) as (store, path):
        is_folder = not glob.has_magic(path) and store.isdir(path)
        paths = store.find(path) if is_folder else [name for name in store.glob(path) if store.isfile(name)]
        return [store.unstrip_protocol(name) for name in paths], is_folder


def _open_remote(url: str) -> BinaryIO:
    with remote(url) as (store, path):
        return cast(BinaryIO, io.BufferedReader(store.open(path, "rb", block_size=2**22)))
