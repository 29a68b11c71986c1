import hashlib
import json

import pytest

import ragtrace

TEXT = "PRIVATE passage text."


def run():
    with pytest.raises(ValueError, match="PRIVATE"), ragtrace.request(question="PRIVATE question"):
        ragtrace.rewrite(lambda: "PRIVATE rewrite")()
        ragtrace.retrieve(lambda question: [{"id": "a", "text": TEXT}, "A PRIVATE bare text."])("PRIVATE question")
        ragtrace.retrieve(lambda: [("A PRIVATE text and its source.", "a.md"), "\u8bf7\uff0cPRIVATE"])()
        ragtrace.build_context(lambda: ["a"])()
        ragtrace.record(answer="PRIVATE answer", claims=[{"text": "PRIVATE claim", "support_phrases": ["PRIVATE"]}])
        ragtrace.record(attributes={"note": ["PRIVATE note"], "PRIVATE key": 1, "tier": "date_30d"})
        ragtrace.record(user_context={"tenant_id": "acme", "name": "PRIVATE name"})
        raise ValueError("PRIVATE error")


def test_ids_keeps_no_user_text(traced):
    lines = traced(capture="ids")
    run()
    [line] = lines()
    assert "PRIVATE" not in json.dumps(line)
    assert (line["error"], line["attributes"], line["user_context"]) == (
        "ValueError",
        {"tier": "date_30d"},
        {"tenant_id": "acme"},
    )


@pytest.mark.parametrize(("capture", "text"), [("answer", None), ("context", TEXT)])
def test_chunks_are_ids_and_hashes_and_only_the_context_has_text(traced, capture, text):
    lines = traced(capture=capture)
    run()
    [line] = lines()
    assert (line["question"], line["answer"]) == ("PRIVATE question", "PRIVATE answer")
    assert line["context_chunks"][0].get("text") == text
    assert line["context_chunks"][0]["text_hash"] == "sha256:" + hashlib.sha256(TEXT.encode()).hexdigest()
    assert "PRIVATE" not in json.dumps(line["retrieved_chunks"])


def test_the_mask_covers_every_text_once(traced):
    lines = traced(capture="context", mask=lambda text: text.replace("PRIVATE", "x").replace("answer", "answer!"))
    run()
    [line] = lines()
    assert "PRIVATE" not in json.dumps(line)
    assert (line["answer"], line["error"], line["altered"]["question"]) == (
        "x answer!",
        "ValueError: x error",
        "masked",
    )


@pytest.mark.parametrize("mask", [lambda text: 1 / 0, lambda text: None])
def test_text_is_dropped_when_the_mask_fails(traced, mask):
    lines = traced(capture="context", mask=mask)
    run()
    [line] = lines()
    assert "PRIVATE" not in json.dumps(line)
    assert (line["status"], line["retrieved_chunks"][0]["chunk_id"]) == ("error", "a")


@pytest.mark.parametrize(
    ("text", "masked"),
    [
        ("Write to an.nguyen+hr@mail.example.com.", "Write to [EMAIL]."),
        ("请联系li@example.cn获取", "请联系[EMAIL]获取"),
        ("Call +44 20 7946 0958, (415) 555-0132 or 415-555-0132.", "Call [PHONE], [PHONE] or [PHONE]."),
        ("Gọi 0912 345 678 hoặc 电话13812345678", "Gọi [PHONE] hoặc 电话[PHONE]"),
        ("Card 4111 1111 1111 1111, or 378282246310005.", "Card [CARD], or [CARD]."),
        (f"Use sk-proj-{'aB3' * 10} or AKIA{'A1' * 8}", "Use [SECRET] or [SECRET]"),
        (f"Authorization: Bearer {'a1' * 10}; api_key={'b2' * 10}", "Authorization: Bearer [SECRET]; api_key=[SECRET]"),
    ],
)
def test_mask_pii(text, masked):
    assert ragtrace.mask_pii(text) == masked


@pytest.mark.parametrize(
    "text",
    [
        "From 2026-05-10 12:30 to 01.02.2027 10 a.m., version 1.2.3, ERR-429.",
        "It costs 1,200,000 or 1 200 000 000 dong; pi is 3.14159265358979.",
        "Order 4111111111111112 shipped in 1999 2000 2001.",
        "Ask the sk-learn-documentation-team about the token: authentication.",
    ],
)
def test_mask_pii_leaves_ordinary_text(text):
    assert ragtrace.mask_pii(text) == text
