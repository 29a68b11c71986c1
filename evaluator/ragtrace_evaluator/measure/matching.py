"""Find the documents and quotes that a golden case names among the chunks of one trace."""

from functools import cached_property, lru_cache

from ragtrace_evaluator.measure import documents
from ragtrace_evaluator.measure.case import Case, has_hash
from ragtrace_evaluator.measure.documents import Origin
from ragtrace_evaluator.measure.label import Label
from ragtrace_evaluator.measure.quotes import Quote, length_of
from ragtrace_evaluator.read.golden import DocumentLabel
from ragtrace_exporters.contract import Chunk

_quote = lru_cache(maxsize=256)(Quote)


class Matcher:
    def __init__(self, case: Case) -> None:
        self._case, trace = case, case.trace
        self._chunks: dict[str, list[Chunk]] = {}
        self._texts: dict[str, str] = {}
        self.notes: list[tuple[str, str, str]] = []
        """For `Case.matches`."""
        lists = [("lanes", lane.chunks) for lane in trace.lanes or ()]
        # The context comes last, because its text is what the generator saw.
        for key in ("retrieved_chunks", "reranked_chunks", "context_chunks"):
            lists.append((key, getattr(trace, key) or ()))
        for key, chunks in lists:
            is_altered = key in (trace.altered or ())
            for item in chunks:
                chunk = item if isinstance(item, Chunk) else Chunk(item)
                self._chunks.setdefault(name := str(chunk.chunk_id), []).append(chunk)
                stored = case.corpus.get(name)
                if chunk.text is not None and not (is_altered and stored and stored.text is not None):
                    self._texts[name] = chunk.text
                elif stored and stored.text is not None and name not in self._texts and has_hash(stored.text, chunk):
                    self._texts[name] = stored.text

    @cached_property
    def origins(self) -> dict[str, Origin]:
        corpus = self._case.corpus
        return {
            name: documents.origin_of(name, [*chunks, corpus[name]] if name in corpus else chunks)
            for name, chunks in self._chunks.items()
        }

    def has_chunk(self, name: str) -> bool:
        return name in self._chunks

    def chunks_naming(self, name: str) -> list[str]:
        """Those whose text has this name, as when an app writes each passage's source above it."""
        return [chunk for chunk, text in self._texts.items() if name in text]

    def quote(self, text: str) -> Label:
        quote, held, slivers = _quote(text), {}, set()
        for name, chunk_text in self._texts.items():
            if bits := quote.found_in(chunk_text):
                held[name], count = bits, bits.bit_count()
                if count < min(max(quote.size / 5, 12), max(length_of(chunk_text) / 2, 30), 100, quote.size):
                    slivers.add(name)
        unreadable = frozenset(self._chunks.keys() - self._texts.keys())
        return Label(
            "quote", text, held, quote.size or 1, quote.enough, slivers=frozenset(slivers), unreadable=unreadable
        )

    def document(self, label: str | DocumentLabel, strictly: bool = False) -> Label:
        """`strictly` is for a name that may be a chunk's id, as `guide.md#7` may: its fragment must be a section."""
        wanted, held, unreadable = documents.wanted_by(label), {}, set()
        name = _name_of(label)
        for chunk, origin in self.origins.items():
            if (path := documents.matching_path(wanted, origin)) is not None:
                self.notes.append(("document", "/".join(wanted.paths[0]), "/".join(path)))
                if (is_part := self._is_part(chunk, origin, wanted, name, strictly)) is None:
                    unreadable.add(chunk)
                elif is_part:
                    held[chunk] = 1
        if not held and wanted.is_file and not self.names_documents:
            unreadable.update(self._chunks)
        return Label("document", name, held, unreadable=frozenset(unreadable))

    @property
    def names_documents(self) -> bool:
        """False for bare numbers, hashes and UUIDs, which say nothing of where a chunk is from."""
        return any(len(origin.paths) > 1 or origin.is_file or "#" in name for name, origin in self.origins.items())

    def _is_part(self, chunk: str, origin: Origin, wanted: Origin, name: str, strictly: bool) -> bool | None:
        notes = self.notes
        if wanted.page is not None:
            if origin.page is None:
                return None
            if (
                wanted.page.isdecimal()
                and origin.page.isdecimal()
                and abs(step := int(origin.page) - int(wanted.page)) < 2
            ):
                notes.append(("page", name, str(step)))
            return origin.page == wanted.page
        if wanted.section is None or chunk == name:
            return True
        if origin.section is not None:
            return documents.same_section(wanted.section, origin.section)
        fragment = documents.wanted_by(chunk).section
        if strictly or (fragment and (wanted.section.isdecimal() or not any(map(str.isdecimal, fragment)))):
            return fragment == wanted.section
        notes.append(("section", name, ""))
        return True


def _name_of(label: str | DocumentLabel) -> str:
    if isinstance(label, str):
        return label
    page = "" if label.page is None else f", page {label.page}"
    return label.document + page + (f", section {label.section}" if label.section else "")
