"""Whether tracing is on. A module of its own, so that the check is one attribute read."""

import threading
from collections.abc import Callable
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from ragtrace._spans.runtime import Runtime, Settings
    from ragtrace_exporters.contract import Trace

runtime: "Runtime | None" = None
decided = False
"""False until `configure` has run, or the first request has looked at the environment."""
settings: "Settings | None" = None
receiver: "Callable[[Trace], object] | None" = None
"""Inside `redirected`, the one place where traces go."""
lock = threading.RLock()
