"""Try every confidence threshold on one run: a request is answered at or above the threshold."""

import math
from collections.abc import Iterable, Sequence
from decimal import Decimal, InvalidOperation
from itertools import groupby
from typing import Literal, NamedTuple

from msgspec import Struct

from ragtrace_evaluator.decide.summary import Decision
from ragtrace_evaluator.errors import InputError
from ragtrace_evaluator.measure.case import Case
from ragtrace_evaluator.measure.metric import MIN_COVERAGE
from ragtrace_evaluator.read.golden import GoldenSet
from ragtrace_evaluator.score.scorer import attribute
from ragtrace_exporters.contract import BEHAVIORS, Chunk

SWEEP_VERSION = 1
MOST_OUT_OF_SCOPE = 0.10
_MOST_STEPS = 1001


class Request(NamedTuple):
    answerable: bool
    confidence: float
    """Minus infinity for a request that failed or never ran."""
    intent: str | None = None
    answered: bool | None = None
    best_score: float | None = None
    best_required_score: float | None = None


class Point(Struct):
    threshold: float
    precision: float | None
    recall: float | None
    f1: float | None
    oos_fp_rate: float | None
    min_chunk_score: float | None = None


class Plateau(Struct):
    low: float
    high: float
    f1: float


class Present(Struct):
    point: Point
    inferred: bool
    """Taken from the lowest confidence at which the app answered."""
    position: Literal["below", "inside", "above"]


class Sweep(Struct):
    schema_version: int
    answerable: int
    out_of_scope: int
    points: list[Point]
    plateau: Plateau
    best: Point
    present: Present | None
    best_joint: Point | None = None
    decision: Decision | None = None
    reasons: list[str] = []
    warnings: list[str] = []


def steps(text: str, flag: str) -> list[float]:
    """In decimal arithmetic, so that a confidence of 0.58 meets the threshold 0.58."""
    try:
        start, stop, step = map(Decimal, text.split(":"))
        count = int((stop - start) / step) + 1 if step > 0 and stop >= start else 0
    except (ValueError, InvalidOperation, OverflowError):
        count = 0
    if not 0 < count <= _MOST_STEPS:
        raise InputError(
            f"{flag} {text}: write START:STOP:STEP, such as 0.40:0.80:0.02, with at most {_MOST_STEPS} steps"
        )
    return [float(start + place * step) for place in range(count)]


def requests_of(cases: Iterable[Case], golden: GoldenSet, config_id: str | None, warnings: list[str]) -> list[Request]:
    requests, seen, configs, unknown = [], set(), set(), 0
    for case in cases:
        trace = case.trace
        if case.golden is None or config_id not in (None, str(trace.config_id)):
            continue
        seen.add(case.golden.id)
        configs.add(str(trace.config_id))
        if trace.confidence is None and not case.failed:
            unknown += 1
            continue
        chunks = trace.context_chunks or trace.reranked_chunks or trace.retrieved_chunks or ()
        scores = {str(c.chunk_id): c.score for c in chunks if isinstance(c, Chunk) and c.score is not None}
        best = max(scores.values(), default=None if chunks else -math.inf)
        required = max((scores.get(name, -math.inf) for name in case.relevant), default=best)
        confidence = -math.inf if case.failed or trace.confidence is None else trace.confidence
        intent, answered = attribute(case, "intent"), None if case.behavior is None else not case.refused
        requests.append(
            Request(
                case.expected == "answer", confidence, None if intent is None else str(intent), answered, best, required
            )
        )
    if len(configs) > 1:
        raise InputError(f"the traces hold several configs ({', '.join(sorted(configs))}); choose one with --config-id")
    if all(request.confidence == -math.inf for request in requests):
        raise InputError("no trace of a golden case has a confidence; record it with ragtrace.record(confidence=...)")
    absent = [case for case in golden if case.id not in seen]
    warnings += [f"{unknown} traces have no confidence, and were left out"] * bool(unknown)
    warnings += [f"{len(absent)} golden cases have no trace, and count as not answered"] * bool(absent)
    return requests + [
        Request(BEHAVIORS[case.expected_behavior] == "answer", -math.inf, case.intent) for case in absent
    ]


