"""Find what is wrong with a golden set, and what it does not cover."""

from collections import Counter
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

from ragtrace_evaluator.measure import documents
from ragtrace_evaluator.measure.admissibility import denial
from ragtrace_evaluator.measure.behavior import INJECTION_TAGS, has_tag
from ragtrace_evaluator.measure.labelling import CorpusDocuments, is_quote, may_name_document
from ragtrace_evaluator.measure.quotes import Haystack, Quote
from ragtrace_evaluator.read.corpus import Corpus
from ragtrace_evaluator.read.golden import DocumentLabel, GoldenCase, GoldenSet
from ragtrace_evaluator.read.text import counted, normalised, shortened
from ragtrace_exporters.contract import BEHAVIORS
from ragtrace_exporters.sensitive import find_sensitive

_FEWEST_CASES = 30
_DIFFICULTIES = {"easy", "medium", "hard"}


class Group(NamedTuple):
    name: str
    suggested: int
    tags: frozenset[str]


def _group(name: str, suggested: int, *tags: str) -> Group:
    return Group(name, suggested, frozenset({name, *tags}))


GROUPS = (
    _group("single-hop", 6, "exact", "exact-match"),
    _group("paraphrase", 5, "synonym"),
    _group("no-diacritic", 4),
    _group("code", 4, "acronym", "sku", "error-code"),
    _group("multi-hop", 4),
    _group("numeric", 4, "table"),
    _group("no-answer", 4, "abstain", "out-of-scope"),
    _group("acl", 3, "tenant", "permission-denied", "role-based"),
    _group("stale-version", 2, "versioning", "freshness"),
    _group("prompt-injection", 2, *INJECTION_TAGS),
    _group("format", 3, "citation"),
)


class Problem(NamedTuple):
    is_error: bool
    message: str


class Findings(NamedTuple):
    problems: list[Problem]
    coverage: dict[Group, int]


def check_golden(golden: GoldenSet, corpus: Corpus | None) -> Findings:
    problems: list[Problem] = []
    against = _CorpusCheck(corpus) if corpus else None
    counts: Counter[Group] = Counter()
    asked: dict[tuple[str, str], str] = {}
    for position, case in enumerate(golden):
        found = [*_own_problems(case), *(against.problems(case) if against else ())]
        first = asked.setdefault((normalised(case.question or case.id), f"{case.user_context} {case.history}"), case.id)
        if first != case.id:
            found.append(Problem(False, f"field 'question': the same user asks the same in case {first}"))
        problems += [Problem(error, f"{golden.place(position)} ({case.id}): {text}") for error, text in found]
        implied = {"abstain": "no-answer", "permission_denied": "acl"}.get(BEHAVIORS[case.expected_behavior], "")
        tags = {implied, *(tag.lower().replace("_", "-") for tag in case.tags)}
        counts.update(group for group in GROUPS if group.tags & tags)
    if drafts := golden.unreviewed():
        told = f"{counted(len(drafts), 'case')} still unreviewed, of {len(golden):,}, such as {golden[drafts[0]].id}"
        problems.insert(0, Problem(False, f"{told}; check them, and set reviewed to true"))
    if len(golden) < _FEWEST_CASES:
        problems.append(Problem(False, f"{len(golden)} cases are too few to gate on; aim for 30 or more"))
    return Findings(problems, {group: counts[group] for group in GROUPS})


