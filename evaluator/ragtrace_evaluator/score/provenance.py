"""What a report records about its own run."""

import contextlib
import os
import secrets
import subprocess
import threading
from collections.abc import Sequence
from datetime import UTC, datetime

from ragtrace_evaluator.decide.summary import Input, Run
from ragtrace_evaluator.errors import InputError
from ragtrace_evaluator.read.sources import Source


class RunRecorder:
    """Hashes the inputs in the background, while they are scored."""

    def __init__(self, in_advance: bool = True, selection: str | None = None) -> None:
        self._selection = selection
        self._started, self._commit, self._in_advance = datetime.now(UTC), _git_commit(), in_advance
        self._inputs: list[tuple[str, Source]] = []
        self._hashes: dict[Source, str] = {}
        self._unhashed: tuple[str, ...] = ()
        self._threads: list[threading.Thread] = []

    def hash(self, inputs: Sequence[tuple[str, Source]]) -> None:
        """Takes all the inputs so far, and starts on the new ones."""
        new, self._inputs = [source for _, source in inputs[len(self._inputs) :]], list(inputs)
        if self._in_advance:
            self._threads.append(threading.Thread(target=self._hash_local_files, args=(new,), daemon=True))
            self._threads[-1].start()

    def leave_unhashed(self, *roles: str) -> None:
        """For files that grow all the time, and would be read again for every report."""
        self._unhashed = roles

    def result(self) -> Run:
        from importlib.metadata import version

        run = Run(
            id=f"{self._started:%Y%m%d-%H%M%S}-{secrets.token_hex(3)}",
            time=f"{self._started:%Y-%m-%dT%H:%M:%SZ}",
            git_commit=self._commit,
            ragtrace_version=version("ragtrace-sdk"),
            inputs=[],
            duration_s=round((datetime.now(UTC) - self._started).total_seconds(), 3),
            selection=self._selection,
        )
        for thread in self._threads:
            thread.join()
        for role, source in self._inputs:
            # Hashing would download an object again, and the store has a checksum of its own.
            unread = source.is_remote or role in self._unhashed
            digest = None if unread else self._hashes.get(source) or source.sha256()
            run.inputs.append(Input(role, str(source), digest, source.etag() if source.is_remote else None))
        return run

    def _hash_local_files(self, sources: list[Source]) -> None:
        with contextlib.suppress(InputError):
            for source in sources:
                if not source.is_remote:
                    self._hashes[source] = source.sha256()


def _git_commit() -> str | None:
    try:
        done = subprocess.run(["git", "rev-parse", "--verify", "-q", "HEAD"], capture_output=True, text=True, timeout=5)
        found = done.stdout.strip()
    except (OSError, subprocess.TimeoutExpired):
        found = ""
    return found or os.environ.get("GITHUB_SHA") or os.environ.get("CI_COMMIT_SHA")
