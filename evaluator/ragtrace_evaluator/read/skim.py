"""Decoders that pass over the fields which ranking metrics never look at. Those are most of a line."""

from collections.abc import Iterable, Mapping
from typing import Any, TypeVar, cast

import msgspec
from msgspec import Struct

from ragtrace_exporters.contract import Id, Trace

S = TypeVar("S", bound=Struct)


class _Ranked(Struct, gc=False):
    chunk_id: Id


def skimming(kind: type[S], retyped: Mapping[str, Any], ignored: Iterable[str] = ()) -> "msgspec.json.Decoder[S]":
    """A decoder for a subclass in which some fields have other types, and some match no key and so stay None."""
    fields = [(name, new_type, None) for name, new_type in retyped.items()]
    unmatched = [(name, None, msgspec.field(default=None, name=f"ignored {name}")) for name in ignored]
    return msgspec.json.Decoder(cast(type[S], msgspec.defstruct(kind.__name__, [*fields, *unmatched], bases=(kind,))))


_UNREAD = (
    "question context_chunks lanes answer citations claims latency_ms tokens cost_usd query_rewrite user_context steps"
)
_RANKING = list[_Ranked | Id] | None
SKIM_TRACES = skimming(Trace, {"retrieved_chunks": _RANKING, "reranked_chunks": _RANKING}, _UNREAD.split())
