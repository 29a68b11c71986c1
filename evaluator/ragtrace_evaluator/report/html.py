"""report.html: one file that needs no network."""

import base64
import hashlib
from collections.abc import Iterable, Iterator
from importlib.resources import files
from itertools import chain, takewhile, zip_longest
from typing import Any, NamedTuple, TextIO

import jinja2
import msgspec
from markupsafe import Markup

from ragtrace_evaluator.decide.evaluation import Evaluation, ScoredConfig
from ragtrace_evaluator.decide.gate import formatted
from ragtrace_evaluator.decide.summary import ConfigSummary
from ragtrace_evaluator.diagnose.result import CaseResult
from ragtrace_evaluator.diagnose.stages import STAGES
from ragtrace_evaluator.errors import public_name
from ragtrace_evaluator.measure.metric import DECLARED
from ragtrace_evaluator.measure.operations import LATENCY
from ragtrace_evaluator.read.text import shortened
from ragtrace_evaluator.report import findings, groups, standings, tradeoff, views, waterfall, what_if
from ragtrace_evaluator.report.escape import printable
from ragtrace_evaluator.report.shown_texts import ShownTexts, recalled, script_json

_CASE_BYTES = 3_500_000
_TEXT_BYTES = 1_000_000
"""Of those, for the text of chunks."""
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


class Side(NamedTuple):
    row: int
    case: CaseResult
    values: dict[str, Any]

    @property
    def place(self) -> tuple[str, int]:
        return self.case.config_id, self.row


class Entry(NamedTuple):
    own: Side
    baseline: Side | None


def write(evaluation: Evaluation, file: TextIO) -> None:
    baseline, configs, shown = evaluation._baseline, [], []
    for_texts = _TEXT_BYTES if evaluation._recall or evaluation._baseline_recall else 0
    budget = (_CASE_BYTES - for_texts) // len(evaluation._configs)
    for name, scored in evaluation._configs.items():
        slowest, dearest = views.highest(scored, LATENCY), views.highest(scored, _COST)
        review = [item.row for item in scored.summary.judge.review] if scored.summary.judge else []
        outputs = scored.summary.comparison.outputs if scored.summary.comparison else None
        review += [item.row for item in outputs.most_changed] if outputs else []
        shown.append(list(_embedded(scored, baseline, [*slowest, *dearest, *review], budget, evaluation._most_cases)))
        configs.append(
            {
                "name": name,
                "summary": scored.summary,
                "metrics": list(views.metric_rows(scored, evaluation.summary.baseline, brief=True)),
                "key_metrics": findings.key_metrics(scored, evaluation.summary.baseline),
                "funnel": list(funnel(scored.summary, evaluation.summary.baseline)),
                "slowest": list(zip(slowest, scored.cases(slowest), strict=True)),
                "dearest": list(zip(dearest, scored.cases(dearest), strict=True)),
                "kept": len(shown[-1]),
            }
        )
    texts = Markup(_attach_texts(evaluation, shown, for_texts).encoded)
    for config, entries in zip(configs, shown, strict=True):
        config["cases"] = Markup(script_json([entry.own.values for entry in entries]).decode())
    values = {"summary": evaluation.summary, "configs": configs, "cost": DECLARED[_COST], "texts": texts}
    file.write(render("report.html", "report.js", **values))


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
    made.filters["public_name"] = public_name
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


def _embedded(
    scored: ScoredConfig, baseline: ScoredConfig | None, needed: list[int], budget: int, most: int | None
) -> Iterator[Entry]:
    """The worst cases first, for as long as the budget lasts."""
    order, wanted, reserve = views.worst_first(scored), set(needed), budget // 20
    worst = takewhile(lambda _: budget > reserve, _entries(scored, baseline, order[:most]))
    for entry in chain(worst, _entries(scored, baseline, (row for row in order if row in wanted))):
        wanted.discard(entry.own.row)
        if (size := len(script_json(entry.own.values))) <= budget:
            budget -= size
            yield entry


def _entries(scored: ScoredConfig, baseline: ScoredConfig | None, chosen: Iterable[int]) -> Iterator[Entry]:
    rows, pairing = list(chosen), scored.pairing
    for row, case in zip(rows, scored.cases(rows), strict=True):
        own, before = Side(row, case, {"row": row, **_trimmed(case)}), None
        if baseline is not None and pairing is not None and (unit := pairing.new_unit[row]) >= 0:
            [old] = baseline.cases([earlier := int(pairing.baseline_row[unit])])
            before = Side(earlier, old, _trimmed(old))
            own.values["baseline"] = before.values
        yield Entry(own, before)


def _attach_texts(evaluation: Evaluation, shown: list[list[Entry]], budget: int) -> ShownTexts:
    """The configs take turns, each with its worst case first."""
    texts, entries = ShownTexts(budget), [entry for turn in zip_longest(*shown) for entry in turn if entry]
    now, earlier = evaluation._recall, evaluation._baseline_recall
    own = recalled(now, (entry.own.place for entry in entries))
    before = recalled(earlier, (entry.baseline.place for entry in entries if entry.baseline))
    for entry in entries:
        for side, traces, recall in ((entry.own, own, now), (entry.baseline, before, earlier)):
            if side is not None:
                texts.attach(side.values, side.case, traces.get(side.place), recall)
    return texts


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
