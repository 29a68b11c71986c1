"""Run a judge over answers that people have labelled."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import msgspec
import numpy as np

from ragtrace_evaluator.errors import InputError
from ragtrace_evaluator.judge.base import Judge, JudgeInput, Judgement
from ragtrace_evaluator.judge.calibration import (
    CALIBRATION_VERSION,
    Calibration,
    Disagreement,
    LabelledRow,
    Target,
    agreement_of,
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

TARGETS: dict[str, Target] = {
    "faithfulness": "hallucination_risk",
    "answer_correctness": "answer_correctness",
    "context_sufficiency": "context_sufficiency",
}
"""What a label can be about, and the score that it is held against."""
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
    about: str | None = None
    """One of `TARGETS`, if the row says so itself."""
    picked: bool = False


def calibrate(labels: Location, judge: Judge | Rater, metric: str | None, reading: Reading) -> Calibration:
    """`metric` is `faithfulness`, `answer_correctness` or `context_sufficiency`. By default the columns tell."""
    rows, metric = _about_one_metric(list(_read(labels, judge.name, reading)), metric, labels, reading)
    require_columns(reading)
    if len({row.good for row in rows}) < _FEWEST:
        about = f" for {metric}" * any(row.about for row in rows)
        raise InputError(f"{labels}: needs answers labelled good and answers labelled bad{about}")
    if kept_for := rows[0].kept_for:
        if metric and metric.replace("faithfulness", "hallucination_risk") != kept_for:
            raise InputError(f"{labels}: its labels are about {kept_for}, not {metric}; leave out --metric")
        metric = kept_for
    target = TARGETS.get(metric or _told_by_columns(rows), "hallucination_risk")
    if target == SUFFICIENCY and not isinstance(judge, Rater):
        raise InputError(f"{SUFFICIENCY} needs --relevance {RERANKER}, or an openai or bedrock --judge")
    if target != SUFFICIENCY and not isinstance(judge, Judge):
        raise InputError(f"{labels}: its labels are about {metric or target}, which --relevance does not give")
    shown, judgements = judge_rows(rows, judge, target)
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
    scores, drawn = np.array([score for _, score in scored]), np.array([not row.picked for row, _ in scored])
    default, best, held_out = fit(scores, np.array(positive))
    picked = len(scored) - int(drawn.sum())
    random = agreement_of(0.5, scores[drawn] >= 0.5, np.array(positive)[drawn]) if picked and drawn.any() else None
    wrong = [
        Disagreement(row.id, score, truth, row.item.question, row.item.answer)
        for (row, score), truth in zip(scored, positive, strict=True)
        if (score >= best.threshold) != truth
    ]
    wrong.sort(key=lambda found: -abs(found.score - best.threshold))
    sizes = len(scored), len(rows) - len(scored)
    kept = [
        LabelledRow(row.id, row.good, item.question, item.answer, item.context, item.expected_answers, row.picked)
        for row in rows
        for item in [row.item]
    ]
    fitted = default, best, held_out
    return Calibration(
        CALIBRATION_VERSION, judge.name, target, *sizes, best.threshold, *fitted, wrong, kept, picked, random
    )


def judge_rows(
    rows: Sequence[Labelled], judge: Judge | Rater, target: Target
) -> tuple[list[Labelled], list[Judgement]]:
    """The rows that the judge was shown, and what it made of each."""
    if target == SUFFICIENCY and isinstance(judge, Rater):
        shown = [row for row in rows if row.item.question and row.item.context is not None]
        return shown, judge.rate_contexts([row.item for row in shown])
    if target != SUFFICIENCY and isinstance(judge, Judge):
        # `score` shows a judge no refusals, so neither does this.
        refusals = RefusalReader()
        shown = [row for row in rows if row.item.answer.strip() and refusals.behavior(row.item.answer) == "answer"]
        return shown, judge.judge_batch([row.item for row in shown])
    return [], []


def _told_by_columns(rows: Sequence[Labelled]) -> str:
    if rows[0].column in _OF_CONTEXTS:
        return SUFFICIENCY
    by_reference = "faithful" not in rows[0].column and any(row.item.expected_answers for row in rows)
    return "answer_correctness" if by_reference else "faithfulness"


def _about_one_metric(
    rows: list[Labelled], metric: str | None, labels: Location, reading: Reading
) -> tuple[list[Labelled], str | None]:
    """A file from the workbench may answer several questions. By default, take the one with the most labels."""
    if not any(row.about for row in rows):
        return rows, metric
    if silent := [row for row in rows if not row.about]:
        told = metric or _told_by_columns(silent)
        rows = [row._replace(about=row.about or told) for row in rows]
    counts = Counter(row.about for row in rows)
    advice = "" if metric else "; choose with --metric"
    metric = metric or counts.most_common(1)[0][0]
    others = " and ".join(f"{count:,} about {name}" for name, count in counts.items() if name != metric)
    if metric not in counts:
        raise InputError(f"{labels}: has no labels about {metric}, but {others}; change or leave out --metric")
    if others:
        reading.warn(f"{labels}: took the labels about {metric}, and left out {others}{advice}")
    return [row for row in rows if row.about == metric], metric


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
        yield Labelled(row.id, item, row.good, "", stored.metric, picked=row.picked)


def _read(labels: Location, judge: str, reading: Reading) -> Iterator[Labelled]:
    for source in expand([labels], "labels", SUFFIXES):
        if stored := _stored(source):
            yield from _kept_rows(stored, source, judge, reading)
            continue
        columns = Columns(JUDGED, source, reading)
        for where, row in read_rows(source, columns, reading):
            try:
                yield labelled(row, columns, where)
            except InputError as error:
                reading.reject(error)


def labelled(row: Mapping[str, Any], columns: Columns, where: str) -> Labelled:
    place = f"{columns.source}, {where}"
    fields, others = columns.read(row, place)
    if "label" not in fields:
        raise InputError(f"{place}: has no label; fill in human_label, or give --column label=NAME")
    good = is_good(fields["label"], place)
    chunks, expected = as_trace(fields, {}, place).get("context_chunks"), fields.get("expected_answer", ())
    item = {
        "question": fields.get("question"),
        "answer": fields.get("answer", ""),
        "context": None if chunks is None else {str(chunk["chunk_id"]): chunk["text"] for chunk in chunks},
        "expected_answers": [expected] if isinstance(expected, str) else expected,
    }
    column = next(key_of(header) for header, name in columns.recognise(row).items() if name == "label")
    about = metric if (metric := str(others.get("metric"))) in TARGETS else None
    name, shown = str(fields.get("id", where)), convert(item, JudgeInput, place)
    return Labelled(name, shown, good, column, about=about, picked=is_picked(others.get("picked")))


def is_good(label: object, place: str) -> bool:
    word = str(label).strip().lower()
    try:
        return _WORDS[word] if word in _WORDS else bool(cells.flag(word))
    except ValueError:
        raise InputError(f"{place}: the label {word!r} must be 1 for a good answer or 0 for a bad one") from None


def is_picked(mark: object) -> bool:
    return str(mark).strip().lower() in ("true", "yes", "1")
