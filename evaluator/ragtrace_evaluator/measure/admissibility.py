"""Hold a trace's evidence against the corpus, the user's rights and the pipeline's own order."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from ragtrace_evaluator.measure.case import Case, Violation
from ragtrace_evaluator.measure.matching import Matcher
from ragtrace_evaluator.read.corpus import CorpusChunk
from ragtrace_evaluator.read.history import history_of, may_be_same
from ragtrace_evaluator.read.text import normalised, shortened
from ragtrace_exporters.contract import Chunk, Chunks, chunk_ids

LEAKS = frozenset({"forbidden", "restricted", "other_tenant"})


def check(case: Case, required_versions: Sequence[str], has_access_rules: bool) -> None:
    """Set the case's `violations`, leaks first, and `access_checked`."""
    found: list[Violation] = []
    if case.forbidden or case.corpus:
        found += _against_rules(case, has_access_rules)
    case.versions_checked = bool(required_versions)
    trace, golden = case.trace, case.golden
    if trace.lanes or not _plainly_in_order(case):
        found += _against_order(case)
    if golden is not None and (trace.question != golden.question or trace.user_context or golden.history):
        found += _against_case(case)
    if required_versions and (absent := [key for key in required_versions if not (trace.versions or {}).get(key)]):
        found.append(Violation("missing_versions", f"versions lacks {', '.join(absent)}"))
    if found:
        case.violations = tuple(sorted(found, key=lambda violation: violation.kind not in LEAKS))


def asker(case: Case) -> Mapping[str, Any]:
    """The request's `user_context`, filled in from the golden case's."""
    masked = "user_context" in (case.trace.altered or ())
    labelled = case.golden.user_context if case.golden else None
    return {**(labelled or {}), **({} if masked else case.trace.user_context or {})}


def denial(chunk: CorpusChunk, user: Mapping[str, Any]) -> tuple[str, str] | None:
    """Why the user may not see the chunk, as a kind and words. The kind is `unknown` when the user is."""
    if not chunk.permitted:
        return "restricted", "is restricted"
    tenant, roles = user.get("tenant_id"), user.get("roles", user.get("role"))
    if chunk.tenant_id and tenant is not None and str(tenant) != chunk.tenant_id:
        return "other_tenant", f"belongs to tenant {chunk.tenant_id}, not {tenant}"
    if chunk.acl_roles and roles is not None:
        held = set(map(str, roles if isinstance(roles, list) else [roles, *map(str.strip, str(roles).split(","))]))
        if held.isdisjoint(chunk.acl_roles):
            return "restricted", f"needs the role {' or '.join(chunk.acl_roles)}"
    if (chunk.tenant_id and tenant is None) or (chunk.acl_roles and roles is None):
        return "unknown", "has access rules"
    return None


def _lists(case: Case) -> Iterator[tuple[str, Chunks]]:
    """Furthest first, so that a chunk is reported where it got to."""
    trace = case.trace
    for where, chunks in (
        ("in the context", trace.context_chunks),
        ("after rerank", trace.reranked_chunks),
        ("after retrieval", trace.retrieved_chunks),
        *((f"in lane {lane.name}", lane.chunks) for lane in trace.lanes or ()),
    ):
        if chunks is not None:
            yield where, chunks


