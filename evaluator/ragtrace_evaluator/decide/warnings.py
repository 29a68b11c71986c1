"""What a reader should know before trusting a config's figures."""

from collections.abc import Iterator

from ragtrace_evaluator.decide import unused_labels
from ragtrace_evaluator.decide.aggregate import MAX_SLICES, failed_stages
from ragtrace_evaluator.decide.compare import Pairing
from ragtrace_evaluator.decide.label_warnings import warnings_about_labels
from ragtrace_evaluator.decide.table import Table
from ragtrace_evaluator.measure.metric import MIN_COVERAGE
from ragtrace_evaluator.read.golden import GoldenSet
from ragtrace_evaluator.read.text import counted, shortened


def warnings_about(table: Table, golden: GoldenSet | None) -> Iterator[str]:
    tallies = table.tallies
    examples = {key: shortened(text, 160) for key, text in table.examples.items()}
    if golden is not None:
        if tallies["missing"] == len(golden):
            yield (
                f"no trace matches a golden case: their ids never overlap ({golden[0].id!r} against "
                f"{examples['unlabelled']!r}); record query_id, or ask the golden questions word for word"
            )
        else:
            if tallies["missing"]:
                yield f"{counted(tallies['missing'], 'golden case')} without a trace, scored 0"
            if tallies["unlabelled"]:
                count = counted(tallies["unlabelled"], "trace")
                yield f"{count} without a golden case, such as {examples['unlabelled']!r}, got only label-free metrics"
        if "ids" in examples and "overlap" not in tallies:
            yield f"golden and retrieved chunk ids never overlap ({examples['ids']}); check that both use one id scheme"
        if unused := unused_labels.warning(table):
            yield unused
        if table.has_repeats:
            yield "some golden cases have several traces; each case counts once, with the mean of its runs"
    if tallies["label_problems"]:
        count = counted(tallies["label_problems"], "case")
        yield f"label problem in {count}: stale or not in the corpus, such as {examples['label_problems']}"
    yield from warnings_about_labels(table)
    if tallies["judge_failed"]:
        yield f"the judge failed on {counted(tallies['judge_failed'], 'case')}, such as: {examples['judge_failed']}"
    for key in sorted(key for key in tallies if key.startswith("judge_caveat:")):
        yield f"in {counted(tallies[key], 'case')}, {key.partition(':')[2]}"
    if tallies["cancelled"]:
        yield f"{counted(tallies['cancelled'], 'request')} cancelled; those fail their case, and are not in error_rate"
    if tallies["warned"]:
        yield f"{counted(tallies['warned'], 'trace')} with warnings, such as: {examples['warned']}"
    for dimension, values in table.slices.items():
        if len(values) > MAX_SLICES:
            yield f"{dimension} has {len(values)} values; the {MAX_SLICES} largest are reported"


def warnings_about_passing(table: Table, gate_passed: bool) -> Iterator[str]:
    """What passes, and its reader may not have thought of."""
    if wrong := table.tallies["passed_though_wrong"]:
        yield f"answer_correctness is under 0.5 in {counted(wrong, 'flagged case')}; a gate on it fails them"
    if not gate_passed:
        return
    if inadmissible := failed_stages(table).get("admissibility"):
        count = counted(inadmissible, "request")
        yield f"the gate allows {count} with inadmissible evidence; add admissible_rate: 1, with --corpus"
    if unsafe := table.tallies["unsafe"]:
        yield f"the gate allows {counted(unsafe, 'failed access or injection case')}; add a slice with pass_rate: 1"


def warnings_about_pair(pairing: Pairing) -> Iterator[str]:
    yield from pairing.fairness.warnings()
    baseline, candidate = pairing.baseline, pairing.candidate
    if (alone := int((pairing.old_unit < 0).sum())) > (1 - MIN_COVERAGE) * baseline.size:
        yield f"{alone:,} of the baseline's {baseline.size:,} requests have no counterpart in the candidate"
    before, after = (
        [kind for kind in ("claims_judged", "claims_in_ledger") if t.tallies[kind]] for t in (baseline, candidate)
    )
    if before and after and before != after:
        yield "faithfulness is not comparable: the ledger checked one side's claims, and the judge the other's"
