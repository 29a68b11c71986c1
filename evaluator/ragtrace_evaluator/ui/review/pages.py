"""The review page, and the passages that it offers for a quote."""

from typing import Any
from urllib.parse import urlencode

from msgspec.structs import replace
from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import Route

from ragtrace_evaluator.read.golden import accepted_answers, is_rejected, is_unreviewed
from ragtrace_evaluator.report.request_view import RequestView, view_of
from ragtrace_evaluator.ui.review import actions, passages
from ragtrace_evaluator.ui.review.agreement import agreement_on
from ragtrace_evaluator.ui.review.queues import QUEUES, next_request
from ragtrace_evaluator.ui.review.subject import QUESTIONS, find_subject, for_the_judge
from ragtrace_evaluator.ui.workbench import workbench_of


def review(request: Request) -> Response:
    bench, asked = workbench_of(request), request.query_params
    desk, key, case_id = bench.desk, asked.get("request"), asked.get("case")
    queue, metric = asked.get("queue", "" if key or case_id else "worst"), asked.get("metric", "faithfulness")
    if (queue and queue not in QUEUES) or metric not in QUESTIONS:
        raise HTTPException(404, f"The queues are {', '.join(QUEUES)}, and the metrics {', '.join(QUESTIONS)}.")
    skip = int(given) if (given := asked.get("skip", "")).isdecimal() and len(given) < 9 else 0
    is_indexing = desk.index.is_busy
    cases, labels = desk.golden.cases(), desk.labels.labels()
    if key or case_id:
        queue = "" if queue == "random" and (key, metric) not in desk.drawn else queue
    elif queue == "drafts":
        case_id = next((entry.case.id for entry in cases.drafts[skip:]), None)
    elif (key := next_request(desk.index, cases, labels, queue, metric, skip)) and queue == "random":
        desk.drawn.add((key, metric))

    def link(**changes: object) -> str:
        values = {"queue": queue, "metric": metric, "skip": skip} | changes
        return "/review?" + urlencode({name: value for name, value in values.items() if value})

    own = [label for (_, about), label in labels.items() if about == metric]
    shown: dict[str, Any] = {"subject": None}
    if key or case_id:
        subject = find_subject(desk.index, cases, key, case_id)
        label, case = labels.get((subject.key or "", metric)), subject.entry.case if subject.entry else None
        is_blind = queue == "random" and (label is None or label.is_picked)
        corpus = desk.corpus()
        view = view_of(*subject.scored, corpus) if subject.scored else None
        shown = {
            "subject": subject,
            "view": view,
            "parts": view and _apart(view),
            "label": label,
            "is_blind": is_blind,
            "lack": subject.scored and for_the_judge(desk.index, subject.scored.trace, subject.entry, metric)[1],
            "case": case,
            "expected": accepted_answers(case),
            "state": case and ("draft" if is_unreviewed(case) else "rejected" if is_rejected(case) else None),
            "has_corpus": corpus is not None,
        }
    return bench.page(
        "review.html",
        queues=QUEUES,
        queue=queue,
        questions=QUESTIONS,
        metric=metric,
        skip=skip,
        is_indexing=is_indexing,
        link=link,
        asked={"request": key, "case": case_id},
        counts={"random": sum(not label.is_picked for label in own), "drafts": len(cases.drafts), "all": len(own)},
        agreement=agreement_on(desk, own, metric),
        **shown,
    )


def _apart(view: RequestView) -> list[RequestView]:
    """The context, then the other chunks: one that the generator never saw must not be taken for support."""
    if "context" not in view.case.sizes:
        return [view]
    return [replace(view, chunks=[c for c in view.chunks if bool(c.path.context) == seen]) for seen in (True, False)]


def quotable(request: Request) -> Response:
    bench, asked = workbench_of(request), request.query_params
    index, query = bench.index, asked.get("q", "").strip()
    subject = find_subject(index, bench.desk.golden.cases(), asked.get("request"), asked.get("case"))
    corpus = bench.desk.corpus()
    if corpus is not None and asked.get("document"):
        title, found = "The whole document", passages.of_document(corpus, asked["document"])
    elif corpus is not None and query:
        title, found = "Found in the corpus", passages.found_by(corpus, query)
    elif (found := passages.of_request(subject, corpus)) or corpus is None or subject.entry is None:
        title = "This request's chunks"
    else:
        title, found = "Chunks with the question's words", passages.found_by(corpus, subject.entry.case.question or "")
    return bench.page("review_passages.html", title=title, passages=found, has_corpus=corpus is not None)


ROUTES = [
    Route("/review", review),
    Route("/review/passages", quotable),
    Route("/review/save", actions.save, methods=["POST"]),
]
