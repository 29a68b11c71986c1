"""Decoders that pass over the fields which ranking metrics never look at. Those are most of a line."""

from collections.abc import Mapping
from typing import Any, TypeVar, cast

import msgspec
from msgspec import Raw, Struct

from ragtrace_exporters.contract import Id, Trace

S = TypeVar("S", bound=Struct)


class _Ranked(Struct, gc=False):
    chunk_id: Id


def skimming(kind: type[S], changed: Mapping[str, Any]) -> "msgspec.json.Decoder[S]":
    """A decoder for a subclass in which some fields have other types. `Raw` leaves a field undecoded."""
    fields = [(name, new_type, None) for name, new_type in changed.items()]
    return msgspec.json.Decoder(cast(type[S], msgspec.defstruct(kind.__name__, fields, bases=(kind,))))


_UNREAD = ("context_chunks", "lanes", "answer", "citations", "claims", "latency_ms", "tokens", "query_rewrite")
_RANKING = list[_Ranked | Id] | None
SKIM_TRACES = skimming(Trace, dict.fromkeys(_UNREAD, Raw) | {"retrieved_chunks": _RANKING, "reranked_chunks": _RANKING})
