"""A stage's options, fixed when a function is decorated or a block is entered."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from ragtrace._handle import Fields

_VERSION_KEYS = {
    "request": "app",
    "rewrite": "rewriter",
    "embed": "embedding",
    "retrieve": "retriever",
    "fuse": "fusion",
    "rerank": "reranker",
    "build_context": "context_builder",
    "generate": "generator",
    "cite": "citation",
}
FIELD_NAMES = frozenset(Fields.__annotations__)


class Spec(NamedTuple):
    stage: str
    name: str | None = None
    extract: Callable[[Any], object] | None = None
    fields: Mapping[str, Any] = {}
    parameters: tuple[str, ...] = ()

    def with_options(
        self,
        name: str | None = None,
        version: str | None = None,
        extract: Callable[[Any], object] | None = None,
        **fields: Any,
    ) -> "Spec":
        if self.fields:
            fields = {**self.fields, **fields}
        if version is not None:
            fields["versions"] = {**(fields.get("versions") or {}), _VERSION_KEYS.get(self.stage, self.stage): version}
        return Spec(self.stage, name or self.name, extract or self.extract, fields)

    def for_function(self, function: Callable[..., Any]) -> "Spec":
        try:
            declared = inspect.signature(function).parameters.values()
            parameters = tuple(item.name for item in declared if item.kind <= item.POSITIONAL_OR_KEYWORD)
        except (TypeError, ValueError):
            parameters = ()
        return self._replace(name=self.name or getattr(function, "__name__", None), parameters=parameters)
