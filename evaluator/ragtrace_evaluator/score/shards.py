"""Split traces into shards, score those here, in processes or on a Dask cluster, and merge the tables."""

import contextlib
import gc
import multiprocessing
import os
import sys
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from dataclasses import dataclass, replace
from typing import NamedTuple

from ragtrace_evaluator.decide.table import Table
from ragtrace_evaluator.errors import InputError, require
from ragtrace_evaluator.read.copies import Copies
from ragtrace_evaluator.read.inputs import TraceInput
from ragtrace_evaluator.read.lines import Reading
from ragtrace_evaluator.read.ranges import can_split, read_range
from ragtrace_evaluator.score.scorer import Plan, Scorer
from ragtrace_exporters.contract import Trace

_SHARD_BYTES = (2**16, 32 * 2**20)
_WORTH_PROCESSES = 24 * 2**20
_MOST_BY_DEFAULT = 8


@dataclass(frozen=True)
class Workers:
    jobs: int | None = None
    """None takes the cores for large input where processes can fork, and 0 does so everywhere."""
    scheduler: str | None = None
    progress: Callable[[int], object] | None = None


class Shard(NamedTuple):
    traces: TraceInput
    span: tuple[int, int] | None = None
    """The lines that start within these bytes of the one file."""


class Scores(NamedTuple):
    tables: dict[str, Table]
    reading: Reading
    copies: Copies


def score(plan: Plan, traces: TraceInput, reading: Reading, workers: Workers) -> dict[str, Table]:
    """A table per config. Shards merge in order, so the result does not depend on how the work was split."""
    skims = plan.skims and bool(traces.files)
    told, copies = reading.fresh(), Copies(by_ids=skims)
    scorer = _score_all(plan, traces, told, copies, workers)
    if skims and copies.count:
        # Skimmed lines show only that their ids are equal. It takes the rest to tell whether they are copies.
        return score(replace(plan, may_skim=False), traces, reading, replace(workers, progress=None))
    reading.absorb(told)
    reading.fields |= told.fields
    reading.paths |= told.paths
    reading.warnings += copies.warnings(traces.name)
    if not scorer.tables:
        raise nothing(plan, traces)
    return scorer.finish()


def nothing(plan: Plan, traces: TraceInput) -> InputError:
    outside = InputError(f"{traces.name}: no trace has a timestamp in this period; check --since and --until")
    return outside if plan.period else traces.nothing()


def _score_all(plan: Plan, traces: TraceInput, reading: Reading, copies: Copies, workers: Workers) -> Scorer:
    scorer, sizes = Scorer(plan), [source.size for source, _ in traces.files]
    jobs = _jobs(workers.jobs, sum(sizes))
    if not plan.can_be_shared or not sizes or (jobs == 1 and workers.scheduler is None):
        with _rare_collections():
            for shard in _split(traces, sizes, 1, reading) if sizes else [Shard(traces)]:
                for batch in batches_of(plan, shard, reading):
                    scorer.add(copies.without(batch))
                    if workers.progress is not None:
                        workers.progress(len(batch))
    else:
        shards = list(_split(traces, sizes, jobs, reading))
        for part, shard in zip(score_shards(plan, shards, reading, workers, sum(sizes)), shards, strict=True):
            if not copies.absorb(part.copies):
                # A worker cannot know what earlier shards held, so one that repeats them is scored again here.
                part = score_shard(plan, shard, reading, copies)
            reading.absorb(part.reading)
            scorer.merge(part.tables.values())
            if workers.progress is not None:
                workers.progress(sum(table.size for table in part.tables.values()))
    return scorer


def score_shards(plan: Plan, shards: list[Shard], reading: Reading, workers: Workers, size: int) -> Iterable[Scores]:
    """The scores of each, in order. They are `size` bytes together."""
    options, jobs = reading.fresh(), _jobs(workers.jobs, size)
    if not shards or not plan.can_be_shared or (jobs == 1 and workers.scheduler is None):
        return (score_shard(plan, shard, options) for shard in shards)
    if workers.scheduler:
        return _on_cluster(plan, shards, options, workers.scheduler)
    return _in_processes(plan, shards, options, jobs)


def score_shard(
    plan: Plan, shard: Shard, options: Reading, copies: Copies | None = None, earlier: Counter[str] | None = None
) -> Scores:
    scorer, reading, copies = Scorer(plan, earlier), options.fresh(), copies or Copies(by_ids=plan.skims)
    with _rare_collections():
        for batch in batches_of(plan, shard, reading):
            scorer.add(copies.without(batch))
    return Scores(scorer.flushed(), reading, copies)


