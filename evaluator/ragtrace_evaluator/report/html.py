"""report.html: one file that needs no network."""

import base64
import hashlib
from collections.abc import Iterator
from importlib.resources import files
from typing import Any, NamedTuple, TextIO

import jinja2
import msgspec
from markupsafe import Markup

from ragtrace_evaluator.decide.evaluation import Evaluation, ScoredConfig
from ragtrace_evaluator.decide.gate import formatted
from ragtrace_evaluator.decide.summary import ConfigSummary
from ragtrace_evaluator.diagnose.result import CaseResult
from ragtrace_evaluator.diagnose.stages import STAGES
from ragtrace_evaluator.measure.metric import DECLARED
from ragtrace_evaluator.measure.operations import LATENCY
from ragtrace_evaluator.read.text import shortened
from ragtrace_evaluator.report import findings, groups, standings, tradeoff, views, waterfall, what_if
from ragtrace_evaluator.report.escape import printable

_CASE_BYTES = 3_500_000
_MOST_CHARS = 3000
_MOST_ITEMS = 60
_COST = "cost_per_request_usd"
_ALWAYS_IN_FUNNEL = ("retrieval", "rerank", "context", "behavior", "citation")
HELPERS: dict[str, Any] = {
    "views": views,
    "standings": standings,
    "tradeoff": tradeoff.plot,
    "findings": findings,
    "groups": groups,
    "what_if": what_if,
    "formatted": formatted,
}
"""What the templates call."""


class Loss(NamedTuple):
    stage: str
    reached: int
    lost: int
    lost_before: int | None


def write(evaluation: Evaluation, file: TextIO) -> None:
    baseline, configs = evaluation._baseline, []
    for name, scored in evaluation._configs.items():
        slowest, dearest = views.highest(scored, LATENCY), views.highest(scored, _COST)
        review = [item.row for item in scored.summary.judge.review] if scored.summary.judge else []
        outputs = scored.summary.comparison.outputs if scored.summary.comparison else None
        review += [item.row for item in outputs.most_changed] if outputs else []
        cases = list(
            _embedded(scored, baseline, [*slowest, *dearest, *review], _CASE_BYTES // len(evaluation._configs))
        )
        configs.append(
            {
                "name": name,
                "summary": scored.summary,
                "metrics": list(views.metric_rows(scored, evaluation.summary.baseline, brief=True)),
                "key_metrics": findings.key_metrics(scored, evaluation.summary.baseline),
                "funnel": list(funnel(scored.summary, evaluation.summary.baseline)),
                "slowest": list(zip(slowest, scored.cases(slowest), strict=True)),
                "dearest": list(zip(dearest, scored.cases(dearest), strict=True)),
                "kept": len(cases),
                "cases": Markup("[" + ",".join(cases) + "]"),
            }
        )
    file.write(render("report.html", "report.js", summary=evaluation.summary, configs=configs, cost=DECLARED[_COST]))


def environment(*more: jinja2.BaseLoader, longest: int = 1_000_000) -> jinja2.Environment:
    """The reports' templates, after any others. Every value is escaped, and cut at `longest` characters."""
    made = jinja2.Environment(
        loader=jinja2.ChoiceLoader([*more, jinja2.PackageLoader(str(__package__))]),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        finalize=lambda value: printable(shortened(value, longest)) if type(value) is str else value,
    )
    made.filters.update(duration=waterfall.duration, dollars=waterfall.dollars, token_counts=waterfall.token_counts)
    return made


def render(template: str, script_name: str | None, **values: object) -> str:
    """A page with its style and script inside it. The policy lets no other script run, and nothing be fetched."""
    folder = files(__package__) / "templates"
    script = (folder / script_name).read_text(encoding="utf-8") if script_name else ""
    return (
        environment(longest=600)
        .get_template(template)
        .render(
            style=Markup((folder / "style.css").read_text(encoding="utf-8")),
            script=Markup(script),
            script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
            **HELPERS,
            **values,
        )
    )


def funnel(summary: ConfigSummary, baseline: ConfigSummary | None) -> Iterator[Loss]:
    reached = summary.cases
    labelled = views.has_labels(summary)
    for stage in STAGES[:-1]:
        lost = summary.failed_stages.get(stage, 0)
        before = baseline.failed_stages.get(stage, 0) if baseline else None
        if lost or before or stage == "admissibility" or (labelled and stage in _ALWAYS_IN_FUNNEL):
            yield Loss(stage, reached, lost, before)
        reached -= lost


def _embedded(scored: ScoredConfig, baseline: ScoredConfig | None, needed: list[int], budget: int) -> Iterator[str]:
    """Each case as JSON that is safe inside a script element, the worst first, for as long as the budget lasts."""
    order, pairing = views.worst_first(scored), scored.pairing
    wanted, reserve = set(needed), budget // 20
    for row in order:
        if budget <= reserve and row not in wanted:
            if not wanted:
                return
            continue
        entry = {"row": row, **_trimmed(next(scored.cases([row])))}
        if baseline is not None and pairing is not None and (unit := pairing.new_unit[row]) >= 0:
            entry["baseline"] = _trimmed(next(baseline.cases([int(pairing.baseline_row[unit])])))
        encoded = msgspec.json.encode(entry).replace(b"<", b"\\u003c")
        wanted.discard(row)
        if len(encoded) <= budget:
            budget -= len(encoded)
            yield encoded.decode()


def _trimmed(case: CaseResult) -> dict[str, Any]:
    case.metrics = {
        name: round(value, 7) for name, value in case.metrics.items() if value is not None and "@5" not in name
    }
    case.metadata = None
    trimmed: dict[str, Any] = _bounded(msgspec.to_builtins(case))
    return trimmed


def _bounded(value: Any) -> Any:
    if isinstance(value, str):
        return printable(shortened(value, _MOST_CHARS))
    if isinstance(value, dict):
        return {key: _bounded(item) for key, item in list(value.items())[:_MOST_ITEMS]}
    return [_bounded(item) for item in value[:_MOST_ITEMS]] if isinstance(value, list | tuple) else value
