"""Plant changes in a real pipeline, and check the blame and the what-ifs against reruns.

    python benchmarks/blame.py ../shared/data [--only SECTION ...] [--misses]

The truth of a regression comes from running the app again with the change undone, never from the traces.
"""

import argparse
import re
import tempfile
import time
from collections import Counter, defaultdict
from dataclasses import replace
from functools import cache
from pathlib import Path

from blame_app import App, Config, load

import ragtrace
from ragtrace_evaluator import evaluate

ANSWER_STAGES = {"behavior", "faithfulness", "citation", "completeness", "correctness", "format"}
STAGES = {"reranker": {"rerank"}, "context size": {"context"}, "generator": ANSWER_STAGES}
SINGLE = Config(rewrite=None, letters=None, reranker=None)
SHAPES = {
    "one lane": SINGLE,
    "two lanes": Config(reranker=None),
    "hybrid": Config(),
    "no scores": Config(scores=False),
    "budget": Config(budget=220),
    "no labels": Config(),
    "sampling": Config(seed=1),
}
# By name: the part that changes, and its new settings.
CHANGES = {
    "index of cut texts": ("retriever", {"index": "cut"}),
    "other retriever": ("retriever", {"words": "3-grams"}),
    "depth 3": ("retrieval depth", {"depth": 3}),
    "other lane": ("lane letters", {"letters": "1-grams"}),
    "lane removed": ("lane letters", {"letters": None}),
    "fusion keeps 3": ("fusion", {"fused": 3}),
    "other fusion": ("fusion", {"fusion": "skewed"}),
    "short rewrite": ("rewrite", {"rewrite": "short"}),
    "other reranker": ("reranker", {"reranker": "opening"}),
    "no reranker": ("reranker", {"reranker": None}),
    "top 2 reranked": ("reranker", {"top_n": 2}),
    "context 2": ("context size", {"size": 2}),
    "context 1": ("context size", {"size": 1}),
    "half the budget": ("context size", {"budget": 110}),
    "refuses more": ("generator", {"min_cover": 0.6}),
    "says less": ("generator", {"sentences": 1}),
    "cites the last": ("generator", {"cites": "last"}),
}
PAIRS = [
    ("other reranker", "context 2"),
    ("no reranker", "context 1"),
    ("short rewrite", "context 2"),
    ("depth 3", "other reranker"),
    ("other lane", "context 1"),
    ("other fusion", "refuses more"),
    ("index of cut texts", "other reranker"),
    ("context 2", "refuses more"),
]


class Lab:
    def __init__(self, data, folder, misses):
        chunks, self.golden = load(data, per_set=100)
        self.app, self.folder, self.misses = App(chunks), folder, misses
        self.traces, self.alone = cache(self._traces), cache(self._alone)

    def _traces(self, config):
        path = self.folder / f"{self.traces.cache_info().misses}.jsonl"
        ragtrace.configure(traces=path)
        self.app.config = config
        for case in self.golden:
            self.app.ask(case["question"], case["id"])
        ragtrace.configure(traces=None)
        return path

    def score(self, config, baseline=None, labels=True):
        """The config's summary, and its cases by id."""
        before, golden = baseline and self.traces(baseline), self.golden if labels else None
        result = evaluate(self.traces(config), baseline=before, golden=golden, judge="none", metrics="pass_rate")
        return next(iter(result.summary.configs.values())), {case.query_id: case for case in result.cases()}

    def _alone(self, config):
        return self.score(config)[1]

    def passing(self, config):
        return {name for name, case in self.alone(config).items() if case.first_failed_stage == "pass"}

    def shares(self, config):
        """By labelled case, the share of its required chunks that the app put in the context."""
        return {
            case["id"]: sum(path.required and bool(path.context) for path in self.alone(config)[case["id"]].chunks)
            / len(case["expected_chunk_ids"])
            for case in self.golden
            if "expected_chunk_ids" in case
        }


def applies(change, base):
    if change == "half the budget" or change.startswith("context"):
        return (base.budget is None) != (change == "half the budget")
    if change == "other retriever":
        return not base.letters
    if change in ("no reranker", "top 2 reranked"):
        return base.reranker
    return base.letters or not ("lane" in change or "fusion" in change)


