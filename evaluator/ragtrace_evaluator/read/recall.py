"""Read a few of a run's traces again, so that the run need not keep the text of every chunk."""

import contextlib
from collections import Counter
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, replace

from ragtrace_evaluator.errors import InputError
from ragtrace_evaluator.read.corpus import Corpus
from ragtrace_evaluator.read.inputs import TraceInput
from ragtrace_evaluator.read.lines import Reading
from ragtrace_exporters.contract import Chunk, Trace

_MOST_TRACES = 100_000


@dataclass(frozen=True)
class Recall:
    source: TraceInput
    reading: Reading
    corpus: Corpus | None
    config_of: Callable[[Trace], str]

    def has_text(self) -> bool:
        """Going by the first traces of each file."""
        return self.corpus is not None or any(
            isinstance(chunk, Chunk) and chunk.text is not None
            for trace in replace(self.source).sample(self.reading.fresh())
            for chunks in (trace.context_chunks, trace.reranked_chunks, trace.retrieved_chunks)
            for chunk in chunks or ()
        )

    def traces(self, wanted: Collection[tuple[str, int]]) -> Iterator[tuple[tuple[str, int], Trace]]:
        """By config and row. The files may have changed since, and those far into a large run are left out."""
        left = {place for place in wanted if place[1] < _MOST_TRACES}
        rows: Counter[str] = Counter()
        with contextlib.suppress(InputError):
            for batch in self.source.batches(self.reading.fresh()) if left else ():
                for trace in batch:
                    config = self.config_of(trace)
                    if (place := (config, rows[config])) in left:
                        left.remove(place)
                        yield place, trace
                    rows[config] += 1
                if not left:
                    return
