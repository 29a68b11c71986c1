"""The golden set: labelled cases, and the join from a trace to its case."""

from collections.abc import Iterable, Iterator, Mapping
from functools import cached_property
from pathlib import Path
from typing import Annotated, Any, Literal

import msgspec
from msgspec import Meta, Struct

from ragtrace_evaluator.errors import InputError
from ragtrace_evaluator.read import trec
from ragtrace_evaluator.read.rows import as_id, convert, numbered_lines, parse_object
from ragtrace_evaluator.read.sources import head
from ragtrace_evaluator.text import normalised
from ragtrace_exporters.contract import BEHAVIORS, Trace

ExpectedBehavior = Literal[
    "answer", "abstain", "permission_denied", "escalate", "answer_with_citation", "no_answer", "refuse"
]


class GoldenCase(Struct, gc=False, omit_defaults=True):
    """One labelled question. Keys not listed here are kept under `metadata`."""

    id: str
    question: str | None = None
    expected_answer: str | list[str] | None = None
    expected_behavior: ExpectedBehavior = "answer"
    expected_chunk_ids: tuple[str, ...] = ()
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


class _ExactCase(GoldenCase, forbid_unknown_fields=True):
    """A row that needs no tidying."""


_decode = msgspec.json.Decoder(GoldenCase).decode
_decode_exact = msgspec.json.Decoder(_ExactCase).decode
_FIELDS = frozenset(GoldenCase.__struct_fields__)
_LISTS = ("expected_chunk_ids", "must_cite", "forbidden_chunk_ids", "must_not_contain", "tags")


class GoldenSet:
    """Cases are kept as JSON and decoded when joined: as objects they would take four times the memory."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.index: dict[str, int] = {}
        self.rows: list[int] = []
        self.is_trec = False
        self.ids_are_rows = False
        self._encoded: list[bytes] = []

    def __len__(self) -> int:
        return len(self._encoded)

    def __getitem__(self, position: int) -> GoldenCase:
        return _decode(self._encoded[position])

    def __iter__(self) -> Iterator[GoldenCase]:
        return map(_decode, self._encoded)

    def add(self, case: GoldenCase, row: int, encoded: bytes | None = None) -> None:
        first = self.index.setdefault(case.id, len(self.rows))
        if first != len(self.rows):
            raise InputError(
                f"{self.name}, line {row}: field 'id': {case.id!r} is on line {self.rows[first]} too; "
                "give each case an id of its own"
            )
        self.rows.append(row)
        self._encoded.append(encoded or msgspec.json.encode(case))

    def add_row(self, row: Mapping[str, Any], number: int) -> None:
        place = f"{self.name}, line {number}"
        tidy = _tidied(row, place)
        if "id" not in tidy:
            if not tidy.get("question"):
                raise InputError(f"{place}: field 'id': a golden case needs an id or a question")
            tidy["id"], self.ids_are_rows = str(len(self) + 1), True
        self.add(convert(tidy, GoldenCase, place), number)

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


def read_golden(path: Path) -> GoldenSet:
    golden = GoldenSet(str(path))
    if trec.is_qrels(head(path)):
        golden.is_trec = True
        for number, (topic, grades) in enumerate(trec.read_qrels(path).items(), 1):
            golden.add_row({"id": topic, "relevance": grades}, number)
    else:
        for number, line in numbered_lines(path):
            try:
                case = _decode_exact(line)
            except (ValueError, RecursionError):
                golden.add_row(parse_object(line, f"{path}, line {number}"), number)
            else:
                golden.add(case, number, line)
    return _not_empty(golden)


def given_golden(cases: Iterable[GoldenCase | Mapping[str, Any]]) -> GoldenSet:
    golden = GoldenSet("golden cases")
    for number, case in enumerate(cases, 1):
        golden.add_row(msgspec.to_builtins(case) if isinstance(case, GoldenCase) else case, number)
    return _not_empty(golden)


def _not_empty(golden: GoldenSet) -> GoldenSet:
    if not len(golden):
        raise InputError(f"{golden.name}: no golden cases; write one JSON object per line, with id and question")
    return golden


def _tidied(row: Mapping[str, Any], place: str) -> dict[str, Any]:
    row = {key: value for key, value in row.items() if value is not None}
    if "id" not in row and "query_id" in row:
        row["id"] = row.pop("query_id")
    if isinstance(judged := row.get("relevant_chunks"), list) and all(isinstance(item, dict) for item in judged):
        row["relevance"] = {as_id(item.get("chunk_id")): item.get("relevance", 1) for item in judged}
        del row["relevant_chunks"]
    tidy = {key: value for key, value in row.items() if key in _FIELDS}
    if extra := {key: value for key, value in row.items() if key not in _FIELDS}:
        tidy["metadata"] = {**convert(tidy.get("metadata", {}), dict, f"{place}: field 'metadata'"), **extra}
    if "roles" in extra and "user_context" not in tidy:
        tidy["user_context"] = {"roles": extra["roles"]}
    for key in ("id", "difficulty", "intent", "expected_answer"):
        if key in tidy:
            tidy[key] = as_id(tidy[key])
    for key in _LISTS:
        if isinstance(tidy.get(key), list | tuple):
            tidy[key] = [as_id(item) for item in tidy[key]]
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
