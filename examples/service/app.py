"""A FastAPI service over an incident log: streamed answers, feedback, and a date filter that widens step by step.

uvicorn app:app --host 127.0.0.1      # from this folder
"""

import os
import re
from typing import Literal

from fastapi import FastAPI
from fastapi.responses import StreamingResponse
from pydantic import BaseModel

import ragtrace

ragtrace.configure(traces=os.environ.get("TRACES", "traces"), config_id="v1", capture="context", mask=ragtrace.mask_pii)

NOTES = [
    {"id": f"note#{number}", "age_days": age, "text": text}
    for number, (age, text) in enumerate(
        [
            (2, "The payments service timed out for 14 minutes after a certificate expired."),
            (9, "The search service returned stale results until its index was rebuilt."),
            (21, "The login page was slow because the session store ran out of memory."),
            (26, "The mobile app gained offline drafts in release 8.2."),
            (55, "The export job wrote duplicate rows after a retry storm."),
            (80, "The billing dashboard now shows invoices in local currency."),
            (200, "Passwords are reset from the profile page with a code sent by e-mail."),
            (340, "The legacy uploader was retired and replaced by resumable uploads."),
        ]
    )
]
MIN_SCORE = 0.5
FILLER = {
    "a",
    "about",
    "are",
    "did",
    "happened",
    "how",
    "in",
    "is",
    "lately",
    "recently",
    "the",
    "to",
    "was",
    "what",
    "why",
}


def words(text):
    return set(re.findall(r"\w+", text.lower())) - FILLER


def valid_days(hint):
    """A classifier's guess is used only if it is a whole number of days from 1 to 365."""
    return hint if type(hint) is int and 1 <= hint <= 365 else None


@ragtrace.stage("classify")
def classify(question):
    """Stands in for a model, which now and then suggests a window that makes no sense."""
    hints = {"recently": 14, "lately": 30, "ever": 9999}
    hint = next((days for word, days in hints.items() if word in re.findall(r"\w+", question.lower())), None)
    return "faq" if question.lower().startswith("how") else "status", valid_days(hint)


@ragtrace.retrieve
def search(question, days):
    asked = words(question)
    found = [note | {"score": len(asked & words(note["text"])) / max(len(asked), 1)} for note in NOTES]
    recent = [note for note in found if note["score"] >= MIN_SCORE and (days is None or note["age_days"] <= days)]
    return sorted(recent, key=lambda note: -note["score"])


def search_with_fallback(question, widen):
    intent, hint = classify(question)
    tiers = [("primary", hint or 7), ("date_30d", 30), ("date_90d", 90), ("no_filter", None)]
    level, notes = "empty", []
    for name, days in tiers if widen else tiers[:1]:
        if notes := search(question, days):
            level = name
            break
    ragtrace.record(attributes={"intent": intent, "fallback_level": level, "date_hint_days_used": hint})
    return notes


@ragtrace.generate(cost_usd=0)
def write_answer(notes):
    ragtrace.record(chunks=notes, citations=notes, confidence=notes[0]["score"] if notes else 0.0)
    text = notes[0]["text"] if notes else "I could not find anything about that."
    yield from re.findall(r"\S+\s*", text)


@ragtrace.request
def answer(question, widen=True):
    return write_answer(search_with_fallback(question, widen)[:1])


def candidate(question):
    """The change under test: save three searches by never widening the date filter."""
    ragtrace.record(versions={"fallback": "off"})
    return answer(question, widen=False)


class Question(BaseModel):
    question: str


class Rating(BaseModel):
    trace_id: str
    rating: Literal["up", "down"]
    reason: str | None = None
    comment: str | None = None


app = FastAPI()


@app.post("/ask")
@ragtrace.request
def ask(body: Question):
    headers = {"X-Trace-Id": ragtrace.current_trace_id() or ""}
    return StreamingResponse(answer(body.question), media_type="text/plain", headers=headers)


@app.post("/feedback")
def feedback(body: Rating):
    return {"recorded": ragtrace.feedback(**body.model_dump())}
