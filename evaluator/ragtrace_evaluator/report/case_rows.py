"""The rows of the reports that have one for each case: made in one pass, and by several processes for a large run."""

import contextlib
import gc
import multiprocessing
import tempfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from pathlib import Path
from typing import TYPE_CHECKING

from ragtrace_evaluator.errors import InputError

if TYPE_CHECKING:
    from ragtrace_evaluator.decide.evaluation import Evaluation, ScoredConfig
    from ragtrace_evaluator.diagnose.result import CaseResult

RowMaker = Callable[["Evaluation", "ScoredConfig", Sequence["CaseResult"]], bytes]
"""Some cases of a config, as a report has them."""
Rows = Callable[["ScoredConfig"], Iterator[bytes]]
"""All that one `RowMaker` made of a config, in order."""

_BLOCK = 1024
_AT_ONCE = 128
"""So few cases stay in the processor's cache from one report to the next."""


class CaseRows:
    """Each block of cases leaves a file per report, which waits in `folder` until that report is written."""

    def __init__(self, evaluation: "Evaluation", makers: Mapping[str, RowMaker], folder: str) -> None:
        self._evaluation, self._makers, self._folder = evaluation, makers, folder
        self.blocks = [
            (scored, range(scored.table.size)[start : start + _BLOCK])
            for scored in (evaluation._configs.values() if makers else ())
            for start in range(0, scored.table.size, _BLOCK)
        ]
        self.making: Iterator[int] = map(self.make, range(len(self.blocks)))
        self._last_made = -1

    def make(self, block: int) -> int:
        scored, rows = self.blocks[block]
        cases = scored.cases(rows, for_export=True)
        with contextlib.ExitStack() as opened:
            files = {name: opened.enter_context(self._path(name, block).open("wb")) for name in self._makers}
            for start in range(0, len(rows), _AT_ONCE):
                some = [next(cases) for _ in rows[start : start + _AT_ONCE]]
                for name, maker in self._makers.items():
                    files[name].write(maker(self._evaluation, scored, some))
        return block

    def of(self, name: str, scored: "ScoredConfig") -> Iterator[bytes]:
        for block, (config, _) in enumerate(self.blocks):
            if config is scored:
                while self._last_made < block:
                    self._last_made = next(self.making)
                yield self._path(name, block).read_bytes()
                self._path(name, block).unlink()

    def _path(self, name: str, block: int) -> Path:
        return Path(self._folder, f"{block}.{name}")


@contextlib.contextmanager
def case_rows(evaluation: "Evaluation", makers: Mapping[str, RowMaker], forks: int) -> Iterator[CaseRows]:
    """With several `forks`, the work starts at once, and goes on while other reports are written."""
    with tempfile.TemporaryDirectory() as folder:
        rows = CaseRows(evaluation, makers, folder)
        if (forks := min(forks, len(rows.blocks) // 2)) < 2:
            yield rows
            return
        pool = ProcessPoolExecutor(forks, multiprocessing.get_context("fork"), _start_worker, (rows,))
        try:
            rows.making = pool.map(_work, range(len(rows.blocks)))
            yield rows
        except BrokenProcessPool:
            raise InputError("a worker process died, perhaps for lack of memory; try a smaller --jobs") from None
        finally:
            pool.shutdown(cancel_futures=True)


_worker_rows: CaseRows


def _start_worker(rows: CaseRows) -> None:
    global _worker_rows
    _worker_rows = rows
    gc.freeze()  # a collection would copy every page that is shared with the parent


def _work(block: int) -> int:
    return _worker_rows.make(block)
