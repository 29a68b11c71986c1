"""The golden set: labelled cases, and the join from a trace to its case."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from itertools import count
from typing import Annotated, Any, Literal

import msgspec
from msgspec import Meta, Raw, Struct

from ragtrace_evaluator.errors import InputError
from ragtrace_evaluator.read import cells, trec
from ragtrace_evaluator.read.columns import GOLDEN, RESULTS, Columns
from ragtrace_evaluator.read.lines import Reading, blocks, head
from ragtrace_evaluator.read.results import has_labels, labels_layout
from ragtrace_evaluator.read.rows import convert, may_be_decomposed, parse_object
from ragtrace_evaluator.read.skim import skimming
from ragtrace_evaluator.read.sources import Source
from ragtrace_evaluator.read.tables import format_of, json_lines, read_rows
from ragtrace_evaluator.read.text import normalised
from ragtrace_exporters.contract import BEHAVIORS, Trace

ExpectedBehavior = Literal[
    "answer", "abstain", "permission_denied", "escalate", "answer_with_citation", "no_answer", "refuse"
]


class DocumentLabel(Struct, gc=False, omit_defaults=True):
    """A part of a document. For a whole one, its name will do."""

    document: str
    page: str | int | None = None
    section: str | None = None


class GoldenCase(Struct, gc=False, omit_defaults=True):
    """One labelled question. Keys not listed here are kept under `metadata`."""

    id: str
    question: str | None = None
    expected_answer: str | list[str] | None = None
    expected_behavior: ExpectedBehavior = "answer"
    expected_chunk_ids: tuple[str, ...] = ()
    reference_texts: tuple[str, ...] = ()
    relevance: dict[str, Annotated[float, Meta(le=100)]] | None = None
    must_cite: tuple[str, ...] = ()
    forbidden_chunk_ids: tuple[str, ...] = ()
    required_points: list[str] | dict[str, list[str] | str] | None = None
    must_not_contain: tuple[str, ...] = ()
    tags: tuple[str, ...] = ()
    difficulty: str | None = None
    intent: str | None = None
    user_context: dict[str, Any] | None = None
    notes: str | None = None
    metadata: dict[str, Any] | None = None
    expected_documents: tuple[str | DocumentLabel, ...] = ()


def accepted_answers(case: GoldenCase | None) -> list[str]:
    expected = case.expected_answer if case else None
    return [expected] if isinstance(expected, str) else expected or []


class _ExactCase(GoldenCase, forbid_unknown_fields=True):
    """A row that needs no tidying."""


class _Named(Struct, gc=False):
    id: str


_exact = msgspec.json.Decoder(_ExactCase)
_decode_exact, _decode_exact_lines = _exact.decode, _exact.decode_lines
_decode_ids = msgspec.json.Decoder(_Named).decode_lines
_TEXTS = ("question", "expected_answer", "user_context", "notes", "must_not_contain", "required_points")
_skim_exact = skimming(_ExactCase, dict.fromkeys(_TEXTS, Raw)).decode


class GoldenSet:
    """Cases are kept as JSON and decoded when joined: as objects they would take four times the memory."""

    def __init__(self) -> None:
        self.index: dict[str, int] = {}
        self.is_trec = self.has_reference_texts = False
        self.ids_are_rows = False
        self._encoded: list[bytes] = []
        self._places: list[int | str] = []
        self._files: list[tuple[int, str]] = []

    def __len__(self) -> int:
        return len(self._encoded)

    def __getitem__(self, position: int) -> GoldenCase:
        return self.case(position)

    def case(self, position: int, skim: bool = False) -> GoldenCase:
        """With `skim`, the texts are left undecoded."""
        try:
            return (_skim_exact if skim else _decode_exact)(self._encoded[position])
        except (ValueError, RecursionError):
            # Of a large file only the ids were read at first.
            place = self.place(position)
            fields = Columns(GOLDEN, place, Reading()).read(parse_object(self._encoded[position], place), place)
            return convert(_tidied(*fields, place), GoldenCase, place)

    def __iter__(self) -> Iterator[GoldenCase]:
        return map(self.case, range(len(self)))

    def narrowed(self, tags: Sequence[str], limit: int | None) -> "GoldenSet":
        """The first cases that have one of the tags: those that `replay` runs under the same flags."""
        chosen = GoldenSet()
        chosen.is_trec, chosen.ids_are_rows = self.is_trec, self.ids_are_rows
        for position, case in enumerate(self):
            if len(chosen) != limit and (not tags or set(tags) & set(case.tags)):
                chosen.begin(self._file_of(position))
                chosen.add(case.id, self._places[position], self._encoded[position])
        if not len(chosen):
            raise InputError(f"{self._file_of(0)}: no case has the tag {' or '.join(tags)}; check --tag")
        return chosen

    def _file_of(self, position: int) -> str:
        return next(name for start, name in reversed(self._files) if start <= position)

    def begin(self, name: object) -> None:
        self._files.append((len(self), str(name)))

    def place(self, position: int) -> str:
        name, where = self._file_of(position), self._places[position]
        return f"{name}, line {where}" if isinstance(where, int) else f"{name}, {where}"

    def add(self, case_id: str, where: int | str, encoded: bytes) -> None:
        first = self.index.setdefault(case_id, len(self._encoded))
        if first != len(self._encoded):
            place = f"{self._files[-1][1]}, {f'line {where}' if isinstance(where, int) else where}"
            raise InputError(f"{place}: field 'id': {case_id!r} is at {self.place(first)} too; give each case its own")
        self.has_reference_texts |= b"reference_" in encoded
        self._places.append(where)
        self._encoded.append(encoded)

    def add_lines(self, block: bytes, first: int, ids_only: bool) -> bool:
        """Take a block whose lines need no tidying. False, with nothing taken, when any does."""
        lines = block.split(b"\n")
        if not lines[-1]:
            lines.pop()
        try:
            ids = [case.id for case in (_decode_ids if ids_only else _decode_exact_lines)(block)]
        except (ValueError, RecursionError):
            return False
        index = dict(zip(ids, count(len(self)), strict=False))
        if len(index) != len(lines) or may_be_decomposed(block) or not self.index.keys().isdisjoint(index):
            return False
        self.index |= index
        self._encoded += lines
        self._places += range(first, first + len(lines))
        self.has_reference_texts |= b"reference_" in block
        return True

    def add_row(self, row: Mapping[str, Any], where: str, columns: Columns, once: set[str] | None = None) -> None:
        """With `once`, a case that is there already is passed over, as in a table with a row per config."""
        place = f"{self._files[-1][1]}, {where}"
        tidy = _tidied(*columns.read(row, place), place)
        if "id" not in tidy and not tidy.get("question"):
            raise InputError(
                f"{place}: a golden case needs an id or a question; name the column with --column question=NAME"
            )
        if once is not None:
            if (key := str(tidy.get("id") or normalised(str(tidy["question"])))) in once:
                return
            once.add(key)
        if "id" not in tidy:
            tidy["id"], self.ids_are_rows = str(len(self) + 1), True
        case = convert(tidy, GoldenCase, place)
        self.add(case.id, where, msgspec.json.encode(case))

    def add_rows(self, rows: Iterable[tuple[str, Mapping[str, Any]]], columns: Columns, reading: Reading) -> None:
        for where, row in rows:
            try:
                self.add_row(row, where, columns)
            except InputError as error:
                reading.reject(error)

    def find(self, trace: Trace) -> int:
        """The position of the trace's case, or -1. `query_id` joins them; without one, the question does."""
        if trace.query_id is not None:
            position = self.index.get(str(trace.query_id), -1)
            if not self.ids_are_rows or not trace.question:
                return position
        positions = self._by_question.get(normalised(trace.question), []) if trace.question else []
        if len(positions) > 1:
            # One question asked by different users is how access rules are tested.
            asker = trace.user_context or {}
            positions = [p for p in positions if _same_user(self[p].user_context or {}, asker)]
            if len(positions) > 1 and trace.query_id is not None:
                return self.index.get(str(trace.query_id), -1)
        return positions[0] if len(positions) == 1 else -1

    @cached_property
    def _by_question(self) -> dict[str, list[int]]:
        found: dict[str, list[int]] = {}
        for position, case in enumerate(self):
            if case.question:
                found.setdefault(normalised(case.question), []).append(position)
        return found


