"""Turn a row as a team wrote it into a golden case's fields: chunks, documents, quotes and the expected behaviour."""

import re
import unicodedata
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

from ragtrace_evaluator.errors import InputError
from ragtrace_evaluator.read import cells, passages
from ragtrace_evaluator.read.columns import Columns, key_of
from ragtrace_evaluator.read.history import as_messages, turns_in
from ragtrace_evaluator.read.layouts import LABELS_OF_RESULTS, NESTS, ORIGIN
from ragtrace_exporters.contract import BEHAVIORS

DOCUMENT_OF_RESULTS = ("doc_name", "source_file")
"""Beside an app's output, any other such name may be part of that output."""
_DOCUMENT = "document_name file_name filename file_names filenames file_path source_files doc_id doc_ids document_id"
_DOCUMENT += " document_ids source_document source_doc source_url"
_VAGUE = ("source", "sources", "document", "documents", "doc", "docs", "file", "files", "url", "urls")
WHEREABOUTS = (*DOCUMENT_OF_RESULTS, *_DOCUMENT.split(), *_VAGUE)
"""Labels for a case that has no others. Beside chunk ids or quotes, they only say where those are."""
_PARTS = {
    "page": ("page", "pages", "page_numbers", "expected_page", "expected_pages", "source_page", "source_pages"),
    "section": ("section", "sections", "expected_section", "expected_sections", "source_section"),
}
_PARTS = {name: (*keys, *ORIGIN[name].aliases.split()) for name, keys in _PARTS.items()}
_PROVENANCE = re.compile(
    r"(?:human|synthetic|manual|llm|ai|gpt|production|prod|generated|auto|expert|sme|curated|hand|handwritten|user|"
    r"real|replay|shadow|draft|unknown)(?:[ _-](?:generated|written|made|curated|labell?ed|reviewed|logs?|[\d.]+o?))?",
    re.IGNORECASE,
)
_POINTER = re.compile(r"(?:section|chapter|clause|article|page|appendix|§|pp?\.) ?\d.{0,70}(?<![.!?])", re.IGNORECASE)
_PAGE = re.compile(r"[a-z]{0,2}[.-]?\d+|[ivxlc]+", re.IGNORECASE)
_EVIDENCE = ("expected_chunk_ids", "expected_documents", "reference_texts")
_NESTED = {key: name for name in _EVIDENCE for key in (name, *LABELS_OF_RESULTS[name].aliases.split())}
_LONGEST_NAME, _MOST_PAGES = 300, 50


class Doubtful(NamedTuple):
    """`source: handbook` may name a document, or where the question came from."""

    names: list[str]
    labels: list[Any]
    columns: Columns
    used: dict[str, str]

    def accept(self) -> list[Any]:
        for header, name in self.used.items():
            self.columns.use(header, name)
        return self.labels


def nests_labels(metadata: Any) -> bool:
    found = cells.nested(metadata)
    return isinstance(found, dict) and any(key_of(key) in _NESTED for key in found)


def tidied(row: Mapping[str, Any], columns: Columns, place: str) -> tuple[dict[str, Any], Doubtful | None]:
    row = columns.widened(row)
    tidy, others = columns.read(row, place)
    headers = {name: header for header, name in columns.names(row).items()}
    if not isinstance(metadata := tidy.pop("metadata", {}), dict):
        metadata = {"metadata": metadata}
    _settle_behavior(tidy, others, row, headers, place)
    if (history := tidy.pop("history", None)) is not None:
        if (turns := turns_in(history)) is not None:
            tidy["history"] = as_messages(turns)
        else:
            others[name := str(headers["history"])] = str(history) if isinstance(history, cells.Cell) else history
            columns.reading.warn(
                f"{name!r} is no conversation in some golden cases, so they count as first turns; "
                'write turns as [{"role": "user", "content": "..."}]'
            )
    if "source" in tidy or "human_validated" in tidy:
        # What a person wrote, a person has validated.
        by_person = str(tidy.get("source")).strip().lower() == "human"
        others["human_validated"] = tidy.pop("human_validated", False) or by_person
        others |= {"source": tidy.pop("source")} if "source" in tidy else {}
    nests = {key: cells.nested(value) for key, value in others.items() if key_of(key) in NESTS}
    _lift(tidy, {headers.get("metadata"): metadata, **nests}, others, columns, place)
    if "reference_texts" in tidy and columns.is_vague(header := headers.get("reference_texts"), "reference_texts"):
        quotes = tidy["reference_texts"]
        if tidy.get("expected_chunk_ids") or (len(quotes) == 1 and _POINTER.fullmatch(str(quotes[0]))):
            others[str(header)] = cells.text(row[str(header)])
            del tidy["reference_texts"]
        else:
            columns.use(header, "reference_texts")
    _sort_evidence(tidy, headers, place)
    doubtful = None
    if isinstance(documents := tidy.get("expected_documents"), list) and documents:
        tidy["expected_documents"], used = _with_parts(documents, others, columns)
        for header, name in used.items():
            columns.use(header, name)
    elif others and _is_unlabelled(tidy) and columns.reading.columns.get("expected_documents") != "":
        doubtful = _whereabouts(tidy, others, row, columns)
    if metadata or others:
        tidy["metadata"] = metadata | others
    return tidy, doubtful


