"""Whether tracing is on. A module of its own, so that the check is one attribute read and imports nothing."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from ragtrace._runtime import Runtime

runtime: "Runtime | None" = None
decided = False
"""False until `configure` has run, or the first request has looked at the environment."""
