"""Which stages behave differently in the candidate?

A stage has changed when it gives another output for the same input. One pair of traces often cannot show that, because
an earlier stage changed the input too. Other pairs of the same two runs can.
"""

import math
import re
from collections import Counter
from collections.abc import Iterable, Mapping
from itertools import combinations
from typing import NamedTuple

from ragtrace_evaluator.diagnose.route import Listing, Route
from ragtrace_evaluator.diagnose.stand_in import with_estimated_needs
from ragtrace_evaluator.measure.ranking import ranks_in

Versions = Mapping[str, list[str]]
_ENOUGH_TO_ACQUIT = 3
_NOISE = 0.05
_TELLING = 2 * _NOISE
"""For tests in which the inputs are alike, but not the same."""
_FEWEST_PAIRS, _TOP = 100, 10
_VERSION_KEYS = {
    "rerank": re.compile("rerank"),
    "context": re.compile("context"),
    "generator": re.compile("^(?!.*(?:embed|rerank|rewrit|retriev|judge)).*(?:generat|prompt|model|llm)"),
}


class Cut:
    """The top-n that would explain all of a stage's list sizes: between `least` and `most`."""

    def __init__(self) -> None:
        self.least, self.most = 0.0, math.inf

    def see(self, sizes: tuple[int, int] | None) -> None:
        """How many chunks the stage was given, and how many it kept."""
        if sizes:
            given, kept = sizes
            self.least = max(self.least, kept)
            self.most = min(self.most, kept if kept < given else math.inf)

    def __repr__(self) -> str:
        return f"Cut({self.least}, {self.most})"

    @property
    def is_fixed(self) -> bool:
        """False for a token budget or a score cut-off."""
        return 0 < self.least <= self.most

    def differs_from(self, other: "Cut") -> bool:
        return self.is_fixed and other.is_fixed and (self.least > other.most or other.least > self.most)


class Changes(NamedTuple):
    """None where the two runs cannot tell."""

    retriever: bool
    """The same query found other chunks."""
    rerank: bool | None
    context: bool | None
    generator: bool | None
    answers_vary: bool
    """The same context gave different answers, as sampling does."""
    old_context: Cut
    new_context: Cut


def reach(ranked: Listing | None, context: Listing | None) -> float:
    """How far down the ranking the context went."""
    if not ranked or not context:
        return math.inf
    return max([len(context.ids), *(rank for rank in ranks_in(ranked.ids, context.ids) if rank < math.inf)])


def same_chunks(old: Listing | None, new: Listing | None) -> bool:
    return old.has_chunks_of(new) if old and new else old is new


def same_sources(old: Route, new: Route) -> bool:
    """The context may have changed, but not where either answer drew on it."""
    old_places, new_places = ({name: at for at, name in enumerate(r.last.ids if r.last else ())} for r in (old, new))
    held = all(new_places.get(name, math.inf) <= old_places[name] for name in old.used)
    at_hand = all(old_places.get(name, math.inf) <= new_places[name] for name in new.used)
    return bool(old.used or new.used) and held and at_hand


def reranker_had_same_input(old: Route, new: Route) -> bool:
    return bool(old.retrieved and new.retrieved and old.rewrite == new.rewrite and old.retrieved.equals(new.retrieved))


def builder_had_same_input(old: Route, new: Route) -> bool:
    if not (old.ranked and new.ranked and old.context and new.context):
        return False
    # One place further: the chunk that did not fit is what ends a token budget.
    top = int(max(reach(old.ranked, old.context), reach(new.ranked, new.context))) + 1
    return old.ranked.equals(new.ranked, top)


def _swaps(old: Route, new: Route) -> list[bool]:
    """Whether the reranker turned two chunks around, for each two that retrieval gave it no reason to.

    A reranker may blend in retrieval's order, so the better one must not have sunk in that, nor the other risen.
    """
    if not (old.retrieved and new.retrieved and old.reranked and new.reranked) or old.rewrite != new.rewrite:
        return []
    lists = (old.retrieved, new.retrieved, old.reranked, new.reranked)
    given_before, given, before, now = ({name: at for at, name in enumerate(found.ids)} for found in lists)
    risen = {name: given_before[name] - given[name] for name in before if name in given_before and name in given}
    shared = [name for name in risen if name in now][:_TOP]
    return [now[a] > now[b] for a, b in combinations(shared, 2) if risen[a] >= 0 >= risen[b]]


