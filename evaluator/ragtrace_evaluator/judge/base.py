"""What every judge is given, and what it gives back."""

from collections.abc import Sequence

from msgspec import Struct

from ragtrace_evaluator.measure.case import CheckedClaim
from ragtrace_exporters.contract import Turn


class Statement(Struct):
    """One claim of an answer, and the chunks that it cites."""

    text: str
    cited: tuple[str, ...] = ()


class JudgeInput(Struct):
    """One admissible answer that is neither empty nor a refusal."""

    question: str | None
    answer: str
    context: dict[str, str] | None = None
    """All that the generator saw, by chunk id and in order. None when it is not available whole."""
    expected_answers: tuple[str, ...] = ()
    citations: tuple[str, ...] = ()
    """Those of the whole answer."""
    statements: list[Statement] | None = None
    """The app's own claims, if it recorded any. A judge then gives one verdict for each, in order."""
    history: tuple[Turn, ...] = ()
    """The turns before the question, when it is a follow-up."""
    standalone_question: str | None = None
    """A follow-up as the app condensed it, for a judge that cannot read a conversation."""


class Judgement(Struct):
    claims: list[CheckedClaim] | None = None
    """None when there was no context to judge by. Empty when the answer states nothing that could be checked."""
    scores: dict[str, float] = {}
    """By metric name, each from 0 to 1: `hallucination_risk`, `answer_correctness` and so on."""
    error: str | None = None
    """Why the judge failed. A failure is counted, and never becomes a score."""
    raw: str | None = None
    not_evaluable: str | None = None
    """Why this answer cannot be held against its context, though nothing failed."""
    caveat: str | None = None
    """Why to trust this judgement less. It is shown with the case, and counted in the run's warnings."""


class Traits(Struct, frozen=True):
    """What a judge tells the scorer about itself. The defaults are safe for any judge."""

    gives: frozenset[str] | None = None
    """The scores that it can give. Reports leave the other judged metrics out. None means any."""
    needs_evidence: bool = False
    """It has nothing to say of an answer with neither context text nor a reference, and is not shown one."""
    is_lightweight: bool = False
    """It costs no money and little memory, so each worker process may have a copy."""


class Judge:
    """Subclass this, set `name`, and write `judge`, or `judge_batch` to take many answers at once."""

    name = "custom"
    """Identifies the judge and its version. Results of judges with different names are not comparable."""
    _traits = Traits()

    def judge(self, item: JudgeInput) -> Judgement:
        raise NotImplementedError(f"{type(self).__name__} must define judge or judge_batch")

    def judge_batch(self, items: Sequence[JudgeInput]) -> list[Judgement]:
        judgements = []
        for item in items:
            try:
                judgements.append(self.judge(item))
            except Exception as error:
                judgements.append(Judgement(error=f"{type(error).__name__}: {error}"))
        return judgements
