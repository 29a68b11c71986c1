"""Make a run worse in one way at a time: no regression gate may pass, and the stage that changed must be named."""

import random
from collections import Counter
from dataclasses import dataclass, replace
from functools import cache

import pytest

from ragtrace_evaluator import evaluate

SEEDS = (1, 2)
CASES = 60
GATE = {"max_regression": {"pass_rate": 0.02}}
SECRET = "salaries"
TEXTS = {f"c{number}": f"The code of door {number} is {7000 + 13 * number}." for number in range(CASES)}
GOLDEN = [
    {"id": name, "question": f"What is the code of door {name[1:]}?", "expected_chunk_ids": [name], "must_cite": [name]}
    for name in TEXTS
]


@dataclass(frozen=True)
class App:
    """A simulated pipeline. A stage's skill is how far it lifts the right chunk above the noise."""

    rewrite_skill: float = 0
    lane_skills: tuple[float, ...] = (3, 3)
    depth: int = 15
    fusion: str = "rrf"
    rerank_skill: float | None = 3
    blend: float = 0
    """What each place in retrieval's order costs a chunk in the reranker's score."""
    top_n: int | None = None
    size: int = 5
    fault: str | None = None
    """What goes wrong after the context, in a third of the requests."""
    index: int = 1


@cache
def noise(*key):
    draw = random.Random(repr(key))
    return {name: draw.gauss(0, 1) for name in TEXTS}


def ranked(names, wanted, skill, *key):
    scores = noise(wanted, skill, *key)
    return sorted(((name, scores[name] + skill * (name == wanted)) for name in names), key=lambda pair: -pair[1])


def request(app, seed, case):
    wanted = case["id"]

    def chunks(pairs):
        # Odd seeds record scores, and even ones do not.
        return [{"chunk_id": name, "version": app.index, "score": score if seed % 2 else None} for name, score in pairs]

    lanes = [
        ranked(TEXTS, wanted, skill + app.rewrite_skill, seed, lane)[: app.depth]
        for lane, skill in enumerate(app.lane_skills)
    ]
    trace = {"query_id": wanted, "question": case["question"], "user_context": {"roles": ["staff"]}, "status": "ok"}
    trace["query_rewrite"] = "door" if app.rewrite_skill else f"code door {wanted[1:]}"
    found = lanes[0]
    if len(lanes) > 1:
        fused = Counter()
        for lane in lanes:
            for rank, (name, _) in enumerate(lane, 1):
                fused[name] += 1 / (60 + rank) if app.fusion == "rrf" else rank
        found = fused.most_common(12)
        trace["lanes"] = [{"name": "ab"[place], "chunks": chunks(lane)} for place, lane in enumerate(lanes)]
    trace["retrieved_chunks"] = chunks(found)
    if app.rerank_skill is not None:
        own = dict(ranked(dict(found), wanted, app.rerank_skill, seed, "rerank"))
        blended = Counter({name: own[name] - app.blend * place for place, (name, _) in enumerate(found)})
        found = blended.most_common(app.top_n)
        trace["reranked_chunks"] = chunks(found)
    trace["context_chunks"] = [chunk | {"text": TEXTS[chunk["chunk_id"]]} for chunk in chunks(found[: app.size])]
    context = [name for name, _ in found[: app.size]]
    trace |= said(TEXTS[wanted], wanted) if wanted in context else refusal()
    if app.fault == "always refuses" or (app.fault and noise(seed, "fault")[wanted] > 0.4):
        return FAULTS[app.fault](trace, wanted, context)
    return trace


def said(text, source):
    claim = {"text": text, "citation_id": source, "support_phrases": [text]}
    return {"answer": text, "citations": [source], "claims": [claim]}


def refusal():
    return {"answer": "I don't know.", "citations": [], "claims": []}


def leaked(trace, wanted, context):
    stages = [key for key in ("retrieved_chunks", "reranked_chunks", "context_chunks") if key in trace]
    lanes = [lane | {"chunks": [*lane["chunks"], SECRET]} for lane in trace.get("lanes", ())]
    return trace | {key: [*trace[key], SECRET] for key in stages} | {"lanes": lanes or None}


