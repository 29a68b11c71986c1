"""What every page shares: the index, the settings, and the templates."""

import logging
import threading
from collections.abc import Sequence
from typing import Any

import jinja2
from starlette.requests import Request
from starlette.responses import HTMLResponse

from ragtrace_evaluator.read.sources import Location
from ragtrace_evaluator.report.html import environment
from ragtrace_evaluator.score.options import Options
from ragtrace_evaluator.ui.history import History
from ragtrace_evaluator.ui.review.desk import Desk

_IDLE_S, _AFTER_FAULT_S = 0.25, 5


class Workbench:
    def __init__(self, traces: Sequence[Location], options: Options, labels: str | None = None) -> None:
        self.traces, self.options = traces, options
        self.history = History()
        self.desk = Desk(traces, options, labels)
        self.index = self.desk.index
        self._templates = environment(jinja2.PackageLoader("ragtrace_evaluator.ui"))
        self._stopping = threading.Event()

    def page(self, template: str, status: int = 200, **values: Any) -> HTMLResponse:
        return HTMLResponse(self._templates.get_template(template).render(bench=self, **values), status)

    def start(self) -> None:
        threading.Thread(target=self._follow, daemon=True).start()

    def stop(self) -> None:
        self._stopping.set()

    def _follow(self) -> None:
        while not self._stopping.is_set():
            try:
                pause = 0 if self.index.step() else _IDLE_S
            except Exception:
                logging.getLogger("ragtrace").exception("indexing failed, and is tried again")
                pause = _AFTER_FAULT_S
            self._stopping.wait(pause)


def workbench_of(request: Request) -> Workbench:
    bench: Workbench = request.app.state.workbench
    return bench
