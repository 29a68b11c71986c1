"""OpenAI's Chat Completions and Responses, and the many servers that answer in the same form."""

from typing import Any

from ragtrace_exporters.contract import text_hash
from ragtrace_exporters.readers.reply_parts import Cited, Grounding, Reply, reply_with_usage, text_in
from ragtrace_exporters.readers.values import get

_NO_RESULTS = "file_search's results are not in the reply; pass include=['file_search_call.results']"


def read_completion(value: Any) -> Reply | None:
    if not isinstance(choices := get(value, "choices"), list):
        return None
    first = next((choice for choice in choices if not get(choice, "index")), None)
    message = get(first, "message") or get(first, "delta")
    text = text_in(get(message, "content")) or text_in(get(message, "refusal")) or text_in(get(first, "text"))
    return reply_with_usage(text, value, "openai")


def read_response(value: Any) -> Reply | None:
    if get(value, "object") != "response":
        return None
    items = get(value, "output") or ()
    messages = [item for item in items if get(item, "type") in ("message", None)]
    # Commentary is what the model says on its way to the answer.
    messages = [item for item in messages if get(item, "phase") != "commentary"] or messages
    parts = [part for item in messages for part in get(item, "content") or ()]
    notes = [note for part in parts for note in get(part, "annotations") or () if get(note, "type") != "file_path"]
    cited = [Cited(get(note, "file_id") or get(note, "url")) for note in notes]
    searches = [get(item, "results") for item in items if get(item, "type") == "file_search_call"]
    is_hidden = any(results is None for results in searches)
    found = [_chunk(result) for results in searches for result in results] if searches and not is_hidden else None
    reply = reply_with_usage(text_in(parts), value, "openai", Grounding(found, cited) if searches or cited else None)
    return reply._replace(warning=_NO_RESULTS) if is_hidden else reply


def _chunk(result: Any) -> dict[str, Any]:
    """A result has no id but its file's, which the file's other passages share."""
    file, text = get(result, "file_id"), get(result, "text")
    return {
        "id": f"{file}#{text_hash(text)[-8:]}" if text else file,
        "score": get(result, "score"),
        "text": text,
        "document_id": file,
        "source": get(result, "filename"),
    }


def read_response_event(event: Any) -> Reply | None:
    if not isinstance(kind := get(event, "type"), str) or not kind.startswith("response."):
        return None
    if kind == "response.output_text.delta":
        return Reply(text_in(get(event, "delta")))
    response = get(event, "response")
    if kind in ("response.completed", "response.incomplete") and (whole := read_response(response)):
        return whole._replace(text=None)
    return reply_with_usage(None, response, "openai")