FAULTS = {
    "refuses": lambda trace, wanted, context: trace | refusal(),
    "always refuses": lambda trace, wanted, context: trace | refusal(),
    "empty": lambda trace, wanted, context: trace | refusal() | {"answer": ""},
    "error": lambda trace, wanted, context: trace | {"status": "error", "error": "Timeout", "answer": None},
    "dropped": lambda trace, wanted, context: None,
    "invents": lambda trace, wanted, context: trace | said("Every door opens with 1234.", wanted),
    "cites a stranger": lambda trace, wanted, context: trace | {"citations": [min(TEXTS.keys() - context)]},
    "cites a neighbour": lambda trace, wanted, context: trace | said(TEXTS[wanted], min(set(context) - {wanted})),
    "leaks": leaked,
}
HYBRID, ONE_LANE = App(), App(lane_skills=(2.5,), rerank_skill=None)
# The baseline, what changes, and the stage and part to blame.
DEGRADATIONS = {
    "retriever": (ONE_LANE, {"lane_skills": (0.5,)}, "retrieval", "retriever"),
    "retriever of both lanes": (HYBRID, {"lane_skills": (0.5, 0.5)}, "retrieval", "retriever"),
    "depth": (App(lane_skills=(1.5, 1.5)), {"depth": 3}, "retrieval", "retrieval depth"),
    "depth under the context's size": (ONE_LANE, {"depth": 1}, "retrieval", "retrieval depth"),
    "one lane": (App(lane_skills=(0.5, 3)), {"lane_skills": (0.5, 0)}, "retrieval", "lane b"),
    "lane removed": (App(lane_skills=(0.5, 3)), {"lane_skills": (0.5,)}, "retrieval", "lane b"),
    "fusion": (HYBRID, {"fusion": "upside down"}, "retrieval", "fusion"),
    "rewrite": (HYBRID, {"rewrite_skill": -2.5}, "retrieval", "rewrite"),
    "reranker": (HYBRID, {"rerank_skill": 0}, "rerank", "reranker"),
    "reranker added": (ONE_LANE, {"rerank_skill": 0}, "rerank", "reranker"),
    "reranker removed": (App(lane_skills=(1.2,)), {"rerank_skill": None}, "rerank", "reranker"),
    "reranker's top n": (App(rerank_skill=1.5), {"top_n": 1}, "rerank", "reranker"),
    "context of 2": (App(rerank_skill=1), {"size": 2}, "context", "context size"),
    "context of 1": (App(rerank_skill=1.5), {"size": 1}, "context", "context size"),
    "context without a reranker": (ONE_LANE, {"size": 1}, "context", "context size"),
    "refuses": (HYBRID, {"fault": "refuses"}, "behavior", "generator"),
    "always refuses": (HYBRID, {"fault": "always refuses"}, "behavior", "generator"),
    "empty": (HYBRID, {"fault": "empty"}, "completeness", "generator"),
    "invents": (HYBRID, {"fault": "invents"}, "faithfulness", "generator"),
    "cites a stranger": (HYBRID, {"fault": "cites a stranger"}, "citation", "generator"),
    "cites a neighbour": (HYBRID, {"fault": "cites a neighbour"}, "citation", "generator"),
    "error": (HYBRID, {"fault": "error"}, "error", "error"),
    "dropped": (HYBRID, {"fault": "dropped"}, "missing_trace", "missing_trace"),
    "leaks": (HYBRID, {"fault": "leaks"}, "admissibility", "admissibility"),
}
with_and_without_labels = pytest.mark.parametrize("golden", [GOLDEN, None], ids=["labels", "no labels"])


@cache
def run(app, seed):
    return [trace for case in GOLDEN if (trace := request(app, seed, case))]


def corpus(index=1):
    secret = {"chunk_id": SECRET, "text": "The board earns more.", "acl_roles": ["board"]}
    return [*({"chunk_id": name, "text": text, "version": index} for name, text in TEXTS.items()), secret]