def batches_of(plan: Plan, shard: Shard, reading: Reading) -> Iterator[list[Trace]]:
    if shard.span is None:
        return shard.traces.batches(reading)
    return read_range(shard.traces.files[0][0], *shard.span, reading, plan.skims)


@contextlib.contextmanager
def _rare_collections() -> Iterator[None]:
    """Scoring makes many containers and next to no cycles, so searching for those is wasted time."""
    before = gc.get_threshold()
    gc.set_threshold(200_000)
    try:
        yield
    finally:
        gc.set_threshold(*before)


def forks(traces: TraceInput, workers: Workers) -> int:
    """How many copies of this process may share the work that follows scoring."""
    if sys.platform != "linux" or not traces.files or any(source.is_remote for source, _ in traces.files):
        return 1
    return _jobs(workers.jobs, sum(source.size for source, _ in traces.files))


def _jobs(asked: int | None, size: int) -> int:
    if asked:
        return asked
    # Without fork, a worker imports the caller's script again, which only the CLI is known to bear.
    if (
        size < _WORTH_PROCESSES
        or (asked is None and sys.platform != "linux")
        or multiprocessing.current_process().daemon
    ):
        return 1
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min(cores, _MOST_BY_DEFAULT)


def _split(traces: TraceInput, sizes: list[int], jobs: int, reading: Reading) -> Iterator[Shard]:
    step = min(max(sum(sizes) // (16 * jobs) + 1, _SHARD_BYTES[0]), _SHARD_BYTES[1])
    return split_every(step, traces, sizes, reading)


def split_every(step: int, traces: TraceInput, sizes: list[int], reading: Reading) -> Iterator[Shard]:
    """Plain files are cut every `step` bytes."""
    for (source, kind), size in zip(traces.files, sizes, strict=True):
        one = TraceInput(str(source), [(source, kind)])
        if kind == "lines" and size > step and can_split(source, reading):
            yield from (Shard(one, (start, min(start + step, size))) for start in range(0, size, step))
        elif kind != "spans":
            yield Shard(one)
    if span_files := [file for file in traces.files if file[1] == "spans"]:
        yield Shard(TraceInput(traces.name, span_files))


_worker_plan: Plan
_worker_rows = Counter[str]()
"""By config. A worker is given its shards in their order."""


def _start_worker(plan: Plan) -> None:
    global _worker_plan
    _worker_plan = plan
    gc.freeze()  # a collection would copy every page that is shared with the parent


def _work(shard: Shard, options: Reading) -> Scores:
    scores = score_shard(_worker_plan, shard, options, earlier=_worker_rows)
    _worker_rows.update({name: table.size for name, table in scores.tables.items()})
    return scores


def _in_processes(plan: Plan, shards: list[Shard], options: Reading, jobs: int) -> Iterable[Scores]:
    # Object stores' clients run an event loop, which does not survive a fork.
    forks = sys.platform == "linux" and not any(
        source.is_remote for shard in shards for source, _ in shard.traces.files
    )
    context = multiprocessing.get_context("fork" if forks else "spawn")
    pool = ProcessPoolExecutor(min(jobs, len(shards)), context, _start_worker, (plan,))
    try:
        yield from pool.map(_work, shards, [options] * len(shards))
    except BrokenProcessPool:
        raise InputError("a worker process died, perhaps for lack of memory; try a smaller --jobs") from None
    finally:
        pool.shutdown(cancel_futures=True)


def _on_cluster(plan: Plan, shards: list[Shard], options: Reading, address: str) -> Iterable[Scores]:
    distributed = require("distributed", "cluster", "--scheduler")
    cloudpickle = require("cloudpickle", "cluster", "--scheduler")
    for metric in plan.metrics:
        if metric.layer == "custom" and metric.measure and (module := sys.modules.get(metric.measure.__module__)):
            cloudpickle.register_pickle_by_value(module)  # the workers need not have the user's file
    try:
        client = distributed.Client(address, timeout=15, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"--scheduler {address}: cannot connect: {error}") from None
    with client:
        try:
            client.wait_for_workers(1, timeout=60)
        except TimeoutError:
            raise InputError(f"--scheduler {address}: has no workers; start some with `dask worker`") from None
        # As a task, and not scattered, the plan can be made again when the worker that held it dies.
        shared = client.submit(cloudpickle.loads, cloudpickle.dumps(plan), pure=False)
        pending = [client.submit(score_shard, shared, shard, options, pure=False) for shard in shards][::-1]
        while pending:
            yield pending.pop().result()
