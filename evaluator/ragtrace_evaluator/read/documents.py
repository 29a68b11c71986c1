"""The text of Markdown, text, HTML and PDF documents."""

import io
import logging
import re
import unicodedata
from contextlib import suppress

from ragtrace_evaluator.errors import InputError, require
from ragtrace_evaluator.read.html_text import text_of_html
from ragtrace_evaluator.read.limits import MAX_LINE_BYTES, most_unpacked, read_whole, unpacks_too_far
from ragtrace_evaluator.read.lines import Reading, as_utf8
from ragtrace_evaluator.read.sources import Source

_HTML = (".html", ".htm", ".xhtml")
DOCUMENT_SUFFIXES = (".md", ".markdown", ".mdx", ".txt", ".text", ".rst", ".pdf", *_HTML)
_MOST_PAGE_BYTES = 16 * 2**20
_CHARSET = re.compile(rb"<meta[^>]{0,200}charset=[\"']?([\w-]+)", re.I)
_FRONT_MATTER = re.compile(r"\A---\n[\w-]+:.*?\n---\n", re.S)
_COMMENT = re.compile(r"<!--.*?-->", re.S)


class Unreadable(InputError):
    """One document is damaged or locked. The others may still be read."""


def read_pages(source: Source, reading: Reading) -> list[tuple[int | None, str]]:
    """Only a PDF's pages have numbers."""
    with source.unpacked() as file:
        content = file.read(MAX_LINE_BYTES + 1)
        is_pdf = source.suffix == ".pdf" or content.startswith(b"%PDF-")
        if len(content) > MAX_LINE_BYTES and not is_pdf:
            raise Unreadable(f"{source}: has more than {MAX_LINE_BYTES >> 20} MB of text; split it")
        content += read_whole(file, source)
    if is_pdf:
        return list(enumerate(map(_tidy, _pdf_pages(content, source)), 1))
    text = _tidy(_decoded(content, source, reading))
    if source.suffix in _HTML or text.lstrip()[:14].lower().startswith(("<!doctype html", "<html")):
        return [(None, text_of_html(text))]
    body, end, rest = _FRONT_MATTER.sub("", text).rpartition("-->")  # to search on from each open comment is quadratic
    return [(None, _COMMENT.sub("\n\n#\n\n", body + end) + rest)]  # no passage runs across the gap


def _decoded(content: bytes, source: Source, reading: Reading) -> str:
    if source.suffix in _HTML and not reading.encoding and (declared := _CHARSET.search(content[:2048])):
        # A page that was saved again as UTF-8 keeps its old declaration. Browsers read Latin-1 as cp1252.
        for name in ("utf-8-sig", declared[1].decode().lower().replace("iso-8859-15", "l9")):
            with suppress(UnicodeError, LookupError):
                return content.decode("cp1252" if name == "iso-8859-1" else name)
    with as_utf8(source, reading) as file:
        try:
            return file.read().decode()
        except UnicodeDecodeError:
            raise Unreadable(f"{source}: is not UTF-8 throughout; save it as UTF-8, or give --encoding") from None


def _tidy(text: str) -> str:
    text = text.encode(errors="replace").decode().replace("\r\n", "\n").replace("\r", "\n")
    return unicodedata.normalize("NFC", text)


def _pdf_pages(content: bytes, source: Source) -> list[str]:
    pypdf = require("pypdf", "pdf", f"reading {source}")
    logging.getLogger("pypdf").setLevel(logging.ERROR)
    try:
        pages, left = pypdf.PdfReader(io.BytesIO(content)).pages, most_unpacked(source)
        for number, page in enumerate(pages, 1):
            size = 0 if (drawn := page.get_contents()) is None else len(drawn.get_data())
            if size > _MOST_PAGE_BYTES:
                raise Unreadable(f"{source}, page {number}: unpacks to more than {_MOST_PAGE_BYTES >> 20} MB; cut it")
            if (left := left - size) < 0:
                raise Unreadable(str(unpacks_too_far(source)))
        return [page.extract_text() for page in pages]
    except Unreadable:
        raise
    except Exception as error:  # a damaged file can fail anywhere in the parser
        raise Unreadable(f"{source}: cannot be read as a PDF: {error}; export it again, without a password") from None
