"""Read a source as UTF-8 in blocks of whole lines, however it was saved."""

import codecs
import io
import re
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from typing import BinaryIO, cast

from ragtrace_evaluator.errors import InputError
from ragtrace_evaluator.read.limits import MAX_LINE_BYTES
from ragtrace_evaluator.read.sources import Source

_REVIEW_COLUMNS = {"reviewed", "drafted"}
"""They are no fields of a case, but are read from its metadata."""

_SAMPLE_BYTES = 2**20
# Small enough that a block and the objects made from it stay in the processor's cache.
_BLOCK_BYTES = 96 * 2**10
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp1253", "cp1256", "gb18030", "big5", "cp932", "cp949"]
_MOST_EXAMPLES = 5


@dataclass
class Reading:
    """How to read, and what the reader has to tell."""

    encoding: str | None = None
    columns: dict[str, str] = field(default_factory=dict)
    """Our name for a field, to the user's."""
    skip_bad_lines: bool = False
    warnings: list[str] = field(default_factory=list)
    chosen: dict[str, dict[str, str]] = field(default_factory=dict)
    """Per file, the columns that were read under another name."""
    skipped: int = 0
    examples: list[str] = field(default_factory=list)
    seen: dict[str, dict[str, str | None]] = field(default_factory=dict)
    """Per file, every column, with the field that it was read as."""
    fields: set[str] = field(default_factory=set)
    """Those that the files read so far could have had."""
    paths: set[str] = field(default_factory=set)
    """Dotted paths that exist, gathered when one that was asked for does not."""
    repeats: dict[str, dict[str, str]] = field(default_factory=dict)
    """For a question that a table of results asks with different labels, the case id of each set of labels."""

    def fresh(self) -> "Reading":
        """The same options, with nothing told yet."""
        return Reading(self.encoding, self.columns, self.skip_bad_lines, repeats=self.repeats)

    def note(self, source: str, header: str, name: str | None) -> None:
        """A column counts as read once any row's reader has a use for it."""
        columns = self.seen.setdefault(source, {})
        columns[header] = columns.get(header) or name

    def use_as_slices(self, names: Collection[str]) -> None:
        for columns in self.seen.values():
            columns |= {header: "slice" for header, field in columns.items() if not field and header.strip() in names}

    def used(self) -> dict[str, dict[str, str]]:
        found = {name: {h: field for h, field in columns.items() if field} for name, columns in self.seen.items()}
        return {name: columns for name, columns in found.items() if columns}

    def unused(self) -> dict[str, list[str]]:
        """A column of objects counts as used if a dotted path leads into it."""
        found = {}
        for name, columns in self.seen.items():
            entered = {header.partition(".")[0].lower() for header, field in columns.items() if field and "." in header}
            used = entered | _REVIEW_COLUMNS
            found[name] = [header for header, field in columns.items() if not field and header.lower() not in used]
        return {name: headers for name, headers in found.items() if headers}

    def warn(self, message: str) -> None:
        if message not in self.warnings:
            self.warnings.append(message)

    def reject(self, error: InputError) -> None:
        """Stop at a bad row, or count it and carry on."""
        if not self.skip_bad_lines:
            raise error from None
        self.skipped += 1
        self.examples = [*self.examples, str(error)][:_MOST_EXAMPLES]

    def absorb(self, other: "Reading") -> None:
        for message in other.warnings:
            self.warn(message)
        for name, columns in other.chosen.items():
            self.chosen.setdefault(name, {}).update(columns)
        for name, seen in other.seen.items():
            for header, read_as in seen.items():
                self.note(name, header, read_as)
        self.skipped += other.skipped
        self.examples = [*self.examples, *other.examples][:_MOST_EXAMPLES]

    def all_warnings(self) -> list[str]:
        count = [f"{self.skipped:,} bad line{'s' * (self.skipped > 1)} skipped"] * bool(self.skipped)
        return [*self.warnings, *count, *(f"skipped {text}" for text in self.examples)]


@contextmanager
def as_utf8(source: Source, reading: Reading) -> Iterator[BinaryIO]:
    with source.unpacked() as file:
        encoding = encoding_of(source, file.read(_SAMPLE_BYTES), reading)
        file.seek(0)
        if encoding == "utf-8":
            if file.read(3) != codecs.BOM_UTF8:
                file.seek(0)
            yield file
            return
        try:
            yield cast(BinaryIO, io.BufferedReader(_Recoded(file, encoding)))
        except UnicodeError:
            raise InputError(f"{source}: is not {encoding} throughout; save it as UTF-8, or give --encoding") from None