class Observed(NamedTuple):
    """What one pair shows."""

    tests: tuple[tuple[str, int, int], ...]
    """Each that applies, with how often it was tried and how often the two runs differed."""
    sizes: tuple[tuple[int, int] | None, ...]
    """For `Cut.see`: the baseline's reranker and context, then the candidate's."""


def observe(recorded: Route, candidate: Route, regressed: bool) -> Observed:
    old, new = with_estimated_needs(recorded.in_ids_of(candidate), candidate)
    same_context = bool(old.last) and same_chunks(old.last, new.last)
    swaps = _swaps(old, new)
    used = [] if new.needs and not old.shares_ids_with(new) else old.used
    kept = all(map(new.has, new.needs)) and all(new.has(new.need_of(name)) for name in used)
    tests = (
        ("retriever", old.rewrite == new.rewrite, not same_chunks(old.retrieved, new.retrieved)),
        ("rerank", reranker_had_same_input(old, new), not same_chunks(old.reranked, new.reranked)),
        ("order", len(swaps), sum(swaps)),
        ("context", builder_had_same_input(old, new), not same_chunks(old.context, new.context)),
        ("answers", same_context, old.answer != new.answer),
        ("generator", same_context, regressed),
        ("sources", kept and same_sources(old, new), regressed),
        ("served", bool(new.needs or old.used) and kept, regressed),
    )
    steps = (step for run in (old, new) for step in ((run.retrieved, run.reranked), (run.ranked, run.context)))
    return Observed(
        tuple((name, int(tried), int(differed)) for name, tried, differed in tests if tried),
        tuple((len(given.ids), len(left.ids)) if given and left else None for given, left in steps),
    )


def find_changes(pairs: Iterable[Observed], old_versions: Versions, new_versions: Versions) -> Changes:
    tried: Counter[str] = Counter()
    differed: Counter[str] = Counter()
    cuts = old_top, old_context, new_top, new_context = Cut(), Cut(), Cut(), Cut()
    for pair, count in Counter(pairs).items():
        for test, tries, differences in pair.tests:
            tried[test] += tries * count
            differed[test] += differences * count
        for cut, sizes in zip(cuts, pair.sizes, strict=True):
            cut.see(sizes)

    def changed(stage: str, shown: bool, noise: float = _NOISE) -> bool | None:
        keys = [key for key in old_versions.keys() & new_versions.keys() if _VERSION_KEYS[stage].search(key.lower())]
        if shown or differed[stage] > noise * tried[stage]:
            return True
        if any(set(old_versions[key]) != set(new_versions[key]) for key in keys):
            return True
        return False if keys or tried[stage] >= _ENOUGH_TO_ACQUIT else None

    context_changed = changed("context", old_context.differs_from(new_context))
    if context_changed is None and old_context.is_fixed and new_context.is_fixed:
        context_changed = False
    # No change of the context breaks most of the answers that kept their evidence.
    fails_when_served = tried["served"] >= _ENOUGH_TO_ACQUIT and differed["served"] > tried["served"] / 2
    # When every context differs, as after a change of its size, the answers' own sources are the nearest control.
    fails_on_sources = differed["sources"] >= _ENOUGH_TO_ACQUIT and differed["sources"] > _TELLING * tried["sources"]
    generator_changed = changed("generator", fails_when_served, noise=0)
    rerank_changed = changed("rerank", old_top.differs_from(new_top))
    # A new retriever never gives the reranker the same list, but mostly gives it some of the same chunks.
    if rerank_changed is None and tried["order"] >= _FEWEST_PAIRS and differed["order"] > _TELLING * tried["order"]:
        rerank_changed = True
    return Changes(
        differed["retriever"] > _NOISE * tried["retriever"],
        rerank_changed,
        context_changed,
        True if generator_changed is None and fails_on_sources else generator_changed,
        differed["answers"] > 0,
        old_context,
        new_context,
    )
