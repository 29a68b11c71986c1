"""Langfuse: a downloaded trace or session, the API's replies, and exported tables of traces or observations."""

import re
from datetime import datetime
from typing import Any

from ragtrace_evaluator.read import cells
from ragtrace_evaluator.read.formats.base import File, Record, Rows, at, keys_of, milliseconds, number
from ragtrace_evaluator.read.formats.chat import role_of, said
from ragtrace_evaluator.read.passages import as_chunk

_OF_A_TRACE = {"project_id", "html_path", "bookmarked", "observations"}
_QUESTIONS = ("question", "query", "user_input", "input", "query_str", "message", "messages", "kwargs", "args")
_ANSWERS = ("answer", "response", "output", "result", "output_text", "content", "text", "messages")
_LISTS = ("documents", "docs", "nodes", "chunks", "results", "contexts", "context", "output")


def recognises(record: Record, keys: set[str]) -> bool:
    if "observations" in keys and ("trace" in keys or at(record, "observations.traceId") is not None):
        return True
    is_trace = keys >= {"id", "timestamp", "input"} and (bool(keys & _OF_A_TRACE) or keys >= {"session_id", "release"})
    return is_trace or _is_observation(keys)


def _is_observation(keys: set[str]) -> bool:
    return keys >= {"id", "trace_id", "type", "start_time"}


def rows(records: Rows, file: File) -> Rows:
    """A request's observations may lie anywhere in the file, so they are gathered first."""
    requests: dict[str, tuple[str, Record]] = {}
    for where, record in records:
        keys = keys_of(record)
        listed = [record] if _is_observation(keys) else cells.nested(at(record, "observations"))
        # In the API's list of traces, the observations are only ids.
        steps = [step for step in listed if isinstance(step, dict)] if isinstance(listed, list) else []
        trace = {} if _is_observation(keys) else at(record, "trace") or (record if "input" in keys else {})
        if (name := at(trace, "id") or at(steps, "0.traceId")) is None:
            file.reject(where, "is neither a Langfuse trace nor an observation; export the file again")
            continue
        request = requests.setdefault(str(name), (where, {"id": name, "steps": {}}))[1]
        request.update(trace if isinstance(trace, dict) else {})
        request["steps"] |= {str(at(step, "id")): step for step in steps}
    return file.each(iter(requests.values()), _request)


def _request(where: str, trace: Record, file: File) -> Rows:
    steps = sorted(trace["steps"].values(), key=lambda step: str(at(step, "startTime")))
    root = next((step for step in steps if not at(step, "parentObservationId") and not _finds(step)), None)
    question = _text(at(trace, "input") or at(root, "input"), _QUESTIONS, "user")
    own = at(trace, "output") is not None or at(trace, "input") is not None
    answer = _text(at(trace if own else root, "output"), _ANSWERS, "assistant")
    errors = [at(step, "statusMessage") or "error" for step in steps if at(step, "level") == "ERROR"]
    # A step that failed and was retried is no failed request.
    error = errors[-1] if errors and (answer is None or at(root, "level") == "ERROR") else None
    for name, found, key in (("question", question, "input"), ("answer", answer, "output")):
        if found is None and name not in file.reading.columns and not (error and name == "answer"):
            file.leave(where, f"no {name} was found in the trace's {key}; name it with --column {name}={key}.NAME")
    retrievals = [step for step in steps if at(step, "type") == "RETRIEVER" and not _reranks(step)]
    retrievals = _innermost(retrievals or [step for step in steps if _finds(step)], trace["steps"])
    retrieved, reranked = _chunks(retrievals), _chunks([step for step in steps if _reranks(step)][-1:])
    if retrieved is None and file.role == "results" and "contexts" not in file.reading.columns:
        file.leave(where, "the trace has no retriever observation with passages, so its retrieval is unknown")
    elif reranked is None:
        # A retriever that wraps others hands on its own choice of what they found.
        wrappers = [step for step in steps if at(step, "type") == "RETRIEVER" and step not in retrievals]
        names = [at(step, "id") for step in wrappers]
        reranked = _chunks([step for step in wrappers if at(step, "parentObservationId") not in names])
    context = _in_prompt(reranked or retrieved or [], steps)
    if retrieved and context is None and file.role == "results":
        file.leave(where, "no retrieved passage stands in a generation's input, so the context is unknown")
    metadata = cells.nested(at(trace, "metadata") or at(root, "metadata"))
    outcome = {
        "trace_id": trace["id"],
        "answer": None if error else answer,
        "retrieved_chunks": retrieved,
        "reranked_chunks": reranked,
        "context_chunks": context,
        "timestamp": at(trace, "timestamp") or at(steps, "0.startTime"),
        "latency_ms": milliseconds(at(trace, "latency")) or _duration(steps),
        "cost_usd": _cost(trace, steps),
        "status": "error" if error else None,
        "error": error,
        "tags": at(trace, "tags") or at(root, "tags"),
        "config_id": at(metadata, "config_id"),
        "attributes": {key: at(trace, key) or at(root, key) for key in ("name", "session_id", "release", "version")},
    }
    mapped = {key: value for key, value in (root or {}).items() if file.is_mapped(key) and at(trace, key) is None}
    yield where, mapped | file.row({"query_id": at(metadata, "query_id"), "question": question}, outcome)


