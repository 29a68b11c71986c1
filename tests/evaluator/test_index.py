"""The index is a cache: whatever happens to the files, it says what `score` says."""

import gzip
import json
import shutil
from collections import Counter
from pathlib import Path

import pytest

from ragtrace_evaluator import Judge, Judgement, evaluate
from ragtrace_evaluator.index import search
from ragtrace_evaluator.index.scores import Index
from ragtrace_evaluator.index.search import Filter
from ragtrace_evaluator.score.options import Options


class Counting(Judge):
    def __init__(self):
        self.seen = []

    def judge(self, item):
        self.seen.append(item.question)
        return Judgement(scores={"hallucination_risk": float("Mars" in item.answer)})


def trace(n, **more):
    return {
        "trace_id": f"t{n}",
        "timestamp": 1_700_000_000 + n,
        "config_id": "ab"[n % 2],
        "question": f"Question {n}?",
        "context_chunks": [{"chunk_id": f"c{n % 3}", "text": "Staff get leave. " * 40}],
        "answer": "On Mars." if n % 5 == 0 else "Staff get leave.",
        **more,
    }


def text(rows):
    return "".join(json.dumps(row) + "\n" for row in rows)


def append(path, content):
    Path(path).parent.mkdir(exist_ok=True)
    with open(path, "a", encoding="utf-8") as file:
        file.write(content)


def updated(**options):
    index = Index(["traces"], Options(**options))
    index.update()
    return index


def listed(index, **chosen):
    return [row.question for row in search.page(index, Filter(**chosen), limit=10_000)]


def test_it_agrees_with_score_and_starts_with_the_newest():
    append("traces/a.jsonl", text(map(trace, range(1500))))
    Path("traces/b.jsonl.gz").write_bytes(gzip.compress(text(map(trace, range(1500, 1510))).encode()))
    append(
        "golden.jsonl", text({"id": n, "question": f"Question {n}?", "expected_chunk_ids": ["c0"]} for n in range(6))
    )
    index = Index(["traces"], Options(golden="golden.jsonl"))
    index.step(), index.step()
    assert index.is_busy and listed(index)[:12] == [f"Question {n}?" for n in range(1509, 1497, -1)]
    index.update()
    truth = {case.question: case.outcome for case in evaluate("traces", golden="golden.jsonl").cases() if case.trace_id}
    assert {row.question: row.outcome for row in search.page(index, Filter(), limit=2000)} == truth
    found = search.volume(index, Filter())
    assert found.outcomes == Counter(truth.values()) == sum((bucket.outcomes for bucket in found.buckets), Counter())


def test_only_what_is_new_or_relabelled_is_scored_again():
    append("traces/a.jsonl", text(map(trace, range(20))))
    updated(judge=Counting(), golden="golden.jsonl")
    half = text([trace(21)])
    append("traces/a.jsonl", text([trace(20)]) + half[:30])
    index = updated(judge=(judge := Counting()), golden="golden.jsonl")
    assert (judge.seen, index.problems()) == (["Question 20?"], [])

    append("traces/a.jsonl", half[30:])
    append("golden.jsonl", text([{"id": "x", "question": "question 4?", "expected_chunk_ids": ["gone"]}]))
    append("traces/feedback/f.jsonl", text([{"trace_id": "t7", "rating": "down"}]))
    index.update()
    assert sorted(judge.seen[1:]) == ["Question 21?", "Question 4?", "Question 7?"]
    assert (listed(index, outcome="failed"), listed(index, feedback="down")) == (["Question 4?"], ["Question 7?"])
    Path("golden.jsonl").unlink()
    index.update()
    assert listed(index, outcome="failed") == []


@pytest.mark.parametrize("reopened", [False, True])
def test_it_follows_rewritten_and_deleted_files(reopened):
    append("traces/a.jsonl", text(map(trace, range(3))))
    append("traces/b.jsonl", text([trace(9)]))
    index = updated()
    Path("traces/a.jsonl").write_text(text(map(trace, (0, 1, 5, 6))))
    Path("traces/b.jsonl").unlink()
    index = updated() if reopened else index
    index.update()
    assert listed(index) == [f"Question {n}?" for n in (6, 5, 1, 0)]


def test_other_settings_give_other_scores_and_a_lost_index_loses_nothing():
    append("traces/a.jsonl", text(map(trace, range(5))))
    [flagged] = search.page(updated(), Filter(outcome="flagged"))
    assert search.volume(updated(judge="none"), Filter()).outcomes == {"unchecked": 5}
    [file] = Path(".ragtrace/index").glob("*.sqlite")
    shutil.rmtree(".ragtrace")
    file.parent.mkdir(parents=True)
    file.write_bytes(b"not a database" * 100)
    index = updated()
    assert index.scored(search.request_named(index.locator, flagged.key)).result.answer == "On Mars."


def test_bad_lines_are_named_and_the_rest_is_read():
    append("traces/a.jsonl", text([trace(1)]) + '{"answer": 5}\n' + text([trace(2)]))
    index = updated()
    assert len(listed(index)) == 2
    [problem] = index.problems()
    assert "1 bad line" in problem and "a.jsonl, line 2" in problem


def test_search_words_are_text():
    answers = ['Say "AND" or NOT (x*)', "年假是二十四天", "Nghỉ phép 100%", "Error E-1234"]
    append("traces/a.jsonl", text(trace(n, answer=answer, tags=[f"t{n}"]) for n, answer in enumerate(answers)))
    index = updated()
    for n, words in enumerate(['"and" NOT (x*', "二十四", "NGHỈ %", "e-12"]):
        assert listed(index, text=words) == listed(index, tag=f"t{n}") == [f"Question {n}?"]


def test_a_golden_row_that_cannot_be_read_is_named():
    append("traces/a.jsonl", text([trace(1)]))
    append("golden.jsonl", text([{"id": "a", "question": "Question 1?"}]) + '{"id": "b", "quest\n')
    [problem] = updated(golden="golden.jsonl").problems()
    assert "golden.jsonl, line 2" in problem
