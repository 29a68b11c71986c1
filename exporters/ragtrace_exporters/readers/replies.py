"""Read text, usage and model from a provider's reply or from one piece of its stream, by duck typing."""

import contextlib
from typing import Any

from msgspec.structs import astuple

from ragtrace_exporters.contract import Tokens
from ragtrace_exporters.readers.providers import PROVIDER_READERS, langchain
from ragtrace_exporters.readers.reply_parts import Grounding, Reply, reply_with_usage, text_in
from ragtrace_exporters.readers.values import get


def read_reply(value: Any) -> Reply:
    if isinstance(value, str):
        return Reply(str.__str__(value))
    for read in PROVIDER_READERS:
        if (reply := read(value)) is not None:
            return reply
    for name in ("answer", "content", "text", "output_text", "response", "result"):
        if (text := text_in(get(value, name))) is not None:
            return reply_with_usage(text, value, None)
    return reply_with_usage(text_in(get(get(value, "message"), "content")), value, None)


class StreamedReply:
    """A reply that arrives in pieces."""

    def __init__(self) -> None:
        self._texts: list[str] = []
        self._last = Reply()

    def add(self, piece: Any) -> bool:
        """Take in one piece. True when it held text."""
        if isinstance(piece, bytes):
            piece = piece.decode(errors="surrogateescape")
        if type(piece) is str:
            self._texts.append(piece)
            return bool(piece)
        reply, last = piece if type(piece) is Reply else read_reply(piece), self._last
        if reply.text:
            self._texts.append(reply.text)
        tokens = reply.tokens or last.tokens
        if reply.tokens and last.tokens:
            additive = langchain.usage_adds_up(piece)
            pairs = zip(astuple(last.tokens), astuple(reply.tokens), strict=True)
            tokens = Tokens(*(a if b is None else b + (a or 0) if additive else max(b, a or 0) for a, b in pairs))
        if reply.tokens or reply.model or reply.provider or reply.grounding or reply.tier or reply.free:
            self._last = Reply(
                None,
                tokens,
                reply.model or last.model,
                reply.provider or last.provider,
                reply.tier or last.tier,
                reply.free or last.free,
                _joined(last.grounding, reply.grounding) if reply.grounding else last.grounding,
                reply.warning or last.warning,
            )
        return bool(reply.text)

    def so_far(self) -> Reply:
        if not self._texts:
            return self._last
        text = "".join(self._texts)
        with contextlib.suppress(UnicodeEncodeError):  # a body's pieces may have been split inside a character
            text = text.encode(errors="surrogateescape").decode(errors="replace")
        return self._last._replace(text=text)


def _joined(earlier: Grounding | None, later: Grounding) -> Grounding:
    if earlier is None:
        return later
    found = earlier.found if later.found is None else [*(earlier.found or ()), *later.found]
    return Grounding(found, [*earlier.cited, *later.cited])