def read_golden(sources: Sequence[Source], reading: Reading, lazily: bool = False) -> GoldenSet:
    golden = GoldenSet()
    for source in sources:
        golden.begin(source)
        columns, form = Columns(GOLDEN, source, reading), format_of(source, reading)
        if form != "xlsx" and trec.is_qrels(head(source, reading)):
            golden.is_trec = True
            for topic, grades in trec.read_qrels(source, reading).items():
                golden.add_row({"id": topic, "relevance": grades}, f"topic {topic}", columns)
        elif form == "jsonl":
            tidy = False
            for first, block in blocks(source, reading):
                # After a first block that needed no tidying, the rest is checked as each case is used.
                tidy = not reading.columns and golden.add_lines(block, first, tidy and lazily)
                if not tidy:
                    golden.add_rows(json_lines(block, source, first, reading), columns, reading)
        else:
            golden.add_rows(read_rows(source, columns, reading), columns, reading)
    return _not_empty(golden, sources[0])


def given_golden(cases: Iterable[GoldenCase | Mapping[str, Any]], reading: Reading) -> GoldenSet:
    golden, name = GoldenSet(), "the golden set"
    golden.begin(name)
    rows = (msgspec.to_builtins(case) if isinstance(case, GoldenCase) else case for case in cases)
    golden.add_rows(((f"case {n}", row) for n, row in enumerate(rows, 1)), Columns(GOLDEN, name, reading), reading)
    return _not_empty(golden, name)


