"""Write report files. A reader never sees half of one, and a failed run leaves the old ones in place."""

import contextlib
import os
import secrets
import tempfile
from collections.abc import Iterator, Sequence
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, TextIO

from ragtrace_evaluator.errors import InputError, nearest, public_name, refuse_url
from ragtrace_evaluator.read.sources import Location, is_url, remote
from ragtrace_evaluator.report.case_rows import case_rows

if TYPE_CHECKING:
    from ragtrace_evaluator.decide.evaluation import Evaluation

FORMATS = {
    "json": ("summary.json", "data", "write_summary"),
    "jsonl": ("cases.jsonl", "data", "write_cases"),
    "csv": ("results.csv", "data", "write_csv"),
    "md": ("report.md", "markdown", "write"),
    "html": ("report.html", "html", "write"),
    "junit": ("junit.xml", "junit", "write"),
}
"""Format to its file, and the module and function that write it."""
_ROWS = {"jsonl": "json_rows", "csv": "csv_rows", "junit": "junit_rows"}
"""For a report with a row per case, the `RowMaker` in its module. Its writer is handed the `Rows`."""


def check_formats(names: Sequence[str]) -> list[str]:
    for name in names:
        if name not in FORMATS:
            raise InputError(
                f"unknown format {name!r}{nearest(name, FORMATS) or '; choose from ' + ', '.join(FORMATS)}"
            )
    return list(dict.fromkeys(names or FORMATS))


def check_folder(folder: Location | None) -> None:
    """Before the work starts. A web address has no files to put reports in, and a signature is for one object."""
    if not is_url(url := str(folder)):
        refuse_url(url, "--out")
    elif "?" in url or url.lower().rpartition("::")[2].startswith(("http://", "https://")):
        raise InputError(
            f"--out {public_name(url)}: a web address or signed URL is no folder; give a path, or one like s3://bucket/run"
        )


def write_reports(evaluation: "Evaluation", folder: Location, formats: Sequence[str], forks: int = 1) -> None:
    if is_url(folder):
        # An object appears whole or not at all, so each upload is its own atomic replacement.
        with tempfile.TemporaryDirectory() as local:
            write_reports(evaluation, local, formats, forks)
            with remote(str(folder)) as (store, path):
                if "file" in store.protocol:
                    store.makedirs(path, exist_ok=True)
                for file_name in os.listdir(local):
                    store.put_file(os.path.join(local, file_name), f"{path.rstrip('/')}/{file_name}")
        return
    modules = {name: import_module(f"{__package__}.{FORMATS[name][1]}") for name in formats}
    makers = {name: getattr(module, _ROWS[name]) for name, module in modules.items() if name in _ROWS}
    with contextlib.ExitStack() as pending, case_rows(evaluation, makers, forks) as rows:
        for name in sorted(formats, key=makers.__contains__):
            file_name, _, function = FORMATS[name]
            file = pending.enter_context(replacing(Path(folder, file_name)))
            getattr(modules[name], function)(evaluation, file, *([partial(rows.of, name)] if name in makers else []))
            file.flush()


@contextlib.contextmanager
def replacing(path: Path, mode: int = 0o666) -> Iterator[TextIO]:
    """A file that takes the place of `path` once the block has ended well."""
    refuse_url(path, "--out")
    draft = path.with_name(f".{path.name}.{secrets.token_hex(4)}.tmp")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with open(
            draft, "x", encoding="utf-8", newline="", opener=lambda name, flags: os.open(name, flags, mode)
        ) as file:
            yield file
        draft.replace(path)
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror}; choose another --out") from None
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()


def sync_folder(folder: Path) -> None:
    """Make a new or renamed file outlast a power cut. Windows and some network drives cannot."""
    with contextlib.suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
