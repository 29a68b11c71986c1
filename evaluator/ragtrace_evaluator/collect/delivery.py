"""Put lines into their file exactly once, however often an attempt is cut short."""

import os
import stat
from collections import Counter

from ragtrace_evaluator.collect.journal import Parcel
from ragtrace_evaluator.report.files import sync_folder
from ragtrace_exporters.sink import TORN


def deliver(parcel: Parcel) -> None:
    """Append the lines that the file lacks, and return once they are on disk."""
    parcel.file.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    descriptor = os.open(parcel.file, os.O_RDWR | os.O_APPEND | os.O_CREAT | getattr(os, "O_BINARY", 0), 0o600)
    try:
        is_file = stat.S_ISREG(os.fstat(descriptor).st_mode)  # a pipe can be neither read back nor synced
        rest = _missing(descriptor, parcel) if is_file else parcel.lines
        while rest:
            rest = rest[os.write(descriptor, rest) :]
        if is_file:
            os.fsync(descriptor)
    finally:
        os.close(descriptor)
    sync_folder(parcel.file.parent)


def _missing(descriptor: int, parcel: Parcel) -> bytes:
    missing, unfinished = Counter(parcel.lines.splitlines(keepends=True)), b""
    with open(descriptor, "rb", closefd=False) as file:
        file.seek(parcel.offset)
        for line in file:
            if line in missing:
                missing[line] -= 1
            unfinished = b"" if line.endswith(b"\n") else line
    rest = b"".join(missing.elements())
    return rest[len(unfinished) :] if rest.startswith(unfinished) else TORN + rest
