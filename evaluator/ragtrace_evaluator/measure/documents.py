"""Does a chunk come from the document that a label or a citation names?"""

import re
from collections.abc import Iterable
from functools import lru_cache
from typing import NamedTuple
from urllib.parse import unquote

from ragtrace_evaluator.read.corpus import CorpusChunk
from ragtrace_evaluator.read.golden import DocumentLabel
from ragtrace_evaluator.read.text import normalised
from ragtrace_exporters.contract import Chunk

Path = tuple[str, ...]
_SCHEME = re.compile(r"^(?:[a-z][a-z0-9+]*://(?:www\.)?|[a-z]:(?=/))")
_EXTENSION = re.compile(r"\.(?:mdx?|txt|pdf|html?|docx?|pptx?|xlsx?|csv|jsonl?|rst|xml|ya?ml|ipynb|epub|rtf|odt|py)$")
_PAGE = re.compile(r"(?:#|[,;:]?\s+\(?|[,;:]\s*)(?:page|pg\.?|p\.?)[ =_-]?(\d+)\)?$", re.IGNORECASE)
_CHUNK_SUFFIX = re.compile(r"(?<=\.\w\w)[-_].*\d$|(?<=\.\w{3})[-_].*\d$|(?<=\.\w{4})[-_].*\d$|[-_]chunk[-_]?\d+$")


class Origin(NamedTuple):
    """Where a chunk comes from, or what a label asks for."""

    paths: tuple[Path, ...]
    page: str | None = None
    section: str | None = None

    @property
    def is_file(self) -> bool:
        return any(len(path) > 1 or _EXTENSION.search(path[-1]) for path in self.paths)


@lru_cache(maxsize=8192)
def path_of(name: str) -> Path:
    plain = _SCHEME.sub("", normalised(unquote(name)).replace("\\", "/").partition("#")[0])
    return tuple(part for part in plain.split("/") if part not in ("", ".", "..")) or ("",)


@lru_cache(maxsize=8192)
def stem_of(path: Path) -> str:
    """What two names of one document always share."""
    return _EXTENSION.sub("", path[-1].partition("?")[0])


def same_document(a: Path, b: Path) -> bool:
    """One may leave out leading folders, the extension, or a URL's query."""
    if stem_of(a) != stem_of(b) or not stem_of(a):
        return False
    (name_a, _, query_a), (name_b, _, query_b) = a[-1].partition("?"), b[-1].partition("?")
    same_name = name_a == name_b or stem_of(a) in (name_a, name_b)
    folders = zip(reversed(a[:-1]), reversed(b[:-1]), strict=False)
    return same_name and (query_a == query_b or not (query_a and query_b)) and all(x == y for x, y in folders)


def different_documents(names: Iterable[str]) -> list[str]:
    """Without the names that are only a shorter way to write another."""
    kept: list[str] = []
    for name in sorted(names, key=lambda name: (-len(name), name)):
        if not any(same_document(path_of(name), path_of(other)) for other in kept):
            kept.append(name)
    return sorted(kept)


def wanted_by(label: str | DocumentLabel) -> Origin:
    """`guide.pdf#page=2`, `guide.pdf, p. 2` and `guide.md#Opening hours` name parts of a document."""
    if isinstance(label, DocumentLabel):
        named = wanted_by(label.document)
        return Origin(named.paths, _page(label.page) or named.page, _section(label.section) or named.section)
    if page := _PAGE.search(label):
        return Origin((path_of(label[: page.start()]),), _page(page[1]))
    return Origin((path_of(label),), None, _section(label.partition("#")[2]))


def origin_of(chunk_id: str, descriptions: Iterable[Chunk | CorpusChunk]) -> Origin:
    names: list[str] = []
    page = section = None
    for found in descriptions:
        names += (str(name) for name in (found.source, found.document_id) if isinstance(name, str | int))
        page, section = page or _page(found.page), section or _section(found.section)
    return _origin(chunk_id, tuple(names), page, section)


@lru_cache(maxsize=8192)
def _origin(chunk_id: str, names: tuple[str, ...], page: str | None, section: str | None) -> Origin:
    paths = [path_of(name) for name in (*names, chunk_id)]
    plain = _SCHEME.sub("", chunk_id.lower().replace("\\", "/"))
    if not plain.startswith("sha256:"):
        paths += [path_of(plain.partition(":")[0]), path_of(_CHUNK_SUFFIX.sub("", plain))]
    # Beside `2023/report.pdf`, the name `report.pdf` would also match a label that means another year's.
    fullest = [a for a in dict.fromkeys(paths) if not any(len(b) > len(a) and same_document(a, b) for b in paths)]
    in_name = next((found[1] for name in (*names, chunk_id) if (found := _PAGE.search(name))), None)
    return Origin(tuple(fullest), page or _page(in_name), section)


def matching_path(wanted: Origin, origin: Origin) -> Path | None:
    return next((path for path in origin.paths if same_document(wanted.paths[0], path)), None)


def same_section(wanted: str, found: str) -> bool:
    """A chunk's section may be a trail of headings, or carry a number that the label leaves out."""
    return f" {wanted} " in f" {found} "


def _page(page: object) -> str | None:
    if page is None or page == "":
        return None
    text = str(page).strip().lower().removesuffix(".0")
    return text.lstrip("0") or "0"


def _section(section: object) -> str | None:
    words = re.findall(r"\d+(?:\.\d+)*|[^\W\d_]+", normalised(unquote(section))) if isinstance(section, str) else ()
    return " ".join(words) or None
