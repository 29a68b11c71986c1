"""Append trace lines to a file, or to a folder of files that rotate."""

import contextlib
import errno
import os
import re
import secrets
import threading
import time
from pathlib import Path

from ragtrace_exporters.contract import Feedback, Trace
from ragtrace_exporters.jsontext import dumps
from ragtrace_exporters.losses import count_loss

MAX_FILE_BYTES = 64 * 2**20
TORN = b" <torn>\n"
"""Ends a line that a dying writer left unfinished, so that readers skip it and the next line stays whole."""

_FLAGS = os.O_RDWR | os.O_APPEND | os.O_CREAT | getattr(os, "O_NONBLOCK", 0) | getattr(os, "O_BINARY", 0)


def feedback_beside(traces: Path) -> Path:
    """Where the feedback on a trace file or folder goes."""
    return traces.with_suffix(".feedback.jsonl") if traces.suffix == ".jsonl" else traces / "feedback"


def refuse_url(target: object) -> None:
    """As a path, a URL would make a local folder called `s3:`. A `Path` keeps only one of its two slashes."""
    if found := re.match(r"([a-z][\w+.:-]+):[/\\]", str(target), re.IGNORECASE):
        raise ValueError(
            f"traces cannot be written to a URL ({found[1]}://...); give a local folder and ship its files, "
            "or send spans with otlp_endpoint"
        )


class JsonlSink:
    """Each line is one unbuffered append: there is no queue to overflow, and nothing for a kill to lose.

    In a folder every process has files of its own. A single `.jsonl` file is shared and never rotated.
    """

    def __init__(self, target: str | os.PathLike[str], max_file_bytes: int = MAX_FILE_BYTES) -> None:
        refuse_url(target)
        self._target = Path(target).expanduser().absolute()
        self._rotates = self._target.suffix != ".jsonl"
        self._max_file_bytes = max_file_bytes
        self._path = self._target
        self._fd: int | None = None
        self._size = self._day = self._serial = self._checked = 0
        self._pid = 0
        self._name = ""
        self._locks: dict[int, threading.RLock] = {}

    def write(self, trace: Trace | Feedback) -> bool:
        """Whether the line was written. A failure is counted, never raised."""
        line = dumps(trace) + b"\n"
        with self._own_lock():
            try:
                self._append(self._file(len(line)), line)
            except OSError as error:
                count_loss("unwritten_traces", f"cannot write traces to {self._target}: {error.strerror}")
                return False
        return True

    def reserve(self, size: int) -> tuple[Path, int]:
        """For a caller that appends `size` bytes itself: the file that they belong in, and its present length."""
        with self._own_lock():
            length = os.fstat(self._file(size)).st_size
            self._size += size
            return self._path, length

    def check(self) -> None:
        """Raise OSError now if nothing could be written later."""
        folder = self._target if self._rotates else self._target.parent
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if not os.access(folder, os.W_OK):
            raise PermissionError(errno.EACCES, os.strerror(errno.EACCES))

    def close(self) -> None:
        """Release the file. A later write opens one again."""
        with self._own_lock():
            fd, self._fd = self._fd, None
            if fd is not None:
                with contextlib.suppress(OSError):
                    os.close(fd)

    def _own_lock(self) -> "threading.RLock":
        """One lock per process, since another thread may have held the parent's at a fork."""
        pid = os.getpid()
        return self._locks.get(pid) or self._locks.setdefault(pid, threading.RLock())

    def _file(self, coming: int) -> int:
        now = int(time.time())
        if self._pid != os.getpid():
            self.close()
            # The random part tells apart containers that share a volume and a process id.
            self._pid, self._name, self._serial = os.getpid(), f"{os.getpid()}-{secrets.token_hex(3)}", 0
        if self._rotates and (now // 86400 != self._day or 0 < self._size > self._max_file_bytes - coming):
            self.close()
        if self._fd is not None and now != self._checked:
            self._checked = now
            if not self._path.exists() or not os.path.samestat(self._path.stat(), os.fstat(self._fd)):
                self.close()  # moved or deleted by a log shipper
        if self._fd is None:
            self._fd = self._open(now)
        return self._fd

    def _open(self, now: int) -> int:
        if self._rotates:
            self._serial += 1
            stamp = time.strftime("%Y%m%d-%H%M%S", time.gmtime(now))
            self._path = self._target / f"traces-{stamp}-{self._name}-{self._serial:04d}.jsonl"
        self._path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        fd = os.open(self._path, _FLAGS, 0o600)
        self._day, self._checked, self._size = now // 86400, now, 0
        with contextlib.suppress(OSError):
            if _ends_mid_line(fd):
                os.write(fd, TORN)
        return fd

    def _append(self, fd: int, line: bytes) -> None:
        written = os.write(fd, line)
        self._size += written
        if written < len(line):
            try:
                end = os.lseek(fd, 0, os.SEEK_CUR)
                if os.fstat(fd).st_size == end:
                    os.ftruncate(fd, end - written)
            except OSError:
                self.close()
            raise OSError(0, "only part of a line fitted")


def _ends_mid_line(fd: int) -> bool:
    """Whether the last line is unfinished and stays so: a live writer's long line can show in two parts."""
    size = os.lseek(fd, -1, os.SEEK_END) + 1
    if os.read(fd, 1) == b"\n":
        return False
    time.sleep(0.02)
    os.write(fd, b"")  # on Linux this waits for an append that is under way, however busy the machine
    return os.fstat(fd).st_size == size
