"""Match a provider's citations to the request's chunks."""

from collections.abc import Sequence

from ragtrace_exporters.contract import Chunk
from ragtrace_exporters.readers.origins import without_credentials
from ragtrace_exporters.readers.reply_parts import Cited


def chunks_cited(cited: Cited, chunks: Sequence[Chunk]) -> list[str]:
    """The ids that a citation may mean: none when it cannot be placed, several when it names a whole file."""
    names = {name for name in (cited.name, cited.title) if isinstance(name, str)}
    named = [chunk for chunk in chunks if chunk.chunk_id in names]
    named = named or [chunk for chunk in chunks if chunk.document_id in names or chunk.source in names]
    quote = _squeezed(cited.quote)
    quoted = [chunk for chunk in named or chunks if quote in _squeezed(chunk.text)] if quote else []
    if not quoted and not named and quote:
        # The app may have sent a chunk with a heading, or several chunks as one document.
        quoted = [chunk for chunk in chunks if len(text := _squeezed(chunk.text)) > 20 and text in quote]
    return list(dict.fromkeys(str(chunk.chunk_id) for chunk in quoted or named))


def own_name(cited: Cited) -> list[str]:
    """What to call the source when the request has no chunks. Never the title: an id gets past `mask`."""
    return [without_credentials(cited.name)] if isinstance(cited.name, str) and " " not in cited.name else []


def _squeezed(text: str | None) -> str:
    return "".join(text.split()) if isinstance(text, str) else ""
