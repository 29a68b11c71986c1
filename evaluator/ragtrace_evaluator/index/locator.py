"""Where each request stands in the trace files. This part of the index depends on no setting of the scorer."""

import contextlib
import os
import sqlite3
import sys
import zlib
from collections.abc import Iterable, Iterator, Sequence
from itertools import groupby
from pathlib import Path

import msgspec

from ragtrace_evaluator.errors import InputError
from ragtrace_evaluator.index import segments
from ragtrace_evaluator.index.database import FOLDER, Database, digest
from ragtrace_evaluator.index.segments import Line, Segment
from ragtrace_evaluator.read.copies import identities, told_once
from ragtrace_evaluator.read.inputs import TRACE_SUFFIXES, TraceInput
from ragtrace_evaluator.read.lines import Reading
from ragtrace_evaluator.read.ranges import can_split
from ragtrace_evaluator.read.sources import Location, Source, expand, is_url
from ragtrace_evaluator.read.text import counted, normalised
from ragtrace_evaluator.read.times import seconds_of
from ragtrace_evaluator.read.traces import kind_of
from ragtrace_exporters.contract import Trace

_SPANS = "the span files"
_SECONDS_PER_BYTE = 1e-8
_PIECES_AT_ONCE = 128


def stamp_of(source: Source) -> str:
    """Changes whenever the file may have. It ends with the size."""
    if source.is_remote:
        return f"{source.etag()} {source.size}"
    try:
        found = os.stat(source.location)
    except OSError:
        return "gone 0"
    return f"{found.st_mtime_ns} {found.st_ctime_ns} {found.st_size}"


