"""The reports that programs read: summary.json, cases.jsonl, results.csv and junit.xml."""

import csv
import io
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import TextIO, cast
from xml.sax.saxutils import XMLGenerator
from xml.sax.xmlreader import AttributesImpl

import msgspec

from ragtrace_evaluator.decide.evaluation import Evaluation, ScoredConfig
from ragtrace_evaluator.diagnose.outcome import FAILED, PASSED
from ragtrace_evaluator.diagnose.result import CaseResult
from ragtrace_evaluator.read.copies import Seen
from ragtrace_evaluator.read.stored import stored_text
from ragtrace_evaluator.report import findings, views
from ragtrace_evaluator.report.escape import printable, spreadsheet

_LEADING = ("query_id", "trace_id", "config_id", "first_failed_stage")
_TRAILING = ("change", "root_cause", "evidence", "difficulty", "tags", "question", "answer", "outcome")


def write_summary(evaluation: Evaluation, file: TextIO) -> None:
    file.write(stored_text(evaluation.summary))


def _cases(evaluation: Evaluation, rows: Sequence[int] | None) -> Iterator[CaseResult]:
    return (case for scored in evaluation._configs.values() for case in scored.cases(rows))


def write_cases(evaluation: Evaluation, file: TextIO, rows: Sequence[int] | None = None) -> None:
    encode = msgspec.json.Encoder().encode
    file.writelines(encode(case).decode() + "\n" for case in _cases(evaluation, rows))


def write_csv(evaluation: Evaluation, file: TextIO, rows: Sequence[int] | None = None) -> None:
    """`rows` are for the end of a file that has its header."""
    metrics = list(dict.fromkeys(name for scored in evaluation._configs.values() for name in scored.columns))
    writer = csv.writer(file)
    if rows is None:
        writer.writerow([*_LEADING, *metrics, *_TRAILING])
    for case in _cases(evaluation, rows):
        texts = [getattr(case, name) for name in (*_LEADING, *_TRAILING)]
        cells = [spreadsheet("|".join(text) if isinstance(text, tuple) else text) if text else "" for text in texts]
        writer.writerow([*cells[: len(_LEADING)], *map(case.metrics.get, metrics), *cells[len(_LEADING) :]])


def write_junit(evaluation: Evaluation, file: TextIO) -> None:
    """One suite of gate rules and one of cases per config."""
    xml = _Xml(file)
    run = evaluation.summary.run
    xml.startDocument()
    xml.open("testsuites", name="ragtrace")
    for name, scored in evaluation._configs.items():
        facts = {"run_id": run.id, "git_commit": run.git_commit or "", "decision": scored.summary.decision or ""}
        facts |= {f"input {item.path}": item.checksum for item in run.inputs}
        facts |= {f"version {key}": ", ".join(values) for key, values in scored.summary.versions.items()}
        _gate_suite(xml, f"{name}.gate", scored, facts)
        _case_suite(xml, f"{name}.cases", scored, facts, evaluation._most_cases)
    xml.close("testsuites")


def _gate_suite(xml: "_Xml", name: str, scored: ScoredConfig, facts: dict[str, str]) -> None:
    if rules := scored.summary.gate:
        missed = [rule.critical for rule in rules if not rule.passed]
        xml.open_suite(name, len(rules), missed.count(True), missed.count(False), facts)
        for rule in rules:
            outcome = None if rule.passed else "failure" if rule.critical else "skipped"
            xml.test(name, rule.rule, outcome, rule.message, "")
        xml.close("testsuite")


def _case_suite(xml: "_Xml", name: str, scored: ScoredConfig, facts: dict[str, str], most: int | None) -> None:
    # CI must agree with the exit code: a failed case that the gate tolerates is shown, but not as a failure.
    tolerated = scored.summary.decision in ("PASS", "CONDITIONAL_PASS")
    size = scored.table.size
    rows = range(size) if most is None or size <= most else sorted(views.worst_first(scored)[:most])
    if len(rows) < size:
        facts = facts | {"listed": f"the worst {most:,} of {size:,} cases"}
    outcomes = scored.table.outcomes[rows]
    failures = 0 if tolerated else int((outcomes == FAILED).sum())
    xml.open_suite(name, len(rows), failures, int((outcomes != PASSED).sum()) - failures, facts)
    for case in scored.cases(rows):
        outcome = (
            None if case.outcome == "passed" else "failure" if case.outcome == "failed" and failures else "skipped"
        )
        told = {"Question": case.question, "Answer": case.answer, "Try first": case.try_first}
        body = "\n".join(f"{key}: {text}" for key, text in told.items() if text and case.outcome != "unchecked")
        seconds = (case.metrics.get("latency_ms") or 0) / 1000
        xml.test(name, case.name, outcome, f"{findings.verdict_on(case)}: {findings.evidence_on(case)}", body, seconds)
    xml.close("testsuite")


class _Xml(XMLGenerator):
    def __init__(self, file: TextIO) -> None:
        super().__init__(cast(io.TextIOBase, file), "utf-8", short_empty_elements=True)
        self._names, self._repeats = Seen(), Counter[int]()

    def open(self, tag: str, /, **attributes: object) -> None:
        self.startElement(tag, AttributesImpl({key: printable(value) for key, value in attributes.items()}))

    def close(self, tag: str) -> None:
        self.endElement(tag)
        self.ignorableWhitespace("\n")

    def open_suite(self, name: str, tests: int, failures: int, skipped: int, facts: dict[str, str]) -> None:
        self.open("testsuite", name=name, tests=tests, failures=failures, errors=0, skipped=skipped)
        self.open("properties")
        for key, value in facts.items():
            self.open("property", name=key, value=value)
            self.close("property")
        self.close("properties")

    def test(self, suite: str, name: str, outcome: str | None, message: str, body: str, seconds: float = 0) -> None:
        self.open(
            "testcase",
            classname=suite,
            name=self._unique(suite, name),
            **({"time": f"{seconds:.3f}"} if seconds else {}),
        )
        if outcome is not None:
            self.open(outcome, message=message)
            self.characters(printable(body))
            self.endElement(outcome)
        self.close("testcase")

    def _unique(self, suite: str, name: str) -> str:
        """GitLab shows only the first test of a name, which would hide a later run that failed."""
        name = unique = printable(name)
        while not self._names.add(hash((suite, unique))):
            self._repeats[key := hash((suite, name))] += 1
            unique = f"{name} (run {self._repeats[key] + 1})"
        return unique