def _settle_behavior(
    tidy: dict[str, Any], others: dict[str, Any], row: Mapping[str, Any], headers: Mapping[str, str], place: str
) -> None:
    if isinstance(behavior := tidy.pop("expected_behavior", ""), str) and behavior.strip():
        tidy["expected_behavior"] = behavior.strip().lower().replace("-", "_").replace(" ", "_")
        if tidy["expected_behavior"] not in BEHAVIORS:
            raise InputError(f"{place}: field 'expected_behavior': {behavior!r} is none of {', '.join(BEHAVIORS)}")
    elif not isinstance(behavior, str):
        tidy["expected_behavior"] = behavior
    for name, abstains in (("answerable", False), ("unanswerable", True)):
        if name in tidy:
            others[headers[name]] = cells.text(row[headers[name]])  # still a slice
            if tidy.pop(name) is abstains:
                tidy.setdefault("expected_behavior", "abstain")


def _lift(
    tidy: dict[str, Any], nests: Mapping[Any, Any], others: Mapping[str, Any], columns: Columns, place: str
) -> None:
    """Take labels from one level down, and from `references` if those are passages and not answers."""
    found = [
        (f"{header}.{key}", _NESTED[key_of(key)], value)
        for header, nest in nests.items()
        if isinstance(nest, dict)
        for key, value in nest.items()
        if key_of(key) in _NESTED and value is not None
    ]
    for header, value in others.items():
        items = cells.nested(value) if key_of(header) == "references" else None
        if isinstance(items, list) and items and all(isinstance(item, dict) for item in items):
            found += [(header, "reference_texts", items)] * all(map(_label_in, items))
    for path, name, value in found:
        if not tidy.get(name) and name not in columns.reading.columns:
            try:
                tidy[name] = LABELS_OF_RESULTS[name].parse(value)
            except ValueError as error:
                raise InputError(f"{place}: field {path!r}: {error}") from None
            columns.use(path, name)


def _label_in(item: Mapping[str, Any], wanted: str = "reference_texts") -> tuple[str, list[Any]] | None:
    """An object's label: of the kind that its column is for if it can be, else the most exact."""
    flat = passages.flattened(item)
    origin = passages.origin_of(flat)
    bare = ("name", "title", "path", "id") if wanted == "expected_documents" else ()
    name = origin.get("source") or origin.get("document_id") or passages.first_of(flat, bare)
    parts = {part: next((flat[key] for key in keys if key in flat), None) for part, keys in _PARTS.items()}
    chunk = passages.first_of(flat, ("chunk_id", "id") if wanted == "expected_chunk_ids" else ("chunk_id",))
    found: dict[str, list[Any]] = {
        "expected_chunk_ids": [{chunk: flat.get("relevance", 1)}] if chunk else [],
        "reference_texts": [text] if (text := passages.text_of(flat)) and text.strip() else [],
        "expected_documents": _placed([name], _pages(parts["page"]), _sections(parts["section"])) if name else [],
    }
    return next(((kind, found[kind]) for kind in (wanted, *found) if found[kind]), None)


def _sort_evidence(tidy: dict[str, Any], headers: Mapping[str, str], place: str) -> None:
    """Put each object among the labels where it belongs."""
    given = {name: tidy.pop(name) for name in _EVIDENCE if isinstance(tidy.get(name), list)}
    grades: dict[str, Any] = {}
    for name, items in given.items():
        for item in items:
            kind, labels = name, [item]
            if isinstance(item, dict):
                if (found := _label_in(item, name)) is None:
                    raise InputError(
                        f"{place}: field {headers.get(name, name)!r}: an object needs a chunk_id, text or document; "
                        f"name its key, as in --column {name}={headers.get(name, name)}.{next(iter(item), 'KEY')}"
                    )
                kind, labels = found
            elif name == "reference_texts" and isinstance(item, str) and item.isascii() and len(item.split()) == 1:
                kind = "expected_documents" if cells.names_file(item) else name
            if kind == "expected_chunk_ids" and isinstance(item, dict):
                grades |= labels[0]
            elif isinstance(tidy.setdefault(kind, []), list):
                tidy[kind] += labels
    if isinstance(stated := tidy.get("relevance", {}), dict) and (stated or grades):
        named = ((cells.text(name), grade) for name, grade in (stated | grades).items())
        tidy["relevance"] = {name: cells.number(grade) for name, grade in named if str(name).strip()}