def encoding_of(source: Source, sample: bytes, reading: Reading) -> str:
    for mark, name in _MARKS:
        if sample.startswith(mark):
            return name
    if sample[:200].count(0) > len(sample[:200]) / 4:
        return "utf-16-le" if sample[1:200:2].count(0) > sample[:200:2].count(0) else "utf-16-be"
    with suppress(UnicodeDecodeError):
        decode = codecs.getincrementaldecoder("utf-8")().decode
        for start in range(0, len(sample), 2**14):  # in pieces, which need no fresh memory
            decode(sample[start : start + 2**14])
        return "utf-8"
    text = codecs.getincrementaldecoder("utf-8")("replace").decode(sample)
    broken = text.count("\ufffd") - sample.count("\ufffd".encode())
    # One damaged line in a UTF-8 file is that line's problem.
    if not broken or broken < len(text) - len(text.encode("ascii", "ignore")) - broken:
        return "utf-8"
    if reading.encoding is not None:
        try:
            return codecs.lookup(reading.encoding).name
        except LookupError:
            raise InputError(f"--encoding {reading.encoding} is unknown; try cp1252, cp1258 or gb18030") from None
    guess = _code_page(sample)
    if guess is None:
        raise InputError(f"{source}: is not UTF-8 text; save it as UTF-8, or name its code page with --encoding")
    reading.warn(f"{source}: is not UTF-8, and was read as {guess}; if its letters look wrong, give --encoding")
    return guess


def _code_page(sample: bytes) -> str | None:
    """Statistics cannot tell code pages apart by a few accents, so those are taken as Windows' Latin ones."""
    high = re.findall(rb"[\x80-\xff]+", sample)
    tone_marks = re.findall(rb"[aeiouy\xe2\xe3\xea\xf4\xf5\xfd][\xcc\xd2\xde\xec\xf2]", sample)
    if max(map(len, high)) <= 5 and len(tone_marks) > 0.15 * len(high):
        return "cp1258"
    if sum(len(run) for run in high if len(run) > 3) < 0.2 * sum(map(len, high)):
        return "cp1252"
    from charset_normalizer import from_bytes

    best = from_bytes(sample[: sample.rfind(b"\n") + 1 or None], cp_isolation=_CODE_PAGES).best()
    return best.encoding if best else None


class _Recoded(io.RawIOBase):
    def __init__(self, file: BinaryIO, encoding: str) -> None:
        self._file, self._decode = file, codecs.getincrementaldecoder(encoding)().decode
        self._ready = io.BytesIO()

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: memoryview) -> int:  # type: ignore[override]
        while not (count := self._ready.readinto(buffer)):
            data = self._file.read(_BLOCK_BYTES)
            self._ready = io.BytesIO(self._decode(data, not data).encode())
            if not data:
                break
        return count


class TooLong(Exception):
    pass


def blocks_of(file: BinaryIO, limit: int | None = None) -> Iterator[bytes]:
    """Whole lines, up to the one in which byte number `limit` lies. Only the file's last may lack its line end."""
    while block := file.read(_BLOCK_BYTES if limit is None else max(min(_BLOCK_BYTES, limit), 0)):
        if not block.endswith(b"\n"):
            rest = file.readline(MAX_LINE_BYTES)
            if len(rest) == MAX_LINE_BYTES:
                yield block[: block.rfind(b"\n") + 1]
                raise TooLong
            block += rest
        limit = None if limit is None else limit - len(block)
        yield block


def blocks(source: Source, reading: Reading) -> Iterator[tuple[int, bytes]]:
    """Blocks of whole lines, each with the number of its first line."""
    line = 1
    with as_utf8(source, reading) as file:
        try:
            for block in blocks_of(file):
                yield line, block
                line += block.count(b"\n")
        except TooLong:
            raise too_long(f"{source}, line {line}") from None


def too_long(place: str) -> InputError:
    return InputError(f"{place}: is longer than {MAX_LINE_BYTES >> 20} MB; write one record per line")


def head(source: Source, reading: Reading) -> bytes:
    with as_utf8(source, reading) as file:
        return file.read(2**16).lstrip()
