"""Google's Gemini: google-genai's objects, or the JSON of its REST API. A stream's pieces give running totals."""

from typing import Any

from msgspec.structs import replace

from ragtrace_exporters.readers.reply_parts import Cited, Grounding, Reply, text_in, tier_in
from ragtrace_exporters.readers.usage import read_usage
from ragtrace_exporters.readers.values import get, get_either_case

_EARLIER_CALLS = "Gemini called functions by itself, and reports the tokens of its last call only"


def read_response(value: Any) -> Reply | None:
    usage, candidates = get_either_case(value, "usage_metadata"), get(value, "candidates")
    if usage is None and candidates is None:
        return None
    first = next((one for one in candidates if not get(one, "index")), None) if _is_listed(candidates) else None
    parts = get(get(first, "content"), "parts")
    if parts is None and get_either_case(usage, "prompt_token_count") is None:
        return None
    # Not the reply's `text`, which logs a warning when there are other parts.
    text = text_in([part for part in parts or () if not get(part, "thought")] if candidates else get(value, "text"))
    tokens = read_usage(usage)
    if (
        tokens
        and tokens.completion is None
        and get_either_case(get_either_case(value, "prompt_feedback"), "block_reason")
    ):
        tokens = replace(tokens, completion=0)
    history = get(value, "automatic_function_calling_history") or ()
    called = any(get(part, "function_response") for turn in history for part in get(turn, "parts") or ())
    return Reply(
        text,
        tokens,
        text_in(get_either_case(value, "model_version")) or None,
        "gcp.gemini",
        tier=tier_in(get_either_case(usage, "traffic_type") or get_either_case(usage, "service_tier")),
        grounding=_grounding(get_either_case(first, "grounding_metadata")),
        warning=_EARLIER_CALLS if called else None,
    )


def _is_listed(candidates: Any) -> bool:
    return hasattr(type(candidates), "__len__")


def _grounding(about: Any) -> Grounding | None:
    found = list(map(_chunk, get_either_case(about, "grounding_chunks") or ()))
    supports = get_either_case(about, "grounding_supports") or ()
    places = [place for support in supports for place in get_either_case(support, "grounding_chunk_indices") or ()]
    return Grounding(found or None, [Cited(place=place) for place in places]) if found or places else None


def _chunk(chunk: Any) -> dict[str, Any]:
    passage = get_either_case(chunk, "retrieved_context") or get(chunk, "web") or get(chunk, "maps")
    stored, uri = get_either_case(passage, "rag_chunk"), get(passage, "uri")
    text = get(passage, "text") or get(stored, "text")
    return {
        "id": get_either_case(stored, "chunk_id"),
        "text": text,
        "document_id": get_either_case(passage, "document_name"),
        "source": uri or get(passage, "title"),
        "page": get_either_case(passage, "page_number"),
    }
