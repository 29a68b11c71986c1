"""Change one row of a JSONL file that people, other tabs and other processes change too."""

import codecs
import contextlib
import hashlib
import json
import os
import secrets
import sys
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import msgspec

from ragtrace_evaluator.errors import InputError
from ragtrace_evaluator.report.files import sync_folder

_TRIES = 5
_threads = threading.Lock()


class ConflictError(InputError):
    """The row is no longer the one that the reviewer saw."""


class Change(NamedTuple):
    """A row is known by its bytes, wherever it has moved. None is no row."""

    path: Path
    before: bytes | None
    after: bytes | None


def version_of(row: bytes | None) -> str:
    return "" if row is None else hashlib.sha256(row).hexdigest()[:16]


def require_version(path: Path, row: bytes | None, version: str) -> None:
    if version_of(row) != version:
        raise _conflict(path)


def content_of(path: Path) -> bytes | None:
    try:
        return path.read_bytes()
    except FileNotFoundError:
        return None
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None


def rows_in(content: bytes) -> list[tuple[int, bytes]]:
    """The lines that are not blank, each with its number."""
    lines = content.removeprefix(codecs.BOM_UTF8).split(b"\n")
    return [(number, line.strip()) for number, line in enumerate(lines, 1) if line.strip()]


def with_keys(row: bytes | None, values: Mapping[str, Any]) -> bytes:
    """Other keys keep their place, and their values their spelling."""
    try:
        raw = {
            key: bytes(value) for key, value in msgspec.json.decode(row or b"{}", type=dict[str, msgspec.Raw]).items()
        }
    except msgspec.DecodeError:  # NaN or a lone surrogate, as Python writes them
        raw = {key: json.dumps(value).encode() for key, value in json.loads(row or b"{}").items()}
    raw |= {key: _encoded(value) for key, value in values.items()}
    return b"{" + b", ".join(_encoded(key) + b": " + value for key, value in raw.items()) + b"}"


def edit(path: Path, decide: Callable[[bytes], Change], start: Callable[[], bytes] = bytes) -> Change:
    """`decide` is given the file as it is now, or `start()` if there is none. On return the change is on disk."""
    with locked(path):
        for _ in range(_TRIES):
            found = content_of(path)
            content = start() if found is None else found
            change = decide(content)
            if _replace(path, found, _applied(content, change)):
                return change
    raise ConflictError(f"{path} keeps being changed by another program, so nothing was saved; try again")


def undo(change: Change) -> None:
    edit(change.path, lambda _: Change(change.path, change.after, change.before))


def append(path: Path, rows: Sequence[Mapping[str, Any]]) -> None:
    edit(path, lambda now: Change(path, None, _ending(now).join(map(_encoded, rows)) or None))


@contextlib.contextmanager
def locked(path: Path) -> Iterator[None]:
    """The lock is on the folder: the file is replaced, and a lock file would end up in git. It dies with its holder."""
    with _threads, contextlib.ExitStack() as held:
        try:
            (folder := path.resolve().parent).mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"{path}: cannot be written: {error.strerror}") from None
        if sys.platform != "win32":
            import fcntl

            # Where a file system has no locks, the last look in `_replace` is what is left.
            with contextlib.suppress(OSError):
                held.callback(os.close, handle := os.open(folder, os.O_RDONLY))
                fcntl.flock(handle, fcntl.LOCK_EX)
        yield


def _conflict(path: Path) -> ConflictError:
    return ConflictError(
        f"This row of {path} was changed elsewhere, so nothing was saved. The page now shows that edit."
    )


def _encoded(value: object) -> bytes:
    return json.dumps(value, ensure_ascii=False).encode(errors="replace")


def _ending(content: bytes) -> bytes:
    return b"\r\n" if content.partition(b"\n")[0].endswith(b"\r") else b"\n"


def _applied(content: bytes, change: Change) -> bytes:
    mark = codecs.BOM_UTF8 * content.startswith(codecs.BOM_UTF8)
    body, ending = content[len(mark) :], _ending(content)
    if change.before is None:
        is_open = body[-1:] not in (b"", b"\n")
        return content if change.after is None else content + ending * is_open + change.after + ending
    lines = body.split(b"\n")
    if not any(line.strip() == change.before for line in lines):
        raise _conflict(change.path)
    # Rows that repeat each other are read as one, so they change as one.
    kept = (line for line in lines if change.after is not None or line.strip() != change.before)
    return mark + b"\n".join(
        line.replace(change.before, change.after or b"") if line.strip() == change.before else line for line in kept
    )


def _replace(path: Path, expected: bytes | None, content: bytes) -> bool:
    """False if the file is no longer `expected`: an editor takes no lock."""
    target = path.resolve()
    draft = target.with_name(f".{target.name}.{secrets.token_hex(4)}.tmp")
    try:
        if expected is not None and not os.access(target, os.W_OK):
            raise PermissionError(0, "it is read-only")
        with open(draft, "xb", opener=lambda name, flags: os.open(name, flags, 0o600)) as file:
            if expected is not None:
                draft.chmod(target.stat().st_mode & 0o777)
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        if content_of(path) != expected:
            return False
        draft.replace(target)
        sync_folder(target.parent)
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror}; nothing was saved") from None
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()
    return True
