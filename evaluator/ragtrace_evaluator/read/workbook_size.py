"""Measure a workbook before it is read. Its reader fills the rectangle around all cells, and aborts if that fails."""

import io
import re
import zipfile
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from xml.parsers import expat

from ragtrace_evaluator.errors import InputError
from ragtrace_evaluator.read.limits import MAX_LINE_BYTES, TOO_LONG, most_unpacked, unpacks_too_far
from ragtrace_evaluator.read.sources import Source

_MOST_BLANKS, _BLANKS_PER_CELL = 5_000_000, 10
_WITH_CELLS = re.compile(r"(?:sheet|sharedstrings).*\.xml$", re.IGNORECASE)
_ADDRESS = re.compile(r"\$?([A-Za-z]{1,7})\$?(\d{1,12})")


def check_workbook(content: bytes, source: Source) -> None:
    if not content.startswith(b"PK"):
        return  # the old .xls has at most 65,536 rows of 256 cells
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as book:
            parts = [part for part in book.infolist() if part.filename.lower().endswith((".xml", ".rels", ".bin"))]
            left = most_unpacked(source) - sum(part.file_size for part in parts)
            shared: list[int] = []
            blanks = cells = 0
            for part in sorted(parts, key=lambda part: "sharedstrings" not in part.filename.lower()):
                if left < 0:
                    break
                if not _WITH_CELLS.search(part.filename):
                    continue
                sheet = _Part(shared, source)
                with book.open(part) as file:
                    sheet.read(file.read)
                left, cells = left - sheet.shared_text, cells + sheet.cells
                blanks += sheet.rows * sheet.columns - sheet.cells
                if blanks > max(_MOST_BLANKS, _BLANKS_PER_CELL * cells):
                    raise InputError(
                        f"{source}: a sheet reaches to {_letters(sheet.columns)}{sheet.rows}, and is nearly empty; "
                        "delete the stray cells far from the table (Ctrl+End goes there)"
                    )
    except InputError:
        raise
    except Exception as error:  # a damaged file can fail anywhere in the archive or the parser
        raise InputError(f"{source}: cannot be read as a workbook: {error}; save it again as .xlsx") from None
    if left < 0:
        raise unpacks_too_far(source)


class _Part:
    """A sheet, or the texts that the sheets share."""

    def __init__(self, shared: list[int], source: Source) -> None:
        self.rows = self.columns = self.cells = self.shared_text = 0
        self._shared, self._source = shared, source
        self._row = self._column = self._length = 0
        self._is_shared, self._text = False, ""

    def read(self, read: Callable[[int], bytes]) -> None:
        parser = expat.ParserCreate()
        parser.buffer_text = True
        parser.StartElementHandler, parser.EndElementHandler = self._start, self._end
        parser.CharacterDataHandler = self._add
        while piece := read(2**20):
            parser.Parse(piece)

    def _start(self, tag: str, attributes: dict[str, str]) -> None:
        tag = tag.rpartition(":")[2]
        if tag == "c":
            self._length, self._text, self._is_shared = 0, "", attributes.get("t") == "s"
            address = _ADDRESS.fullmatch(attributes.get("r", ""))
            self._column = _number(address[1]) if address else self._column + 1
            self._row = int(address[2]) if address else self._row
        elif tag == "row":
            number = attributes.get("r", "")[:12]
            self._row, self._column = int(number) if number.isdecimal() else self._row + 1, 0
        elif tag == "si":
            self._length = 0
        elif tag in ("v", "is"):  # a cell that is only formatted takes no room
            self.rows, self.columns = max(self.rows, self._row), max(self.columns, self._column)
            self.cells += 1

    def _add(self, text: str) -> None:
        self._length += len(text)
        if self._is_shared and len(self._text) < 99:
            self._text += text

    def _end(self, tag: str) -> None:
        tag = tag.rpartition(":")[2]
        if tag in ("c", "si") and self._length > MAX_LINE_BYTES:
            raise InputError(f"{self._source}: {TOO_LONG}")
        if tag == "si":
            self._shared.append(self._length)
        elif tag == "c" and self._is_shared:
            with suppress(ValueError, IndexError):
                self.shared_text += self._shared[int(self._text)]


@cache
def _number(letters: str) -> int:
    return sum((ord(letter) - 64) * 26**place for place, letter in enumerate(reversed(letters.upper())))


def _letters(number: int) -> str:
    return _letters((number - 1) // 26) + chr(65 + (number - 1) % 26) if number else ""
