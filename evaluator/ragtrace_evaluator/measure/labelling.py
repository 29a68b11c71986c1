"""Give a case its labels, and set aside those that no retriever could find."""

from collections.abc import Iterable
from urllib.parse import unquote

from ragtrace_evaluator.measure import documents
from ragtrace_evaluator.measure.case import Case
from ragtrace_evaluator.measure.label import Label, ranks_of
from ragtrace_evaluator.measure.matching import Matcher
from ragtrace_evaluator.read.corpus import Corpus
from ragtrace_evaluator.read.golden import DocumentLabel, GoldenCase, GoldenSet
from ragtrace_exporters.contract import Chunk, Trace, chunk_ids


class CorpusDocuments:
    """The documents of a corpus's current chunks."""

    def __init__(self, corpus: Corpus) -> None:
        self._by_stem: dict[str, set[documents.Origin]] = {}
        self.are_named = False
        for name, chunk in corpus.chunks.items():
            origin = documents.origin_of(name, [chunk])
            self.are_named |= len(origin.paths) > 1 or origin.is_file
            for path in origin.paths if chunk.current else ():
                self._by_stem.setdefault(documents.stem_of(path), set()).add(origin._replace(paths=(path,)))

    def find(self, label: str | DocumentLabel) -> list[documents.Origin]:
        wanted = documents.wanted_by(label)
        found = self._by_stem.get(documents.stem_of(wanted.paths[0]), ())
        return [origin for origin in found if documents.matching_path(wanted, origin)]


def is_quote(name: str) -> bool:
    """Whether an entry of `must_cite` is a passage, and not the name of a chunk or a document."""
    is_prose = name.count(" ") > 3 or (len(name) > 12 and name.endswith(("。", "！", "？")))
    return is_prose and not documents.wanted_by(name).is_file


def may_name_document(name: str) -> bool:
    """An id with a fragment of its own, as `guide.md#7`, is a chunk's."""
    return documents.wanted_by(name).section is None


def ids_name_documents(golden: GoldenSet | None, traces: Iterable[Trace]) -> bool:
    """Whether these traces show that some of `expected_chunk_ids` are really the names of documents."""
    for trace in traces if golden is not None else ():
        if golden is not None and (position := golden.find(trace)) >= 0:
            found = golden[position]
            chunks = trace.retrieved_chunks or trace.reranked_chunks or trace.context_chunks or ()
            ids = chunk_ids(chunks)
            names = [name for name in (*found.expected_chunk_ids, *(found.relevance or ())) if name not in ids]
            told = " ".join([*ids, *(f"{c.document_id} {c.source}" for c in chunks if names and isinstance(c, Chunk))])
            names = [name for name in names if documents.stem_of(documents.path_of(name)) in unquote(told).casefold()]
            if names := list(filter(may_name_document, names)):
                matcher = Matcher(Case._of(trace))
                if any(matcher.document(name).held_by for name in names if not matcher.has_chunk(name)):
                    return True
    return False


class Labeller:
    def __init__(self, corpus: Corpus | None, ids_may_name_documents: bool) -> None:
        self._corpus, self._loose_ids = corpus, ids_may_name_documents
        self._documents: CorpusDocuments | None = None

    def label(self, case: Case, golden: GoldenCase) -> None:
        """The case comes with its id labels in `relevant` and `grades`. For most cases those are all there is."""
        as_documents = self._set_dead_labels_aside(case, golden, self._corpus) if self._corpus else []
        others = case.expected == "answer" and (golden.reference_texts or golden.expected_documents)
        if not (others or as_documents or (self._loose_ids and case.grades)):
            return
        matcher, labels = Matcher(case), []
        for name, grade in case.grades.items():
            label = Label("chunk", name, {name: 1})
            if name in as_documents or (self._loose_ids and not matcher.has_chunk(name) and name not in case.corpus):
                label = matcher.document(name) if may_name_document(name) else label
            label.grade, label.is_required = grade, name in case.relevant
            labels.append(label)
        if others:
            labels += self._other_labels(case, golden, matcher)
        lists = (case.retrieved, case.reranked, case.trace.context_chunks and chunk_ids(case.trace.context_chunks))
        ranks = [ranks_of(list(map(str, ids))) for ids in lists if ids is not None]
        if case.relevant and not all(label.can_be_told(found) for label in labels for found in ranks):
            # What can be checked by id is not made unknown by what cannot.
            matcher.notes.append(("unread", "", ""))
            labels = [label for label in labels if label.name in case.grades]
        elif ranks and not case.failed and not any(all(label.can_be_told(r) for label in labels) for r in ranks):
            case.lacks_text, labels = True, []
        case.labels, case.matches = tuple(labels), tuple(matcher.notes)
        case.grades = {name: label.grade for label in labels for name in label.carriers or [str(label)]}
        required = (label.carriers or [str(label)] for label in labels if label.is_required)
        case.relevant = tuple(dict.fromkeys(name for names in required for name in names))

    def _other_labels(self, case: Case, golden: GoldenCase, matcher: Matcher) -> list[Label]:
        labels = {}
        for wanted in golden.expected_documents:
            label = matcher.document(wanted)
            if (
                self._corpus
                and not label.held_by
                and (known := self._known(self._corpus)).are_named
                and not known.find(wanted)
            ):
                case.label_problems += (label.name,)
            else:
                labels[label.name] = label
        quotes = (matcher.quote(text) for text in dict.fromkeys(golden.reference_texts))
        return [*labels.values(), *(quote for quote in quotes if quote.enough)]

    def _known(self, corpus: Corpus) -> CorpusDocuments:
        self._documents = self._documents or CorpusDocuments(corpus)
        return self._documents

    def _set_dead_labels_aside(self, case: Case, golden: GoldenCase, corpus: Corpus) -> list[str]:
        """A chunk that is gone is reported and not scored. Returns the ids that are documents of the corpus."""
        names = [*case.relevant, *(name for name, grade in case.grades.items() if grade > 0), *golden.must_cite]
        absent = [name for name in names if name not in corpus.chunks or not corpus.chunks[name].current]
        if not absent:
            return []
        known = self._known(corpus)
        as_documents = [
            name for name in absent if name not in corpus.chunks and may_name_document(name) and known.find(name)
        ]
        if dead := [
            name for name in absent if name not in as_documents and (name in case.grades or not is_quote(name))
        ]:
            case.label_problems = tuple(dict.fromkeys(dead))
            case.relevant = tuple(name for name in case.relevant if name not in dead)
            case.grades = {name: grade for name, grade in case.grades.items() if name not in dead}
        return [name for name in as_documents if name in case.grades]