def _is_unlabelled(tidy: Mapping[str, Any]) -> bool:
    answered = BEHAVIORS.get(str(tidy.get("expected_behavior", "answer"))) == "answer"
    return answered and not any(tidy.get(name) for name in (*_EVIDENCE, "relevance"))


def _whereabouts(
    tidy: dict[str, Any], others: Mapping[str, Any], row: Mapping[str, Any], columns: Columns
) -> Doubtful | None:
    headers, doubtful = {key_of(header): header for header in row}, None
    for key in DOCUMENT_OF_RESULTS if columns.of_results else WHEREABOUTS:
        if key not in headers or (key != "source" and str(headers[key]).strip() not in others):
            continue
        if not (found := _documents_in(row[headers[key]])):
            continue
        names = [label if isinstance(label, str) else label["document"] for label in found]
        labels, used = _with_parts(found, others, columns)
        offer = Doubtful(names, labels, columns, {headers[key]: "expected_documents", **used})
        if key not in _VAGUE or any(map(cells.names_file, names)) or "page" in used.values():
            tidy["expected_documents"] = offer.accept()
            return None
        doubtful = doubtful or offer
    return doubtful


def _documents_in(value: Any) -> list[Any]:
    """Nothing if the column holds something else, such as a document's text."""
    try:
        items = cells.documents(value)
    except ValueError:
        return []
    if not isinstance(items, list) or (isinstance(value, str) and len(value) > _LONGEST_NAME * len(items)):
        return []
    found: list[Any] = []
    for item in items:
        if isinstance(item, dict):
            kind, labels = _label_in(item, "expected_documents") or ("", [])
            found += labels if kind == "expected_documents" else []
        elif not isinstance(item, str) or len(item) > _LONGEST_NAME or (item.count(" ") > 3 and item[-1] in ".!?"):
            return []
        elif not _PROVENANCE.fullmatch(item.strip()):
            found.append(item.strip())
    return found


def _with_parts(names: list[Any], others: Mapping[str, Any], columns: Columns) -> tuple[list[Any], dict[str, str]]:
    """With the pages and sections of neighbouring columns, and the headers of those."""
    headers, parts, used = {key_of(header): header for header in others}, {}, {}
    for (name, keys), parse in zip(_PARTS.items(), (_pages, _sections), strict=True):
        wanted = columns.reading.columns.get(name)
        header = next((headers[key] for key in (keys if wanted is None else [key_of(wanted)]) if key in headers), None)
        found = [] if header is None or not all(isinstance(item, str) for item in names) else parse(others[header])
        parts[name] = found if len(names) in (1, len(found)) else []
        if header is not None and parts[name]:
            used[header] = name
    if odd := next((page for page in parts["page"] if not _PAGE.fullmatch(page)), None):
        columns.reading.warn(f"{columns.source}: the page {odd!r} is no number, and may match no chunk; correct it")
    return _placed(names, parts["page"], parts["section"]), used


def _placed(names: list[Any], pages: list[str], sections: list[str]) -> list[Any]:
    """One document may have several pages or sections. Several have one each."""
    count = max(len(names), len(pages) or len(sections))
    parts = {"document": names, "page": pages, "section": sections}
    columns = {key: found * (count // len(found)) for key, found in parts.items() if len(found) in (1, count)}
    if len(columns) == 1:
        return names
    return [dict(zip(columns, values, strict=True)) for values in zip(*columns.values(), strict=True)]


def _each(value: Any) -> Iterable[str]:
    found = cells.nested(value)
    return filter(None, map(cells.scalar, found if isinstance(found, list) else [found]))


def _pages(value: Any) -> list[str]:
    """`4`, `p. 4`, `4, 7`, `4-6` or `iv`."""
    pages: list[str] = []
    for part in (part for item in _each(value) for part in re.split(r"[|;\n]|,(?!0+$)", item.strip("[]"))):
        page = re.sub(r"(?i)^(?:pages?|pp?|pg)\.? ?(?=\d)", "", unicodedata.normalize("NFKC", part).strip())
        if re.fullmatch(r"\d+[.,]0+|\d\.?\d*[Ee]\+?0*\d", page):
            page = cells.text(float(page.replace(",", ".")))
        if not cells.identifiers(page):
            continue
        span = re.fullmatch(r"(\d{1,6}) ?[-–] ?(\d{1,6})", page)
        if span and 0 <= int(span[2]) - int(span[1]) < _MOST_PAGES:
            pages += map(str, range(int(span[1]), int(span[2]) + 1))
        else:
            pages.append(page)
    return pages


def _sections(value: Any) -> list[str]:
    return [part for item in _each(value) for part in cells.identifiers(re.split(r"\s*[|;]\s*", item))]