def labels_in_results(sources: Sequence[Source], reading: Reading) -> GoldenSet | None:
    golden = GoldenSet()
    once: set[str] = set()
    # Reading the same rows as traces is what counts and reports the broken ones.
    quiet = reading.fresh()
    for source in sources:
        golden.begin(source)
        columns = None
        for where, row in read_rows(source, Columns(RESULTS, source, quiet), quiet):
            if columns is None and not has_labels(row, reading):
                break
            columns = columns or labels_layout(row, source, reading)
            own = columns.recognise(row).keys() | (row.keys() - Columns(RESULTS, source, quiet).recognise(row).keys())
            try:
                golden.add_row({key: value for key, value in row.items() if key in own}, where, columns, once)
            except InputError as error:
                reading.reject(error)
    return golden if len(golden) else None


def _not_empty(golden: GoldenSet, name: object) -> GoldenSet:
    if not len(golden):
        raise InputError(f"{name}: no golden cases; give one row per case, with an id and a question")
    return golden


def _tidied(tidy: dict[str, Any], others: dict[str, Any], place: str) -> dict[str, Any]:
    if isinstance(judged := tidy.get("expected_chunk_ids"), list) and judged and isinstance(judged[0], dict):
        graded = convert(tidy.pop("expected_chunk_ids"), list[dict[str, Any]], f"{place}: field 'relevant_chunks'")
        tidy["relevance"] = {item.get("chunk_id"): item.get("relevance", 1) for item in graded}
    if isinstance(grades := tidy.get("relevance"), dict):
        tidy["relevance"] = {cells.text(name): cells.number(grade) for name, grade in grades.items()}
    if "source" in tidy or "human_validated" in tidy:
        # What a person wrote, a person has validated.
        by_person = str(tidy.get("source")).strip().lower() == "human"
        others = others | {"human_validated": tidy.pop("human_validated", False) or by_person}
        others |= {"source": tidy.pop("source")} if "source" in tidy else {}
    if others:
        tidy["metadata"] = {**convert(tidy.get("metadata", {}), dict, f"{place}: field 'metadata'"), **others}
    if isinstance(behavior := tidy.get("expected_behavior"), str):
        tidy["expected_behavior"] = behavior.strip().lower().replace("-", "_").replace(" ", "_")
        if tidy["expected_behavior"] not in BEHAVIORS:
            raise InputError(f"{place}: field 'expected_behavior': {behavior!r} is none of {', '.join(BEHAVIORS)}")
    return tidy


def _same_user(labelled: Mapping[str, Any], asker: Mapping[str, Any]) -> bool:
    def comparable(value: Any) -> object:
        return frozenset(map(str, value if isinstance(value, list) else [value]))

    return all(
        comparable(labelled[key]) == comparable(asker.get(key)) for key in ("tenant_id", "roles") if key in labelled
    )