def single(lab):
    """One change at a time. `unknown` counts as not right."""
    print(f"{'shape':10} {'change':19} regressed  stage   part  unsure  wrong and sure")
    totals = defaultdict(Counter)
    for shape, base in SHAPES.items():
        # A sampling generator breaks some cases by chance. Those keep their evidence, and fail with no change too.
        undone = replace(base, seed=2) if base.seed else base
        for change, (part, settings) in CHANGES.items():
            if not applies(change, base):
                continue
            config, count, misses = replace(undone, **settings), Counter(), Counter()
            for name, case in lab.score(config, base, shape != "no labels")[1].items():
                if case.change == "regressed":
                    by_chance = base.seed and name not in lab.passing(undone)
                    kept = by_chance and lab.alone(config)[name].first_failed_stage in ANSWER_STAGES
                    truth = "generator" if kept else part
                    marks = marked(case, truth)
                    count.update(marks)
                    totals[truth.removesuffix(" letters") if truth == part else "chance"].update(marks)
                    totals[f"in {shape}"].update(marks)
                    if not marks["part"] and lab.misses:
                        misses[truth, case.blame.part, case.blame.failed_at, case.blame.unsure] += 1
            print(f"{shape:10} {change:19} {row(count)}", *(f"\n{'':14}{n} x {miss}" for miss, n in misses.items()))
    for name, count in sorted(totals.items(), key=lambda item: item[0].startswith("in ")):
        print(f"{'all':10} {name:19} {row(count)}")


def marked(case, truth):
    blame = case.blame
    stage = blame.stage in STAGES.get(truth, {"retrieval"})
    sure = not blame.unsure and blame.stage != "unknown"
    return {"n": 1, "stage": stage, "part": blame.part == truth, "unsure": not sure, "wrong": sure and not stage}


def row(count):
    shares = (f"{count[key] / count['n']:7.1%}" if count["n"] else f"{'':7}" for key in ("stage", "part", "unsure"))
    return f"{count['n']:8} {''.join(shares)} {count['wrong']:8}"


def pairs(lab):
    """Two changes at once: how many regressed cases does undoing each mend?"""
    base = SHAPES["hybrid"]
    for names in PAIRS:
        (first, one), (second, other) = (CHANGES[name] for name in names)
        summary, cases = lab.score(replace(base, **one, **other), base)
        regressed = {name for name, case in cases.items() if case.change == "regressed"}
        true = {
            part: len(regressed & lab.passing(replace(base, **kept))) for part, kept in ((first, other), (second, one))
        }
        told = {culprit.part: culprit.mends for culprit in summary.comparison.culprits}
        leads = "right" if true.get(next(iter(told))) == max(true.values()) else "WRONG"
        print(f"{' + '.join(names)}: {len(regressed)} regressed, leader {leads}\n    told {told}\n    true {true}")


def what_ifs(lab):
    """Each curve at 1, 3 and 8 chunks, and the best sentence, against the app run that way."""
    base = SHAPES["hybrid"]
    for config in (replace(SINGLE, size=1), replace(base, size=2), replace(base, reranker="opening", size=2)):
        what_if = lab.score(config)[0].what_if
        for curve in what_if.curves:
            rerun = replace(config, **settings_of(curve.kind, curve.lane))
            told = [curve.recall[min(size, len(curve.recall)) - 1] for size in (1, 3, 8)]
            true = [recall_at(lab, rerun, size) for size in (1, 3, 8)]
            gap = max(abs(one - other) for one, other in zip(told, true, strict=True))
            print(f"{curve.label:40} told {told[1]:.3f}, true {true[1]:.3f} at 3; largest gap {gap:.3f}")
    for change in ("context 1", "context 2", "other reranker", "top 2 reranked", "half the budget"):
        before = SHAPES["budget" if change == "half the budget" else "hybrid"]
        config = replace(before, **CHANGES[change][1])
        summary, cases = lab.score(config, before)
        best = summary.what_if.best or ""
        size = re.search(r"(\d+) chunks", best)
        rerun = replace(config, size=int(size[1]), budget=None) if size else config
        if lane := re.match(r"Lane (\w+) alone|Leaving out lane (\w+)", best):
            rerun = replace(rerun, **settings_of("lane_alone" if lane[1] else "without_lane", lane[1] or lane[2]))
        elif "reranker" in best:
            rerun = replace(rerun, reranker=None)
        now, then = lab.shares(config), lab.shares(rerun)
        brought = sum(now[name] < 1 == then[name] for name in now if cases[name].change == "regressed")
        print(f"{change}: {best}\n    the rerun brings it for {brought}")


def settings_of(kind, lane):
    settings = {"reranker": None} if kind in ("without_reranker", "lane_alone") else {}
    if lane:
        letters_stay = (lane == "letters") == (kind == "lane_alone")
        settings |= {"letters": None, "words": Config.letters if letters_stay else Config.words}
    return settings


def recall_at(lab, config, size):
    shares = lab.shares(replace(config, size=size))
    return sum(shares.values()) / len(shares)


def main():
    sections = {section.__name__: section for section in (single, pairs, what_ifs)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("--only", nargs="+", choices=sections, default=list(sections))
    parser.add_argument("--misses", action="store_true", help="list the truth and the blame where they differ")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        lab = Lab(arguments.data, Path(folder), arguments.misses)
        print(f"{len(lab.golden)} questions over {len(lab.app.chunks)} chunks")
        for name in arguments.only:
            print(f"\n{sections[name].__doc__}")
            sections[name](lab)
    print(f"\n{time.process_time():.0f} s of CPU")


if __name__ == "__main__":
    main()