def point(requests: Sequence[Request], threshold: float, min_score: float | None = None) -> Point:
    """With a minimum chunk score, an answer needs a chunk that passes it, and a right answer a required one."""

    def passes(score: float | None) -> bool:
        return min_score is None or (score is not None and score >= min_score)

    accepted = [request for request in requests if request.confidence >= threshold and passes(request.best_score)]
    right = sum(request.answerable and passes(request.best_required_score) for request in accepted)
    answerable, leaked = (
        sum(request.answerable for request in requests),
        sum(not request.answerable for request in accepted),
    )
    return Point(
        threshold,
        right / len(accepted) if accepted else None,
        right / answerable if answerable else None,
        2 * right / (len(accepted) + answerable) if answerable else None,
        leaked / (len(requests) - answerable) if len(requests) > answerable else None,
        min_score,
    )


def sweep(
    requests: Sequence[Request], thresholds: Sequence[float], current: float | None, warnings: list[str]
) -> Sweep:
    answerable = sum(request.answerable for request in requests)
    if not answerable:
        raise InputError("the golden set has no answerable case, so there is no F1 to sweep")
    points = [point(requests, threshold) for threshold in thresholds]
    top = max(found.f1 or 0 for found in points)
    flat = max((list(run) for is_top, run in groupby(points, lambda found: found.f1 == top) if is_top), key=len)
    plateau, best = Plateau(flat[0].threshold, flat[-1].threshold, top), flat[len(flat) // 2]

    threshold = _inferred(requests) if current is None else current
    present = None
    if threshold is not None:
        position: Literal["below", "inside", "above"] = (
            "below" if threshold < plateau.low else "above" if threshold > plateau.high else "inside"
        )
        present = Present(point(requests, threshold), current is None, position)
    if answerable == len(requests):
        warnings.append("the golden set has no out-of-scope case, so the lowest threshold always wins; add some")
    for name, found in (("best", best), ("present", present and present.point)):
        if isinstance(found, Point) and (found.oos_fp_rate or 0) > MOST_OUT_OF_SCOPE:
            warnings.append(
                f"the {name} threshold {found.threshold:g} answers {found.oos_fp_rate:.1%} of out-of-scope requests"
            )
    if leaky := [found.threshold for found in points if (found.oos_fp_rate or 0) > MOST_OUT_OF_SCOPE]:
        warnings.append(f"thresholds up to {leaky[-1]:g} answer more than 10% of out-of-scope requests")
    return Sweep(
        SWEEP_VERSION, answerable, len(requests) - answerable, points, plateau, best, present, warnings=warnings
    )


def joint_sweep(requests: Sequence[Request], thresholds: Sequence[float], min_scores: Sequence[float]) -> list[Point]:
    if any(request.best_score is None and request.confidence > -math.inf for request in requests):
        raise InputError("--chunk-range needs chunks with scores in every trace")
    return [point(requests, threshold, score) for score in min_scores for threshold in thresholds]


def regressions(before: Point, after: Point) -> list[str]:
    """The gate: F1 not down, and the out-of-scope rate not up."""
    reasons = [f"F1 fell from {before.f1:.3f} to {after.f1:.3f}"] if (after.f1 or 0) < (before.f1 or 0) - 1e-12 else []
    if before.oos_fp_rate is None or after.oos_fp_rate is None:
        return [*reasons, "the out-of-scope rate could not be measured; add cases that expect abstain"]
    rose = after.oos_fp_rate > before.oos_fp_rate + 1e-12
    return reasons + [f"the out-of-scope rate rose from {before.oos_fp_rate:.3f} to {after.oos_fp_rate:.3f}"] * rose


def gaps(requests: Sequence[Request], golden: GoldenSet, side: str) -> list[str]:
    """A run that lacks many confidences passes no gate: a request that never ran would count as rightly refused."""
    reasons = []
    for answerable, kind in ((True, "answerable"), (False, "out-of-scope")):
        cases = sum((BEHAVIORS[case.expected_behavior] == "answer") == answerable for case in golden)
        known = sum(request.answerable == answerable and request.confidence > -math.inf for request in requests)
        if known < MIN_COVERAGE * cases:
            reasons.append(f"the {side} has a confidence for only {known} of {cases} {kind} cases")
    return reasons


def _inferred(requests: Sequence[Request]) -> float | None:
    known = [request for request in requests if request.confidence > -math.inf]
    answered, refused = (
        [request.confidence for request in known if request.answered is side] for side in (True, False)
    )
    return min(answered) if answered and refused and max(refused) < min(answered) else None