def _reranks(step: Record) -> bool:
    return "rerank" in str(at(step, "name")).lower()


def _finds(step: Record) -> bool:
    """Before Langfuse had a type for retrievers, only the name told."""
    named = re.search(r"(?i)retriev(?!alqa|al_chain)|(?<!re)search", str(at(step, "name")))
    return at(step, "type") == "RETRIEVER" or (
        at(step, "type") in ("SPAN", "TOOL") and bool(named) and not _reranks(step)
    )


def _innermost(steps: list[Record], by_id: dict[str, Record]) -> list[Record]:
    above = set()
    for step in steps:
        while (parent := at(step, "parentObservationId")) in by_id and parent not in above:
            above.add(parent)
            step = by_id[parent]
    return [step for step in steps if at(step, "id") not in above]


def _text(value: Any, keys: tuple[str, ...], role: str) -> str | None:
    """Inputs and outputs are whatever the app's function took and gave."""
    value = _decoded(value)
    if isinstance(value, list):
        spoken = [said(item) for item in value if role_of(item) == role]
        texts = [item for item in value if isinstance(item, str)]
        return spoken[-1] if spoken else texts[0] if len(texts) == 1 else None
    if isinstance(value, dict):
        return next((found for key in keys if (found := _text(at(value, key), keys, role)) is not None), None)
    return cells.text(value) if isinstance(value, str) or type(value) in (int, float) else None


def _decoded(value: Any) -> Any:
    """Exports hold JSON as text, and a text as JSON."""
    if isinstance(value, str) and value.startswith('"') and isinstance(inner := cells.nested(f"[{value}]"), list):
        value = inner[0] if len(inner) == 1 else value
    found = cells.nested(value)
    # "[1]" is a text that only looks like a list.
    return value if isinstance(value, str) and isinstance(found, list) and found and type(found[0]) is int else found


def _chunks(steps: list[Record]) -> list[Record] | None:
    """None unless every step's output is passages: a part would pass for the whole."""
    found: dict[str, Record] = {}
    for step in steps:
        output = _decoded(at(step, "output"))
        output = at(output, *_LISTS) if isinstance(output, dict) else output
        for item in output if isinstance(output, list) else [output]:
            item = {"text": item} if isinstance(item, str) else at(item, "node") or item
            if not isinstance(item, dict) or (chunk := as_chunk(item, item.get("id_"))) is None:
                return None
            found.setdefault(str(chunk["chunk_id"]), chunk)
    return list(found.values()) if steps else None


def _in_prompt(chunks: list[Record], steps: list[Record]) -> list[Record] | None:
    """The passages that the last model call with any was given."""
    for call in reversed([step for step in steps if at(step, "type") == "GENERATION"]):
        prompt = _letters(_decoded(at(call, "input")))
        texts = [_letters(chunk.get("text") or "") for chunk in chunks]
        if all(texts) and (given := [c for c, text in zip(chunks, texts, strict=True) if _stands_in(text, prompt)]):
            return given
    return None


def _stands_in(text: str, prompt: str) -> bool:
    # The middle, because neighbouring chunks overlap at their ends.
    return (text[len(text) // 4 : -len(text) // 4] if len(text) > 80 else text) in prompt


def _letters(value: Any) -> str:
    """Without the spacing, punctuation and escapes that a template may change."""
    if isinstance(value, dict | list):
        return "".join(map(_letters, value.values() if isinstance(value, dict) else value))
    return re.sub(r"\\+[nrt]|\W", "", str(value))


def _duration(steps: list[Record]) -> float | None:
    try:
        times = [
            datetime.fromisoformat(t) for step in steps for key in ("startTime", "endTime") if (t := at(step, key))
        ]
        return (max(times) - min(times)).total_seconds() * 1000 or None
    except (ValueError, TypeError):
        return None


def _cost(trace: Record, steps: list[Record]) -> float | None:
    """Langfuse gives 0 for a model that it has no price for, so one such call leaves the total unknown."""
    calls = [step for step in steps if at(step, "type") in ("GENERATION", "EMBEDDING")] or [trace]
    costs = [number(at(call, "totalCost", "calculatedTotalCost", "costDetails.total")) for call in calls]
    return sum(costs) if all(isinstance(cost, int | float) and cost > 0 for cost in costs) else None
