"""What a report records about its own run."""

import os
import secrets
import subprocess
from collections.abc import Iterable
from datetime import UTC, datetime
from pathlib import Path

from ragtrace_evaluator.decide.summary import Input, Run
from ragtrace_evaluator.read.sources import sha256


def describe_run(inputs: Iterable[tuple[str, Path]]) -> Run:
    from importlib.metadata import version

    now = datetime.now(UTC)
    return Run(
        id=f"{now:%Y%m%d-%H%M%S}-{secrets.token_hex(3)}",
        time=f"{now:%Y-%m-%dT%H:%M:%SZ}",
        git_commit=_git_commit(),
        ragtrace_version=version("ragtrace-sdk"),
        inputs=[Input(role, str(path), sha256(path)) for role, path in inputs],
    )


def _git_commit() -> str | None:
    try:
        done = subprocess.run(["git", "rev-parse", "--verify", "-q", "HEAD"], capture_output=True, text=True, timeout=5)
        found = done.stdout.strip()
    except (OSError, subprocess.TimeoutExpired):
        found = ""
    return found or os.environ.get("GITHUB_SHA") or os.environ.get("CI_COMMIT_SHA")
