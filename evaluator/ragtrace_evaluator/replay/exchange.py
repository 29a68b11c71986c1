"""What a target is asked, and how its response is read."""

import json
import uuid
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from ragtrace_evaluator.errors import InputError, nearest
from ragtrace_evaluator.read.columns import Columns
from ragtrace_evaluator.read.history import as_messages
from ragtrace_evaluator.read.layouts import RESULTS
from ragtrace_evaluator.read.lines import Reading
from ragtrace_evaluator.read.results import as_trace
from ragtrace_evaluator.read.rows import convert
from ragtrace_evaluator.replay.responses import Unusable, unwrapped
from ragtrace_exporters.contract import Trace, Turn
from ragtrace_exporters.readers.origins import origin_fields
from ragtrace_exporters.readers.values import first_field

_REQUEST_PARTS = ("question", "user_context", "metadata", "id", "session", "history", "messages", "user_id")
_OUTCOMES = ("answer", "contexts", "retrieved_chunks", "reranked_chunks", "context_chunks")
_LAYOUT = {**RESULTS, "contexts": RESULTS["contexts"]._replace(aliases=f"{RESULTS['contexts'].aliases} sources")}
# What the app says of these describes its own run, not the replay.
_NOT_TAKEN = (
    "query_id",
    "question",
    "trace_id",
    "replay_of",
    "timestamp",
    "status",
    "error",
    "user_context",
    "history",
)


class Ask(NamedTuple):
    question: str
    query_id: str | None = None
    replay_of: str | None = None
    user_context: dict[str, Any] | None = None
    metadata: dict[str, Any] | None = None
    tags: tuple[str, ...] = ()
    repeat: int = 0
    history: tuple[Turn, ...] = ()
    user_id: str | None = None
    lacks_history: bool = False
    """An earlier request had the same session, and this one's trace does not say what was said."""

    @property
    def messages(self) -> list[dict[str, str]]:
        return as_messages([*self.history, Turn("user", self.question)])


@dataclass(frozen=True)
class FieldPaths:
    """Each maps our name to a dotted path. A path through a list takes that key from every item."""

    request: Mapping[str, str] = field(default_factory=dict)
    response: Mapping[str, str] = field(default_factory=dict)
    constants: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        for flag, names, known in (
            ("--request-key", self.request, _REQUEST_PARTS),
            ("--response-key", self.response, _LAYOUT),
        ):
            for name in names:
                if name not in known and not (flag == "--request-key" and name.partition(".")[0] in known):
                    raise InputError(f"{flag} {name}=...: there is no such part{nearest(name, known)}")

    @property
    def no_history(self) -> str | None:
        """Why a follow-up cannot be sent. An API with names of its own would ignore a key that it does not know."""
        if self.request and not self.request.keys() & {"history", "messages"}:
            return "it is a follow-up; say where its history goes, with --request-key history=PATH or messages=PATH"
        return None

    def payload(self, ask: Ask) -> dict[str, Any]:
        parts = {**ask._asdict(), "id": ask.query_id or ask.replay_of, "session": str(uuid.uuid4())}
        parts |= {"history": as_messages(ask.history), "messages": ask.messages}
        usual = {"user_context": "user_context", **({"history": "history"} if ask.history else {})}
        paths = {**({} if "messages" in self.request else {"question": "question"}), **(self.request or usual)}
        body: dict[str, Any] = {}
        for path, value in (*self.constants.items(), *((path, _pick(parts, name)) for name, path in paths.items())):
            if value is not None:
                *above, last = path.split(".")
                holder = body
                for key in above:
                    holder[key] = dict(holder.get(key) or {})
                    holder = holder[key]
                holder[last] = value
        return body

    def read(self, response: Any) -> Trace:
        """The parts of a trace that a response holds. Raises `Unusable` when it holds none."""
        response = unwrapped(response)
        if isinstance(response, str) and not self.response:
            return Trace(answer=response)
        if not isinstance(response, Mapping):
            raise Unusable(f"the response is {type(response).__name__}, not text or an object with an answer")
        inner = response.get("trace")
        row = {**(inner if isinstance(inner, Mapping) else {}), **response}
        columns, fields = Columns(_LAYOUT, "", Reading()), {}
        for key, name in columns.recognise(row).items():
            if name not in (*_NOT_TAKEN, *self.response, "tenant_id", "roles") and row[key] is not None:
                fields[name] = row[key]
        mapped = {name: value for name, path in self.response.items() if (value := _pick(response, path)) is not None}
        lacking = [path for name, path in self.response.items() if name not in mapped and name in _OUTCOMES]
        fields |= mapped
        if lacking or not any(name in fields for name in _OUTCOMES):
            keys = ", ".join(map(str, list(response)[:8])) or "none"
            raise Unusable(
                f"the response has no {(lacking or ['answer'])[0]!r} (its keys: {keys}); set --response-key answer=KEY"
            )
        if isinstance(fields.get("answer"), dict | list):
            fields["answer"] = json.dumps(fields["answer"], ensure_ascii=False, default=str)
        if isinstance(fields.get("contexts"), str):
            fields["contexts"] = [fields["contexts"]]
        for name in ("retrieved_chunks", "reranked_chunks", "context_chunks", "citations"):
            if isinstance(fields.get(name), list):
                fields[name] = [_chunk(c) if isinstance(c, dict) else c for c in fields[name]]
        try:
            return convert(as_trace(fields, {}, "the response"), Trace, "the response")
        except InputError as error:
            raise Unusable(f"{error}; map it with --response-key") from None


def _chunk(item: dict[str, Any]) -> dict[str, Any]:
    text = first_field(item, ("text", "page_content", "content", "snippet"))
    rest = {key: value for key, value in item.items() if key not in ("source", "page", "section")}
    return {"chunk_id": item.get("id"), **rest, "text": text if isinstance(text, str) else None, **origin_fields(item)}


def _pick(value: Any, path: str) -> Any:
    key, _, rest = path.replace("[]", "").partition(".")
    if isinstance(value, list):
        if not key.isdigit():
            return [_pick(item, path) for item in value]
        found = value[int(key)] if int(key) < len(value) else None
    else:
        found = value.get(key) if isinstance(value, Mapping) else None
    return _pick(found, rest) if rest and found is not None else found
