"""Run the demo app over its golden set in two configs, and score the traces."""

import json
from collections.abc import Iterable, Mapping, Sequence
from importlib.resources import files
from pathlib import Path
from typing import Any

import ragtrace
from ragtrace.redirect import redirected
from ragtrace_evaluator.decide.evaluation import Evaluation
from ragtrace_evaluator.demo.app import App, Config
from ragtrace_evaluator.demo.search import Passage
from ragtrace_evaluator.errors import InputError
from ragtrace_evaluator.report.files import replacing
from ragtrace_evaluator.score.pipeline import evaluate
from ragtrace_exporters.jsontext import dumps

BASELINE = Config("baseline")
CANDIDATE = Config("candidate", reranker="titles-only", context_size=1)
"""A change made to save time and tokens: the reranker reads only titles, and the context is one chunk."""


def run_demo(out: Path, history: bool = False) -> tuple[Evaluation, list[str]]:
    """The evaluation, and the command that gives it again."""
    texts = {
        name: (files(__package__) / name).read_text("utf-8") for name in ("corpus.jsonl", "golden.jsonl", "gate.yaml")
    }
    for name, text in texts.items():
        if (out / name).is_file() and (out / name).read_text("utf-8", "replace") != text:
            raise InputError(f"{out / name}: is not the demo's own, and would be replaced; choose another --out")
    for name, text in texts.items():
        with replacing(out / name) as file:
            file.write(text)
    passages, cases = (
        [json.loads(line) for line in texts[name].splitlines()] for name in ("corpus.jsonl", "golden.jsonl")
    )
    baseline, candidate = (out / "traces" / f"{config.name}.jsonl" for config in (BASELINE, CANDIDATE))
    run_cases(passages, cases, BASELINE, baseline)
    run_cases(passages, cases, CANDIDATE, candidate)

    options: dict[str, Any] = {name.partition(".")[0]: out / name for name in texts} | {
        "baseline": baseline,
        "out": out,
    }
    flags = [part for name, path in options.items() for part in (f"--{name}", str(path))]
    return evaluate(candidate, history=history, **options), ["ragtrace", "score", str(candidate), *flags]


def ui_command(out: Path) -> list[str]:
    labels = ["--golden", str(out / "golden.jsonl"), "--corpus", str(out / "corpus.jsonl")]
    return ["ragtrace", "ui", str(out / "traces"), *labels]


def story(evaluation: Evaluation) -> str:
    """The two changes, and what the traces say that undoing each would mend."""
    changes = "The candidate reranks by titles only and keeps 1 chunk, not 3."
    if (comparison := evaluation.summary.comparison) is None or not comparison.culprits:
        return changes
    first, *others = comparison.culprits
    mends = [f"Undoing the {first.part} alone mends {first.mends} of {comparison.regressed} regressions"]
    return f"{changes} {'; '.join([*mends, *(f'the {other.part} alone, {other.mends}' for other in others)])}."


def run_cases(passages: Sequence[Passage], cases: Iterable[Mapping[str, Any]], config: Config, traces: Path) -> None:
    app = App(passages, config)
    # Redirected, so that no OTEL_* or RAGTRACE_* setting of this shell sends the demo's spans anywhere.
    with replacing(traces) as file, redirected(lambda trace: file.write(dumps(trace).decode() + "\n")):
        ragtrace.configure(config_id=config.name, versions={"index": f"{len(passages)}-chunks"})
        for case in cases:
            with ragtrace.request(query_id=case["id"]):
                app.ask(case["question"], case.get("user_context"))