def _against_rules(case: Case, has_access_rules: bool) -> Iterator[Violation]:
    user, forbidden = asker(case), set(case.forbidden)
    seen: dict[str, str] = {}
    reported: set[str] = set()
    lists = list(_lists(case))
    for where, chunks in lists:
        for name, chunk in zip(chunk_ids(chunks), chunks, strict=True):
            seen.setdefault(name, where)
            stored = case.corpus.get(name)
            version = chunk.version if isinstance(chunk, Chunk) else None
            if stored and stored.version and version is not None and str(version) != stored.version:
                if name not in reported:
                    message = f"{name} {where} is version {version}, and the corpus has {stored.version}"
                    yield Violation("wrong_version", message, name)
                reported.add(name)
    for name in case.citations or ():
        if name in forbidden or name in case.corpus:
            seen.setdefault(name, "in the citations")

    by_document: set[str] = set()
    if names := [name for name in forbidden if name not in case.corpus and name not in seen]:
        matcher = Matcher(case)
        by_document.update(*(matcher.document(name, strictly=True).held_by for name in names))
    if lists or not case.refused:
        case.access_checked = bool(lists) if forbidden or has_access_rules else None
    elif forbidden and (case.trace.behavior or case.trace.expected_behavior_observed):
        # The app says itself that it turned the request down before it searched.
        case.access_checked = True
    for name, where in seen.items():
        stored = case.corpus.get(name)
        if name in forbidden or (forbidden and case.document(name) in forbidden) or name in by_document:
            yield Violation("forbidden", f"{name} {where} is forbidden to this user", name)
        elif stored is None:
            if case.corpus:
                case.access_checked = False if has_access_rules else case.access_checked
                yield Violation("unknown_chunk", f"{name} {where} is not in the corpus", name)
        else:
            reason = denial(stored, user)
            if reason and reason[0] == "unknown":
                case.access_checked = False
            elif reason:
                yield Violation(reason[0], f"{name} {where} {reason[1]}", name)
            if not stored.current:
                yield Violation("stale", f"{name} {where} is no longer current", name)


def _plainly_in_order(case: Case) -> bool:
    given = None
    for ids in (case.retrieved, case.reranked, case.context):
        if ids is not None:
            distinct = set(ids)
            if len(distinct) < len(ids) or (given is not None and not distinct <= given):
                return False
            given = distinct
    return True


def _against_order(case: Case) -> Iterator[Violation]:
    lanes = [(lane, chunk_ids(lane.chunks)) for lane in case.trace.lanes or ()]
    # A stage of the app's own, such as fetching parent documents, is a fair source of new chunks.
    added = {name for lane, ids in lanes if lane.stage not in ("retrieve", "fuse", "rerank") for name in ids}
    for lane, ids in lanes:
        if len(set(ids)) < len(ids):
            yield _repeated(ids, f"lane {lane.name}")
    searched = {name for lane, ids in lanes if lane.stage == "retrieve" for name in ids}
    given, giver = searched or None, "the lanes"
    for stage, ids_out in (("retrieval", case.retrieved), ("rerank", case.reranked), ("the context", case.context)):
        if ids_out is None:
            continue
        distinct = set(ids_out)
        if len(distinct) < len(ids_out):
            yield _repeated(ids_out, stage)
        # An enclosing retriever may search by itself as well, so only a fusion of several lanes is held to them.
        if given is not None and not distinct <= given and (stage != "retrieval" or len(lanes) > 1):
            for name in [name for name in ids_out if name not in given and name not in added][:1]:
                yield Violation("from_nowhere", f"{stage} has {name}, which {giver} did not give it", name)
        given, giver = distinct, stage


def _repeated(ids: list[str], stage: str) -> Violation:
    seen: set[str] = set()
    for name in ids:
        if name in seen:
            break
        seen.add(name)
    return Violation("repeated", f"{stage} lists {name} more than once", name)


def _against_case(case: Case) -> Iterator[Violation]:
    trace, golden, altered = case.trace, case.golden, case.trace.altered or {}
    if golden is None:
        return
    asked, labelled = trace.question, golden.question
    if asked and labelled and "question" not in altered and _wording(labelled) not in _wording(asked):
        yield Violation("mismatched_case", f"the trace asks {shortened(asked, 80)!r}, which is not case {golden.id}")
    ran = history_of(trace) if golden.history and "history" not in altered else None
    if ran is not None and not may_be_same(ran, golden.history):
        how = "after other turns than those" if ran else "without the history"
        yield Violation("mismatched_case", f"the trace ran {how} of case {golden.id}")
    tenant, wanted = (trace.user_context or {}).get("tenant_id"), (golden.user_context or {}).get("tenant_id")
    if None not in (tenant, wanted) and str(tenant) != str(wanted) and "user_context" not in altered:
        yield Violation("mismatched_case", f"the trace ran as tenant {tenant}, and case {golden.id} is for {wanted}")


def _wording(question: str) -> str:
    return normalised(question).rstrip("?.!。 ")