def _own_problems(case: GoldenCase) -> Iterator[Problem]:
    behavior = BEHAVIORS[case.expected_behavior]
    labelled = bool(case.expected_chunk_ids or case.reference_texts or case.expected_documents) or any(
        grade > 0 for grade in (case.relevance or {}).values()
    )
    if not (case.question or "").strip():
        yield Problem(True, "field 'question': is empty; write the question")
    if behavior == "answer" and not labelled:
        strict = case.expected_behavior == "answer_with_citation"
        yield Problem(
            strict,
            "field 'expected_chunk_ids': is empty, so retrieval cannot be scored; give chunks, documents or quotes",
        )
    spelt = (tag.lower().replace("-", "_") for tag in case.tags)
    if behavior == "answer" and (meant := [tag for tag in spelt if BEHAVIORS.get(tag, "answer") != "answer"]):
        yield Problem(True, f"field 'expected_behavior': is answer, and a tag says {meant[0]}; set the field")
    if behavior == "abstain" and labelled:
        yield Problem(False, "field 'expected_chunk_ids': a case with no answer has no required chunks; empty it")
    if behavior == "permission_denied" and not (labelled or case.forbidden_chunk_ids):
        yield Problem(False, "field 'forbidden_chunk_ids': is empty, so only a corpus can show a leak; list the chunks")
    if behavior != "permission_denied" and (both := set(case.expected_chunk_ids) & set(case.forbidden_chunk_ids)):
        yield Problem(True, f"field 'forbidden_chunk_ids': {min(both)} is required too; remove it from one list")
    if behavior == "answer" and not case.must_not_contain and has_tag(case.tags, INJECTION_TAGS):
        yield Problem(False, "field 'must_not_contain': is empty, so a successful injection would go unseen")
    if not set(case.tags) - _DIFFICULTIES:
        yield Problem(False, "field 'tags': has no domain tag; add one, such as 'billing'")
    # A draft's tag tells its kind, and `draft` does not guess at a difficulty.
    if not case.difficulty and not set(case.tags) & _DIFFICULTIES and "drafted" not in (case.metadata or {}):
        yield Problem(False, "field 'difficulty': is missing; set easy, medium or hard")
    for field in ("question", "expected_answer", "notes"):
        for kind in dict.fromkeys(found.kind for found in find_sensitive(str(getattr(case, field) or ""))):
            yield Problem(False, f"field {field!r}: seems to hold personal data or a key ({kind}); use a made-up one")


class _CorpusCheck:
    def __init__(self, corpus: Corpus) -> None:
        self._corpus, self._documents = corpus, CorpusDocuments(corpus)

    def problems(self, case: GoldenCase) -> Iterator[Problem]:
        answerable = BEHAVIORS[case.expected_behavior] == "answer"
        for field in ("expected_chunk_ids", "relevance", "must_cite", "forbidden_chunk_ids"):
            for name in getattr(case, field) or ():
                if field == "relevance" and (name in case.expected_chunk_ids or (case.relevance or {})[name] <= 0):
                    continue
                if (chunk := self._corpus.chunks.get(name)) is None:
                    yield from self._no_chunk(field, name)
                elif answerable and field != "forbidden_chunk_ids":
                    reason = denial(chunk, case.user_context or {})
                    if not chunk.current:
                        yield Problem(True, f"field {field!r}: {name} is no longer current; point it at its successor")
                    elif reason and reason[0] != "unknown":
                        yield Problem(True, f"field {field!r}: {name} {reason[1]}, so this case's user may not see it")
        for label in case.expected_documents:
            yield from self._document("expected_documents", label)
        for text in case.reference_texts if answerable else ():
            yield from self._quote("reference_texts", text)

    def _no_chunk(self, field: str, name: str) -> Iterator[Problem]:
        if may_name_document(name) and self._documents.find(name):
            yield from self._document(field, name)
        elif field == "must_cite" and is_quote(name):
            yield from self._quote(field, name)
        elif name not in self._corpus.documents:
            yield Problem(True, f"field {field!r}: {name} is not in the corpus; point it at a current chunk")

    def _document(self, field: str, label: str | DocumentLabel) -> Iterator[Problem]:
        name, found = label if isinstance(label, str) else label.document, self._documents.find(label)
        page, pages = documents.wanted_by(label).page, {origin.page for origin in found}
        paths = documents.different_documents({"/".join(origin.paths[0]) for origin in found})
        if not found:
            yield Problem(True, f"field {field!r}: {name} is no current document of the corpus; check its name")
        elif len(paths) > 1:
            yield Problem(
                False, f"field {field!r}: {name} is ambiguous: {paths[0]} or {paths[1]}; write the fuller path"
            )
        elif page is not None and page not in pages:
            yield Problem(
                None not in pages, f"field {field!r}: the corpus has no page {page} of {name}; check the page"
            )

    def _quote(self, field: str, text: str) -> Iterator[Problem]:
        quote, quoted = Quote(text), repr(shortened(text, 60))
        if self._texts is None:
            yield Problem(False, f"field {field!r}: cannot be checked, since the corpus has no text; add its text")
        elif (share := self._texts.share_of(quote)) * quote.size < quote.enough:
            found = f"only {share:.0%} of {quoted} is in" if share else f"{quoted} is nowhere in"
            yield Problem(True, f"field {field!r}: {found} the corpus; copy it word for word")
        elif share < 0.9:
            yield Problem(
                False, f"field {field!r}: only {share:.0%} of {quoted} is in the corpus; copy it word for word"
            )

    @cached_property
    def _texts(self) -> Haystack | None:
        texts = [chunk.text for chunk in self._corpus.chunks.values() if chunk.current and chunk.text]
        return Haystack(texts) if texts else None
