"""Run a judge over answers that people have labelled."""

from collections.abc import Iterator
from typing import NamedTuple

import msgspec
import numpy as np

from ragtrace_evaluator.errors import InputError
from ragtrace_evaluator.judge.base import Judge, JudgeInput
from ragtrace_evaluator.judge.calibration import (
    CALIBRATION_VERSION,
    Calibration,
    Disagreement,
    LabelledRow,
    Target,
    fit,
    read_calibration,
)
from ragtrace_evaluator.judge.sufficiency import RERANKER, Rater
from ragtrace_evaluator.measure.judge_scores import SUFFICIENCY
from ragtrace_evaluator.measure.refusal import RefusalReader
from ragtrace_evaluator.read import cells
from ragtrace_evaluator.read.columns import Columns, key_of, require_columns
from ragtrace_evaluator.read.layouts import JUDGED
from ragtrace_evaluator.read.lines import Reading
from ragtrace_evaluator.read.results import as_trace
from ragtrace_evaluator.read.rows import convert
from ragtrace_evaluator.read.sources import Location, Source, expand
from ragtrace_evaluator.read.tables import SUFFIXES, read_rows

_FEWEST = 2
_OF_CONTEXTS = ("sufficient", "answerable")
_WORDS = dict.fromkeys(("correct", "faithful", "supported", "pass", "good", *_OF_CONTEXTS), True)
_WORDS |= dict.fromkeys(("incorrect", "wrong", "unfaithful", "unsupported", "hallucinated", "fail", "bad"), False)
_WORDS |= dict.fromkeys(("insufficient", "unanswerable"), False)


class Labelled(NamedTuple):
    id: str
    item: JudgeInput
    good: bool
    column: str
    kept_for: Target | None = None
    """The metric of the calibration that kept the row."""


def calibrate(labels: Location, judge: Judge | Rater, metric: str | None, reading: Reading) -> Calibration:
    """`metric` is `faithfulness`, `answer_correctness` or `context_sufficiency`. By default the columns tell."""
    rows = list(_read(labels, judge.name, reading))
    require_columns(reading)
    if len({row.good for row in rows}) < _FEWEST:
        raise InputError(f"{labels}: needs answers labelled good and answers labelled bad")
    if kept_for := rows[0].kept_for:
        if metric and metric.replace("faithfulness", "hallucination_risk") != kept_for:
            raise InputError(f"{labels}: its labels are about {kept_for}, not {metric}; leave out --metric")
        metric = kept_for
    by_reference = "faithful" not in rows[0].column and any(row.item.expected_answers for row in rows)
    target: Target = (
        "answer_correctness"
        if (by_reference if metric is None else metric == "answer_correctness")
        else "hallucination_risk"
    )
    if metric == SUFFICIENCY or (metric is None and rows[0].column in _OF_CONTEXTS):
        if not isinstance(judge, Rater):
            raise InputError(f"{SUFFICIENCY} needs --relevance {RERANKER}, or an openai or bedrock --judge")
        target = "context_sufficiency"
        shown = [row for row in rows if row.item.question and row.item.context is not None]
        judgements = judge.rate_contexts([row.item for row in shown])
    elif isinstance(judge, Judge):
        # `score` shows a judge no refusals, so neither does this.
        refusals = RefusalReader()
        shown = [row for row in rows if row.item.answer.strip() and refusals.behavior(row.item.answer) == "answer"]
        judgements = judge.judge_batch([row.item for row in shown])
    else:
        raise InputError(f"{labels}: its labels are about {metric or target}, which --relevance does not give")
    scored = [
        (row, found.scores[target])
        for row, found in zip(shown, judgements, strict=True)
        if target in found.scores and not found.error
    ]
    if len(scored) < _FEWEST:
        needs = "reference answers" if target == "answer_correctness" else "contexts"
        needs += " and one of questions" if target == SUFFICIENCY else ""
        reasons = (found.error or found.not_evaluable for found in judgements)
        reason = next(filter(None, reasons), f"it needs a column of {needs}")
        raise InputError(f"{labels}: the judge gave no {target}: {reason}")

    positive = [row.good == (target != "hallucination_risk") for row, _ in scored]
    default, best, held_out = fit(np.array([score for _, score in scored]), np.array(positive))
    wrong = [
        Disagreement(row.id, score, truth, row.item.question, row.item.answer)
        for (row, score), truth in zip(scored, positive, strict=True)
        if (score >= best.threshold) != truth
    ]
    wrong.sort(key=lambda found: -abs(found.score - best.threshold))
    sizes = len(scored), len(rows) - len(scored)
    kept = [
        LabelledRow(name, good, item.question, item.answer, item.context, item.expected_answers)
        for name, item, good, *_ in rows
    ]
    return Calibration(
        CALIBRATION_VERSION, judge.name, target, *sizes, best.threshold, default, best, held_out, wrong, kept
    )


class _Marks(msgspec.Struct):
    """What tells a calibration from a JSON file of labels."""

    schema_version: int
    judge: str
    metric: str


def _stored(source: Source) -> Calibration | None:
    with source.unpacked() as file:
        opening = file.read(200)
        if not opening.lstrip().startswith(b"{"):
            return None
        try:
            msgspec.json.decode(opening + file.read(), type=_Marks)
        except msgspec.DecodeError:
            return None
    return read_calibration(source)


def _kept_rows(stored: Calibration, source: Source, judge: str, reading: Reading) -> Iterator[Labelled]:
    if not stored.rows:
        raise InputError(f"{source}: this calibration did not keep its labelled rows; give the file of labels")
    if not stored.is_for(judge):
        reading.warnings.append(f"{source} was made with {stored.judge}, and is refitted for {judge}; see --judge")
    for row in stored.rows:
        item = JudgeInput(row.question, row.answer, row.context, row.expected_answers)
        yield Labelled(row.id, item, row.good, "", stored.metric)


def _read(labels: Location, judge: str, reading: Reading) -> Iterator[Labelled]:
    for source in expand([labels], "labels", SUFFIXES):
        if stored := _stored(source):
            yield from _kept_rows(stored, source, judge, reading)
            continue
        columns = Columns(JUDGED, source, reading)
        for where, row in read_rows(source, columns, reading):
            place = f"{source}, {where}"
            try:
                fields, _ = columns.read(row, place)
                if "label" not in fields:
                    raise InputError(f"{place}: has no label; fill in human_label, or give --column label=NAME")
                word = str(fields["label"]).strip().lower()
                try:
                    good = _WORDS[word] if word in _WORDS else cells.flag(word)
                except ValueError:
                    raise InputError(
                        f"{place}: the label {word!r} must be 1 for a good answer or 0 for a bad one"
                    ) from None
                chunks, expected = as_trace(fields, {}, place).get("context_chunks"), fields.get("expected_answer", ())
                item = {
                    "question": fields.get("question"),
                    "answer": fields.get("answer", ""),
                    "context": None if chunks is None else {str(chunk["chunk_id"]): chunk["text"] for chunk in chunks},
                    "expected_answers": [expected] if isinstance(expected, str) else expected,
                }
                column = next(key_of(header) for header, name in columns.recognise(row).items() if name == "label")
                yield Labelled(str(fields.get("id", where)), convert(item, JudgeInput, place), good, column)
            except InputError as error:
                reading.reject(error)