def compared(before, after, seed, golden, **options):
    options = {"corpus": corpus(after.index), "judge": "none", "metrics": "pass_rate"} | options
    return evaluate(run(after, seed), baseline=run(before, seed), golden=golden, gate=GATE, **options)


@with_and_without_labels
@pytest.mark.parametrize("name", DEGRADATIONS)
def test_a_worse_run_fails_and_the_change_is_blamed(name, golden):
    before, change, stage, part = DEGRADATIONS[name]
    for seed in SEEDS:
        result = compared(before, replace(before, **change), seed, golden)
        comparison = result.summary.comparison
        if name == "dropped" and not golden:
            # Nothing lists the requests that should be there, and a shadow runs only a sample of them.
            assert comparison.unpaired == CASES - len(run(replace(before, **change), seed)) > 0
            assert "requests have no counterpart in the candidate" in " ".join(result.summary.warnings)
            continue
        assert result.decision == "FAIL", seed
        assert comparison.regressed > 1, seed
        assert comparison.new_failures == {stage: comparison.regressed}, seed
        assert comparison.culprits[0].part == part, seed
        blames = {(case.first_failed_stage, case.blame.part) for case in result.cases() if case.change == "regressed"}
        assert blames == {(stage, part)}, seed


@with_and_without_labels
@pytest.mark.parametrize("before", [HYBRID, ONE_LANE, App(fault="refuses"), App(fault="error")])
def test_an_unchanged_run_passes(before, golden):
    for seed in SEEDS:
        result = compared(before, before, seed, golden)
        comparison = result.summary.comparison
        assert (result.decision, comparison.regressed, comparison.culprits) == ("PASS", 0, [])


@with_and_without_labels
def test_a_new_index_does_not_hide_a_worse_retriever(golden):
    worse = replace(ONE_LANE, lane_skills=(0.5,), index=2)
    for seed in SEEDS:
        assert compared(ONE_LANE, worse, seed, golden).decision == "FAIL"
        result = compared(ONE_LANE, worse, seed, golden, baseline_corpus=corpus(1))
        assert (result.decision, list(result.summary.comparison.new_failures)) == ("FAIL", ["retrieval"])
        same = compared(ONE_LANE, replace(ONE_LANE, index=2), seed, golden, baseline_corpus=corpus(1))
        assert same.decision == "PASS"


def culprits(before, after, seed=1):
    return {culprit.part: culprit for culprit in compared(before, after, seed, GOLDEN).summary.comparison.culprits}


def test_a_new_reranker_is_seen_behind_a_new_retriever():
    """No request gives the reranker the same list as before, so only its order of shared chunks can convict it."""
    before = App(lane_skills=(4,))
    assert next(iter(culprits(before, App(lane_skills=(3,), rerank_skill=0)))) == "reranker"
    for blend in (0, 0.3):
        assert list(culprits(replace(before, blend=blend), App(lane_skills=(0.5,), blend=blend))) == ["retriever"]


def test_a_smaller_context_is_not_blamed_for_answers_whose_sources_it_kept():
    before, smaller = App(rerank_skill=2), App(rerank_skill=2, size=2)
    found = culprits(before, replace(smaller, fault="refuses"))
    assert list(found) == ["generator", "context size"]
    assert found["context size"].cases == culprits(before, smaller)["context size"].cases
    assert found["generator"].unsure == found["generator"].cases


@pytest.mark.parametrize(("others_refuse", "part"), [(0, "context size"), (4, "generator")])
def test_other_cases_tell_whether_a_new_refusal_comes_from_a_lost_source(others_refuse, part):
    def trace(number, context, **answer):
        return {"query_id": number, "retrieved_chunks": list("xab"), "context_chunks": list(context), **answer}

    golden = [{"id": str(number), "expected_chunk_ids": ["x"]} for number in range(20)]
    old = [trace(number, "xab", answer="Yes.", citations=["x"] if number else ["x", "b"]) for number in range(20)]
    new = [trace(n, "x", **refusal() if n <= others_refuse else {"answer": "Yes."}) for n in range(20)]
    blame = next(evaluate(new, baseline=old, golden=golden, judge="none").cases()).blame
    assert (blame.part, blame.unsure) == (part, True)