class Locator:
    """Of a plain JSONL file it keeps each line's place. Of any other it keeps the traces, and reads it again whole."""

    def __init__(self, locations: Sequence[Location], reading: Reading, folder: Path = FOLDER) -> None:
        self._locations, self._reading = locations, reading
        places = sorted(str(place) if is_url(place) else os.path.abspath(place) for place in locations)
        self.database = Database(repr([places, reading.encoding, sorted(reading.columns.items())]), folder)
        self.files: list[tuple[Source, str]] = []
        """As of the last `look`, each with its kind."""
        self.feedback_files: list[Source] = []
        self.ignored: set[Path] = set()
        """Files that are no traces, though they may lie among them."""
        self._kinds: dict[Source, tuple[str, str]] = {}
        self._faults: dict[str, str] = {}
        self._bad_lines: dict[tuple[int, int], str] = {}
        self._verified: set[str] = set()
        self._readers: dict[str, tuple[float, Iterator[list[int]]]] = {}

    def look(self) -> None:
        """Forget the files that are gone or were rewritten, and note those that have something new."""
        stamps = self._list_files()
        inputs = {source.location: [(source, kind)] for source, kind in self.files if kind != "spans"}
        if span_files := [file for file in self.files if file[1] == "spans"]:
            inputs[_SPANS] = span_files  # one request's spans may lie in several
        known = {
            row[0]: row[1:] for row in self.database.rows("SELECT location, id, stamp, is_plain, is_read FROM files")
        }
        for location in known.keys() - inputs.keys():
            self._forget(location)
        for location, files in inputs.items():
            stamp = ", ".join(stamps[source] for source, _ in files)
            _, before, _, is_read = known.get(location, (None, None, None, False))
            if stamp != before or not (is_read or location in self._readers or location in self._faults):
                try:
                    self._note_change(location, files, stamp, known.get(location))
                except InputError as error:
                    self._faults[location] = str(error)
            self._verified.add(location)

    def read_some(self) -> list[int] | None:
        """Read one more piece, of the file that changed last. Gives the new requests, or None when all is read."""
        while self._readers:
            location = max(self._readers, key=lambda name: self._readers[name][0])
            try:
                if (found := next(self._readers[location][1], None)) is not None:
                    return found
                with self.database.writing() as db:
                    db.execute("UPDATE files SET is_read = 1 WHERE location = ?", (location,))
            except InputError as error:
                self._faults[location] = str(error)
            del self._readers[location]
        return None

    def read_all(self) -> None:
        """Look, and read what is new. Committing each piece alone would take a third of the time."""
        self.look()
        with self.database.filling():
            while self._readers:
                with self.database.writing():
                    for _ in range(_PIECES_AT_ONCE):
                        self.read_some()

    def named(self, name: str, question: int | None) -> list[int]:
        """The requests with this query id, this start of a trace id or this question, the latest in the files first."""
        ids = "SELECT id FROM requests WHERE query_id = ? OR (trace_id >= ? AND trace_id < ?) OR question = ?"
        name = name.encode(errors="replace").decode()
        return self._latest_first(ids, (name, name, name + chr(sys.maxunicode), question))

    def last(self) -> list[int]:
        """The requests at the end of each file, likewise."""
        ends = "SELECT id, max(start) FROM segments WHERE EXISTS (SELECT 1 FROM requests WHERE segment = segments.id)"
        return self._latest_first(f"SELECT id FROM requests WHERE segment IN (SELECT id FROM ({ends} GROUP BY file))")

    def _latest_first(self, ids: str, values: Iterable[object] = ()) -> list[int]:
        rows = self.database.rows(
            f"SELECT location, segments.start, requests.id FROM ({ids}) AS chosen CROSS JOIN requests USING (id) "
            "CROSS JOIN segments ON segments.id = segment CROSS JOIN files ON files.id = file",
            values,
        )
        order = {source.location: place for place, (source, _) in enumerate(self.files)}
        return [row[2] for row in sorted(rows, key=lambda row: (order.get(row[0], len(order)), row[1:]), reverse=True)]

    @property
    def is_reading(self) -> bool:
        return bool(self._readers)

    def share_read(self) -> float | None:
        query = "SELECT is_plain, is_read, stamp, (SELECT total(end - start) FROM segments WHERE file = files.id)"
        files = self.database.rows(f"{query} FROM files")
        size = sum(int(stamp.rpartition(" ")[2]) for is_plain, _, stamp, _ in files if is_plain)
        if not all(is_plain or is_read for is_plain, is_read, _, _ in files):
            return None
        return min(float(sum(read for is_plain, _, _, read in files if is_plain)) / size, 1.0) if size else 1.0

    def problems(self) -> list[str]:
        """The files and lines that could not be read."""
        found = list(self._faults.values())
        query = "SELECT file, location, is_plain, sum(skipped), min(fault) FROM segments JOIN files ON files.id = file"
        for file, location, is_plain, skipped, fault in self.database.rows(f"{query} WHERE skipped GROUP BY file"):
            source = next((source for source, _ in self.files if source.location == location), None)
            # To number the line, all before it is read, so that is done once. The file may be gone by now.
            if is_plain and source is not None and (file, fault) not in self._bad_lines:
                with contextlib.suppress(InputError), source.raw() as opened:
                    self._bad_lines[file, fault] = segments.fault_at(opened, fault, str(source))
            example = self._bad_lines.get((file, fault), f"one of {Source(location, location)}") if is_plain else fault
            found.append(f"{counted(skipped, 'bad line')} skipped, such as {example}")
        [(count, example)] = self.database.rows("SELECT count(*), min(trace_id) FROM copies")
        found += [told_once(count, example)] if count else []
        return found

    def traces(self, requests: Iterable[int]) -> dict[int, Trace]:
        """Read from their files. One whose line has changed is left out, and the next `look` forgets its file."""
        rows = self.database.rows(
            "SELECT location, requests.id, requests.key, requests.start, size, body FROM json_each(?) "
            "JOIN requests ON requests.id = value JOIN segments ON segments.id = segment JOIN files ON files.id = file "
            "ORDER BY location, requests.start",
            [msgspec.json.encode(list(requests)).decode()],
        )
        found = {}
        for location, same in groupby(rows, key=lambda row: row[0]):
            for request, key, line in self._lines(location, list(same)):
                if digest(line.strip()) != key:
                    self._distrust(location)
                elif (trace := segments.trace_in(line)) is not None:
                    found[request] = trace
        return found

    def _lines(self, location: str, rows: list[tuple[str, int, int, int, int, bytes]]) -> list[tuple[int, int, bytes]]:
        if rows[0][5] is not None:
            return [(request, key, body) for _, request, key, _, _, body in rows]
        try:
            with Source(location, location).raw() as file:
                return [(request, key, file.read(size)) for _, request, key, at, size, _ in rows if file.seek(at) == at]
        except InputError:
            return []

    def _list_files(self) -> dict[Source, str]:
        stamps: dict[Source, str] = {}
        for location in self._locations:
            self._faults.pop(f"list {location}", None)
            try:
                stamps |= {source: stamp_of(source) for source in expand([location], "traces", TRACE_SUFFIXES)}
            except InputError as error:
                self._faults[f"list {location}"] = str(error)
        names = {path.name for path in self.ignored}
        for source in [source for source in stamps if os.path.basename(source.location) in names]:
            if not source.is_remote and source.resolve() in self.ignored:
                del stamps[source]
        for source in self._kinds.keys() - stamps.keys():
            self._faults.pop(source.location, None)
            del self._kinds[source]
        for source, stamp in stamps.items():
            if self._kinds.get(source, ("", ""))[0] != stamp:
                self._kinds[source] = stamp, "" if stamp.endswith(" 0") else self._kind_of(source)
        kinds = [(source, kind) for source in stamps if (kind := self._kinds[source][1])]
        self.files = [file for file in kinds if file[1] != "feedback"]
        self.feedback_files = [source for source, kind in kinds if kind == "feedback"]
        return stamps

    def _kind_of(self, source: Source) -> str:
        self._faults.pop(source.location, None)
        try:
            return kind_of(source, self._reading.fresh())
        except InputError as error:
            self._faults[source.location] = str(error)
            return ""

    def _note_change(
        self, location: str, files: list[tuple[Source, str]], stamp: str, known: Sequence[object] | None
    ) -> None:
        source, kind = files[0]
        self._faults.pop(location, None)
        is_plain = kind == "lines" and not source.is_remote and can_split(source, self._reading.fresh())
        if known is not None and known[1] != stamp and not (is_plain and known[2] and self._only_grew(source, known)):
            self._forget(location)
        with self.database.writing() as db:
            db.execute("INSERT OR IGNORE INTO files (location, is_plain) VALUES (?, ?)", (location, is_plain))
            db.execute("UPDATE files SET stamp = ?, is_read = 0 WHERE location = ?", (stamp, location))
            [file] = db.execute("SELECT id FROM files WHERE location = ?", (location,)).fetchone()
        changed = 0.0 if source.is_remote else float(stamp.partition(" ")[0].replace("gone", "0")) / 1e9
        reader = self._read_plain(file, source, changed) if is_plain else self._read_whole(file, files, changed)
        self._readers[location] = changed, reader

    def _only_grew(self, source: Source, known: Sequence[object]) -> bool:
        """While a file is followed and grows, its two ends stand for all of it."""
        read = self._segments(known[0])
        if source.location in self._verified and source.size > int(str(known[1]).rpartition(" ")[2]):
            read = read[:1] + read[-1:]
        with source.raw() as file:
            return all(segments.is_intact(file, segment) for segment in read)

    def _segments(self, file: object) -> list[Segment]:
        rows = self.database.rows("SELECT start, end, checksum FROM segments WHERE file = ? ORDER BY start", [file])
        return [Segment(*row) for row in rows]

    def _read_plain(self, file: int, source: Source, changed: float) -> Iterator[list[int]]:
        with source.raw() as opened:
            size = source.size
            for start, block in segments.unread_blocks(opened, size, self._segments(file)):
                lines, faults = segments.lines_in(block, start)
                segment = Segment(start, start + len(block), zlib.crc32(block))
                # Blocks are read last first, and lines without a timestamp must still sort as they were written.
                written = changed - (size - segment.end) * _SECONDS_PER_BYTE
                yield self._store(file, segment, lines, written, len(faults), min(faults, default=None))

    def _read_whole(self, file: int, files: list[tuple[Source, str]], changed: float) -> Iterator[list[int]]:
        reading, count, skipped = self._reading.fresh(), 0, 0
        reading.skip_bad_lines = True
        for batch in TraceInput("", files).batches(reading):
            lines = [Line(-1, msgspec.json.encode(trace), trace) for trace in batch]
            fault = next(iter(reading.examples), None)
            yield self._store(file, Segment(count, count + 1, 0), lines, changed, reading.skipped - skipped, fault)
            count, skipped = count + 1, reading.skipped
        if reading.skipped > skipped:
            self._store(file, Segment(count, count + 1, 0), [], changed, reading.skipped - skipped, reading.examples[0])

    def _store(
        self, file: int, segment: Segment, lines: list[Line], changed: float, skipped: int, fault: object
    ) -> list[int]:
        rows = [_row(line, changed) for line in lines]
        with self.database.writing() as db:
            overlap = "SELECT end FROM segments WHERE file = ? AND start < ? ORDER BY start DESC LIMIT 1"
            taken = db.execute(overlap, (file, segment.end)).fetchone()
            if (taken and taken[0] > segment.start) or not db.execute(
                "SELECT 1 FROM files WHERE id = ?", (file,)
            ).fetchone():
                return []  # another process was quicker
            place = db.execute("INSERT INTO segments VALUES (NULL, ?, ?, ?, ?, ?, ?)", (file, *segment, skipped, fault))
            number = place.lastrowid
            _add(db, [(number, *row) for row in rows])
            return [row[0] for row in db.execute("SELECT id FROM requests WHERE segment = ?", (number,))]

    def _distrust(self, location: str) -> None:
        self._verified.discard(location)
        with self.database.writing() as db:
            db.execute("UPDATE files SET stamp = 'changed 0' WHERE location = ?", (location,))

    def _forget(self, location: str) -> None:
        self._readers.pop(location, None)
        self._faults.pop(location, None)
        with self.database.writing() as db:
            db.execute("DELETE FROM files WHERE location = ?", (location,))
            # A copy takes the place of a request that went with the file.
            orphans = "FROM copies WHERE NOT EXISTS (SELECT 1 FROM requests WHERE identity = copies.identity)"
            rows = [row[1:] for row in db.execute(f"SELECT * {orphans}")]
            db.execute(f"DELETE {orphans}")
            _add(db, rows)


def _add(db: sqlite3.Connection, rows: Sequence[tuple[object, ...]]) -> None:
    """A trace that is there already is set aside, so that it is scored and listed once."""
    values = "VALUES (NULL, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)"
    if all(row[-1] is None for row in rows):
        db.executemany(f"INSERT INTO requests {values}", rows)
        return
    copies = [row for row in rows if not db.execute(f"INSERT OR IGNORE INTO requests {values}", row).rowcount]
    db.executemany(f"INSERT INTO copies {values}", copies)


def question_key(question: str | None) -> int | None:
    return digest(normalised(question)) if question else None


def _row(line: Line, changed: float) -> tuple[object, ...]:
    """A request without a timestamp is sorted by the time of its file."""
    trace, moment = line.trace, seconds_of(line.trace.timestamp)
    ids = (None if value is None else str(value) for value in (trace.trace_id, trace.query_id))
    place = (line.start, len(line.content), line.content if line.start < 0 else None)
    return (
        digest(line.content.strip()),
        *ids,
        question_key(trace.question),
        changed if moment is None else moment,
        *place,
        identities([trace])[0] if trace.trace_id else None,
    )
