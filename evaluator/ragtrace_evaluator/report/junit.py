"""junit.xml: one suite of gate rules and one of cases per config."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from typing import TextIO

from ragtrace_evaluator.decide.evaluation import Evaluation, ScoredConfig
from ragtrace_evaluator.diagnose.outcome import FAILED, PASSED
from ragtrace_evaluator.diagnose.result import CaseResult
from ragtrace_evaluator.read.copies import Seen
from ragtrace_evaluator.report import findings, views
from ragtrace_evaluator.report.case_rows import Rows
from ragtrace_evaluator.report.escape import xml_attribute, xml_text

_CUT = "\0"
"""Stands after each test's name and at its end, until the names are made unique. No escaped text has it."""


def write(evaluation: Evaluation, file: TextIO, rows: Rows) -> None:
    run, out = evaluation.summary.run, file.buffer
    out.write(b'<?xml version="1.0" encoding="utf-8"?>\n<testsuites name="ragtrace">')
    for name, scored in evaluation._configs.items():
        facts = {"run_id": run.id, "git_commit": run.git_commit or "", "decision": scored.summary.decision or ""}
        facts |= {f"input {item.path}": item.checksum for item in run.inputs}
        facts |= {f"version {key}": ", ".join(values) for key, values in scored.summary.versions.items()}
        if scored.summary.gate:
            out.writelines(_gate_suite(f"{name}.gate", scored, facts))
        out.writelines(_case_suite(evaluation, scored, facts, rows))
    out.write(b"</testsuites>\n")


def junit_rows(evaluation: Evaluation, scored: ScoredConfig, cases: Sequence[CaseResult]) -> bytes:
    suite, failed = xml_attribute(f"{scored.table.config_id}.cases"), "skipped" if _tolerates(scored) else "failure"
    tests = []
    for case in cases:
        result = ""
        if case.outcome != "passed":
            told = (("Question", case.question), ("Answer", case.answer), ("Try first", case.try_first))
            lines = [f"{key}: {text}" for key, text in told if text and case.outcome != "unchecked"]
            message = f"{findings.verdict_on(case)}: {findings.evidence_on(case)}"
            result = _result(failed if case.outcome == "failed" else "skipped", message, lines)
        tests.append(_test(suite, case.name, result, (case.metrics.get("latency_ms") or 0) / 1000))
    return b"".join(tests)


def _tolerates(scored: ScoredConfig) -> bool:
    """CI must agree with the exit code: a failed case that the gate tolerates is shown, but not as a failure."""
    return scored.summary.decision in ("PASS", "CONDITIONAL_PASS")


def _gate_suite(name: str, scored: ScoredConfig, facts: dict[str, str]) -> Iterator[bytes]:
    rules, tests = scored.summary.gate, []
    for rule in rules:
        result = "" if rule.passed else _result("failure" if rule.critical else "skipped", rule.message)
        tests.append(_test(xml_attribute(name), rule.rule, result))
    missed = [rule.critical for rule in rules if not rule.passed]
    return _suite(name, len(rules), missed.count(True), missed.count(False), facts, tests)


def _case_suite(evaluation: Evaluation, scored: ScoredConfig, facts: dict[str, str], rows: Rows) -> Iterator[bytes]:
    table, most = scored.table, evaluation._most_cases
    tests: Iterable[bytes]
    if most is None or table.size <= most:
        outcomes, tests = table.outcomes, rows(scored)
    else:
        worst = sorted(views.worst_first(scored)[:most])
        outcomes, tests = table.outcomes[worst], [junit_rows(evaluation, scored, list(scored.cases(worst)))]
        facts = facts | {"listed": f"the worst {most:,} of {table.size:,} cases"}
    failures = 0 if _tolerates(scored) else int((outcomes == FAILED).sum())
    skipped = int((outcomes != PASSED).sum()) - failures
    return _suite(f"{table.config_id}.cases", len(outcomes), failures, skipped, facts, tests)


def _suite(
    name: str, size: int, failures: int, skipped: int, facts: dict[str, str], tests: Iterable[bytes]
) -> Iterator[bytes]:
    counts = f'tests="{size}" failures="{failures}" errors="0" skipped="{skipped}"'
    yield f'<testsuite name="{xml_attribute(name)}" {counts}><properties>'.encode()
    for key, value in facts.items():
        yield f'<property name="{xml_attribute(key)}" value="{xml_attribute(value)}"/>\n'.encode()
    yield b"</properties>\n"
    yield from _named_apart(tests)
    yield b"</testsuite>\n"


def _test(suite: str, name: str, result: str, seconds: float = 0) -> bytes:
    """`suite` is escaped already."""
    time = f' time="{seconds:.3f}"' if seconds else ""
    end = f">{result}</testcase>" if result else "/>"
    return f'<testcase classname="{suite}" name="{xml_attribute(name)}{_CUT}"{time}{end}\n{_CUT}'.encode()


def _result(tag: str, message: str, lines: Sequence[str] = ()) -> str:
    body = "\n".join(map(xml_text, lines))
    return f'<{tag} message="{xml_attribute(message)}"' + (f">{body}</{tag}>" if body else "/>")


def _named_apart(blocks: Iterable[bytes]) -> Iterator[bytes]:
    """GitLab shows only the first test of a name, which would hide a later run that failed."""
    seen, repeats = Seen(), Counter[int]()
    for block in blocks:
        parts = block.split(_CUT.encode())
        if not seen.add_all(list(map(hash, parts[:-1:2]))):
            for place in range(0, len(parts) - 1, 2):
                start = parts[place]
                while not seen.add(hash(parts[place])):
                    repeats[hash(start)] += 1
                    parts[place] = b"%s (run %d)" % (start, repeats[hash(start)] + 1)
        yield b"".join(parts)
