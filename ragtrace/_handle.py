"""The handle that app code has on a running stage, and the fields that it can record."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypedDict, TypeVar, Unpack

F = TypeVar("F", bound=Callable[..., Any])


class Fields(TypedDict, total=False):
    """What `record` takes. A value of None records nothing."""

    question: str | None
    query_id: str | int | None
    query_rewrite: str | list[str] | None
    user_context: Mapping[str, Any] | None
    session_id: Any
    user_id: Any
    history: Any
    tags: Iterable[str] | None
    chunks: Any
    answer: Any
    citations: Any
    claims: Iterable[Any] | None
    behavior: str | None
    confidence: float | None
    usage: Any
    model: str | None
    service_tier: str | None
    cost_usd: float | None
    versions: Mapping[str, Any] | None
    attributes: Mapping[str, Any] | None


class Span:
    """One running stage: what `with ragtrace.generate() as span` gives."""

    __slots__ = ()

    def record(self, **fields: Unpack[Fields]) -> None:
        """Add facts to this stage. They win over what a decorator reads from the return value."""

    @property
    def trace_id(self) -> str | None:
        """The `trace_id` of the request's line, or None when the request is not being recorded."""
        return None


NO_SPAN = Span()
