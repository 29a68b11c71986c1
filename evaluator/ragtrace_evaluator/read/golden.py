"""The golden set: labelled cases, and the join from a trace to its case."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import cached_property
from itertools import count
from typing import Annotated, Any, Literal

import msgspec
from msgspec import Meta, Raw, Struct
from msgspec.structs import replace

from ragtrace_evaluator.errors import InputError
from ragtrace_evaluator.read.columns import Columns
from ragtrace_evaluator.read.history import asked_before, history_of, may_be_same, wording
from ragtrace_evaluator.read.labels import Doubtful, nests_labels, tidied
from ragtrace_evaluator.read.layouts import GOLDEN
from ragtrace_evaluator.read.limits import may_be_too_deep
from ragtrace_evaluator.read.lines import Reading
from ragtrace_evaluator.read.packed import Packed
from ragtrace_evaluator.read.rows import convert, may_be_decomposed, parse_object
from ragtrace_evaluator.read.skim import skimming
from ragtrace_evaluator.read.text import normalised, shortened
from ragtrace_exporters.contract import Trace, Turn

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
    history: tuple[Turn, ...] = ()


def accepted_answers(case: GoldenCase | None) -> list[str]:
    expected = case.expected_answer if case else None
    return [expected] if isinstance(expected, str) else expected or []


DRAFT_KEYS = ("reviewed", "drafted", "observed_answer", "observed_context", "times_seen", "trace_ids")
"""What `draft` and `promote` tell the reviewer. None of it is a label."""


def is_unreviewed(case: GoldenCase) -> bool:
    """A spreadsheet gives `false` back as text."""
    return str((case.metadata or {}).get("reviewed")).strip().lower() in ("false", "no", "0")


REJECTED = "rejected"


def is_rejected(case: GoldenCase) -> bool:
    return (case.metadata or {}).get("reviewed") == REJECTED


class _ExactTurn(Turn, forbid_unknown_fields=True):
    role: Literal["user", "assistant"]


class _ExactCase(GoldenCase, forbid_unknown_fields=True):
    """A row that needs no tidying."""

    expected_chunk_ids: tuple[Annotated[str, Meta(min_length=1)], ...] = ()
    relevance: dict[Annotated[str, Meta(min_length=1)], Annotated[float, Meta(le=100)]] | None = None
    history: tuple[_ExactTurn, ...] = ()


_exact = msgspec.json.Decoder(_ExactCase)
_decode_exact, _decode_exact_lines = _exact.decode, _exact.decode_lines
# An object among the chunk ids may turn out to be a quote or a document, which the run must know from the start.
_UNCHECKED = dict.fromkeys(set(GoldenCase.__struct_fields__) - {"id", "metadata", "expected_chunk_ids"}, Raw)
_decode_ids = skimming(_ExactCase, _UNCHECKED).decode_lines
_TEXTS = ("question", "expected_answer", "user_context", "notes", "must_not_contain", "required_points")
_skim_exact = skimming(_ExactCase, dict.fromkeys(_TEXTS, Raw)).decode


class GoldenSet:
    """Cases are kept as JSON and decoded when joined: as objects they would take four times the memory."""

    def __init__(self) -> None:
        self.index: dict[str, int] = {}
        self.is_trec = self.ids_are_rows = False
        self.needs_more_than_ids = False
        """Some labels are quotes or documents, which are found by a chunk's text or source."""
        self.doubtful: dict[int, Doubtful] = {}
        """By position, the bare names that are documents only if some chunk says so."""
        self.merged: list[str] = []
        """The places of the rows that only repeat an earlier one."""
        self.rejected: list[GoldenCase] = []
        """Drafts that a reviewer turned down. They are no cases, and are kept so as not to be drafted again."""
        self._numbered: set[int] = set()
        self._nameless: set[bytes] = set()
        self._lines = Packed()
        self._places: list[int | str] = []
        self._files: list[tuple[int, str]] = []

    def __len__(self) -> int:
        return len(self._lines)

    def __getitem__(self, position: int) -> GoldenCase:
        return self.case(position)

    def case(self, position: int, skim: bool = False) -> GoldenCase:
        """With `skim`, the texts are left undecoded."""
        try:
            return (_skim_exact if skim else _decode_exact)(self._lines.encoded(position))
        except (ValueError, RecursionError):
            # Of a large file only the ids were read at first.
            place = self.place(position)
            row = parse_object(self._lines.encoded(position), place)
            fields = tidied(row, Columns(GOLDEN, place, Reading()), place)[0]
            return convert(fields, GoldenCase, place)

    def cases(self, positions: Sequence[int], skim: bool = False) -> list[GoldenCase | None]:
        """The same for a batch, with None for a position of -1."""
        if min(positions, default=-1) >= 0:
            with suppress(ValueError, RecursionError):
                return list(map(_skim_exact if skim else _decode_exact, self._lines.several(positions)))
        return [self.case(position, skim) if position >= 0 else None for position in positions]

    def __iter__(self) -> Iterator[GoldenCase]:
        return map(self.case, range(len(self)))

    def narrowed(self, tags: Sequence[str], limit: int | None) -> "GoldenSet":
        """The first cases that have one of the tags: those that `replay` runs under the same flags."""
        chosen = GoldenSet()
        chosen.is_trec, chosen.ids_are_rows = self.is_trec, self.ids_are_rows
        chosen.needs_more_than_ids = self.needs_more_than_ids
        for position, case in enumerate(self):
            if len(chosen) != limit and (not tags or set(tags) & set(case.tags)):
                chosen.begin(self.file_of(position))
                if position in self._numbered:
                    chosen._numbered.add(len(chosen))
                if position in self.doubtful:
                    chosen.doubtful[len(chosen)] = self.doubtful[position]
                chosen.add(case.id, self._places[position], self._lines.encoded(position))
        if not len(chosen):
            raise InputError(f"{self.file_of(0)}: no case has the tag {' or '.join(tags)}; check --tag")
        return chosen

    def unreviewed(self) -> list[int]:
        """Their positions."""
        marked = (position for position in range(len(self)) if b'"reviewed"' in self._lines.encoded(position))
        return [position for position in marked if is_unreviewed(self[position])]

    def is_numbered(self, position: int) -> bool:
        """Whether its id is only the number of its row."""
        return position in self._numbered

    def file_of(self, position: int) -> str:
        return next(name for start, name in reversed(self._files) if start <= position)

    def begin(self, name: object) -> None:
        if not self._files or self._files[-1][1] != str(name):
            self._files.append((len(self), str(name)))

    def place(self, position: int) -> str:
        name, where = self.file_of(position), self._places[position]
        return f"{name}, line {where}" if isinstance(where, int) else f"{name}, {where}"

    def add(self, case_id: str, where: int | str, encoded: bytes) -> None:
        first = self.index.setdefault(case_id, len(self._lines))
        if first != len(self._lines):
            place = f"{self._files[-1][1]}, {f'line {where}' if isinstance(where, int) else where}"
            raise InputError(f"{place}: field 'id': {case_id!r} is at {self.place(first)} too; give each case its own")
        self._places.append(where)
        self._lines.add([encoded])

    def add_lines(self, block: bytes, first: int, ids_only: bool) -> bool:
        """Take a block whose lines need no tidying. False, with nothing taken, when any does."""
        try:
            cases = (_decode_ids if ids_only else _decode_exact_lines)(block)
        except (ValueError, RecursionError):
            return False
        index = dict(zip([case.id for case in cases], count(len(self)), strict=False))
        if (
            len(index) != len(cases)
            or "" in index
            or may_be_decomposed(block)
            or (not ids_only and may_be_too_deep(block))
        ):
            return False
        special = [case for case in cases if case.reference_texts or case.expected_documents or case.metadata]
        if not self.index.keys().isdisjoint(index) or any(nests_labels(c.metadata) or is_rejected(c) for c in special):
            return False
        if not self._lines.add_lines(block, len(cases)):
            return False
        self.index |= index
        self._places += range(first, first + len(cases))
        self.needs_more_than_ids |= any(case.reference_texts or case.expected_documents for case in special)
        return True

    def add_row(self, row: Mapping[str, Any], where: str, columns: Columns) -> str:
        """Returns the case's id."""
        place = f"{self._files[-1][1]}, {where}"
        tidy, doubtful = tidied(row, columns, place)
        if nameless := "id" not in tidy:
            if not tidy.get("question"):
                advice = columns.misnamed() or "name the column with --column question=NAME"
                raise InputError(f"{place}: a golden case needs an id or a question; {advice}")
            tidy["id"] = ""
        case = convert(tidy, GoldenCase, place)
        if is_rejected(case):
            self.rejected.append(replace(case, id=case.id or f"rejected-{len(self.rejected) + 1}"))
            return self.rejected[-1].id
        if nameless:
            # Beside ids that a person chose, a row's number might be another row's id.
            among_ids = len(self._numbered) < len(self) or "id" in columns.names(row).values()
            name = f"{'row-' * among_ids}{len(self) + len(self.merged) + len(self.rejected) + 1}"
            content = msgspec.json.encode(replace(case, question=normalised(case.question or "")))
            if content in self._nameless:
                self.merged.append(place)
                return name
            self._nameless.add(content)
            self._numbered.add(len(self))
            case.id, self.ids_are_rows = name, True
        self.add(case.id, where, msgspec.json.encode(case))
        if doubtful:
            self.doubtful[len(self) - 1] = doubtful
        self.needs_more_than_ids |= bool(case.reference_texts or case.expected_documents)
        return case.id

    def accept_doubtful(self) -> None:
        accepted = Packed()
        for position in range(len(self)):
            line = self._lines.encoded(position)
            if doubtful := self.doubtful.get(position):
                labels = convert(doubtful.accept(), tuple[str | DocumentLabel, ...], self.place(position))
                line = msgspec.json.encode(replace(self[position], expected_documents=labels))
            accepted.add([line])
        self._lines = accepted
        self.needs_more_than_ids, self.doubtful = True, {}

    def add_rows(self, rows: Iterable[tuple[str, Mapping[str, Any]]], columns: Columns, reading: Reading) -> None:
        for where, row in rows:
            try:
                self.add_row(row, where, columns)
            except InputError as error:
                reading.reject(error)

    def find(self, trace: Trace) -> int:
        """The position of the trace's case, or -1. `query_id` joins them; without one, the question does."""
        position = -1
        if trace.query_id is not None and trace.query_id != "":
            position = self.index.get(str(trace.query_id), -1)
            if not self.ids_are_rows or not trace.question or (position >= 0 and position not in self._numbered):
                return position
        positions = self._asking(trace)
        if position in positions:
            return position
        return positions[0] if len(positions) == 1 else -1

    def refuse_repeats(self, traces: Iterable[Trace]) -> None:
        """A trace that fits several cases would leave them all without one, and so fail them."""
        for trace in traces:
            by_question = trace.query_id in (None, "") or self.ids_are_rows
            if by_question and self.find(trace) < 0 and len(positions := self._asking(trace)) > 1:
                raise InputError(
                    f"{self.place(positions[1])}: repeats the question {shortened(trace.question or '', 60)!r} of "
                    f"{self.place(positions[0])}; merge the two, or give each an id and each trace that query_id"
                )

    def _asking(self, trace: Trace) -> list[int]:
        positions = self._by_question.get(normalised(trace.question), []) if trace.question else []
        if positions and (len(positions) > 1 or trace.history is not None):
            positions = self._in_conversation(trace, positions)
        if len(positions) > 1:
            # One question asked by different users is how access rules are tested.
            asker = trace.user_context or {}
            positions = [p for p in positions if _same_user(self[p].user_context or {}, asker)]
            positions = [p for p in positions if self[p].user_context] or positions
        return positions

    def _in_conversation(self, trace: Trace, positions: list[int]) -> list[int]:
        """The same words are another question after other turns."""
        labelled = {p: self[p].history for p in positions}
        if not any(labelled.values()):
            return positions
        if "history" in (trace.altered or ()):
            return [p for p in positions if labelled[p]]
        if (ran := history_of(trace)) is None:
            return [p for p in positions if not labelled[p]] or positions
        exact = [p for p in positions if wording(ran) == wording(labelled[p])]
        same = exact or [p for p in positions if asked_before(ran) == asked_before(labelled[p])]
        return same or [p for p in positions if may_be_same(ran, labelled[p])]

    @cached_property
    def _by_question(self) -> dict[str, list[int]]:
        found: dict[str, list[int]] = {}
        for position, case in enumerate(self):
            if case.question:
                found.setdefault(normalised(case.question), []).append(position)
        return found


def _same_user(labelled: Mapping[str, Any], asker: Mapping[str, Any]) -> bool:
    def comparable(value: Any) -> object:
        return frozenset(map(str, value if isinstance(value, list) else [value]))

    return all(
        comparable(labelled[key]) == comparable(asker.get(key)) for key in ("tenant_id", "roles") if key in labelled
    )
