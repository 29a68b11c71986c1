"""Sessions, users and earlier turns: from arguments, `record` and other instrumentors' spans."""

import json
import uuid
from dataclasses import dataclass

import pytest
from opentelemetry.sdk.trace import TracerProvider

import ragtrace

Q = "And for contractors?"
EARLIER = [{"role": "user", "content": "How much leave?"}, {"role": "assistant", "content": "24 days."}]
MESSAGES = [{"role": "system", "content": "Handbook text."}, *EARLIER, {"role": "user", "content": Q}]
PAIRS = [("How much leave?", "24 days.")]


@dataclass
class Body:
    conversation_id: str
    messages: list


@pytest.mark.parametrize(
    ("handler", "arguments"),
    [
        (lambda session_id, message, history: "", ("s1", Q, PAIRS)),
        (lambda thread_id, messages, prompt: "", ("s1", MESSAGES, "Be brief.")),
        (lambda chat_id, frage, chat_history: "", ("s1", Q, MESSAGES)),
        (lambda api_key, body: "", ("secret", Body("s1", MESSAGES))),
        (lambda event, context: "", ({"body": json.dumps({"sessionId": "s1", "message": Q, "history": EARLIER})}, 0)),
        (lambda input, config: "", ({"messages": MESSAGES}, {"configurable": {"thread_id": "s1"}})),
    ],
)
def test_a_handlers_arguments(traced, handler, arguments):
    lines = traced()
    ragtrace.request(handler)(*arguments)
    [line] = lines()
    assert (line["question"], line["session_id"], line["history"], line.get("warnings")) == (Q, "s1", EARLIER, None)


@pytest.mark.parametrize(
    ("handler", "arguments"),
    [(lambda ticket_id: "", ("T-1",)), (lambda x: "", (str(uuid.uuid4()),)), (lambda a, b: "", ("acme", "leave"))],
)
def test_an_id_is_never_the_question(traced, handler, arguments):
    lines = traced()
    ragtrace.request(handler)(*arguments)
    ragtrace.request(lambda ticket_id: ragtrace.record(question=Q))("T-1")
    unsure, told = lines()
    assert "question" not in unsure
    assert "record(question=" in unsure["warnings"][0]
    assert (told["question"], told.get("warnings")) == (Q, None)


def test_a_long_or_unreadable_history_is_marked(traced):
    lines = traced()
    for history in ([(f"q{n}", f"a{n}") for n in range(80)], [("q", "a" * 60_000), *PAIRS], iter(EARLIER)):
        with ragtrace.request(question=Q, user_id=7, history=history):
            pass
    many, large, unreadable = found = lines()
    assert [turn["content"] for turn in many["history"]] == [f"{c}{n}" for n in range(30, 80) for c in "qa"]
    assert (large["history"], large["user_id"], unreadable.get("history")) == (EARLIER, "7", None)
    assert all(line["altered"] == {"history": "cut"} and line["warnings"] for line in found)


@pytest.mark.parametrize("privacy", [{"mask": ragtrace.mask_pii}, {"capture": "ids"}])
def test_hidden_ids_still_tell_users_apart(traced, privacy):
    lines = traced(**privacy)
    for user in ("ann@example.com", "bob@example.com", "ann@example.com"):
        with ragtrace.request(question=Q, session_id="s1", user_id=user, history=[(f"I am {user}", "Hello.")]):
            pass
    ann, bob, again = found = lines()
    assert "example.com" not in json.dumps(found)
    assert ann["user_id"] == again["user_id"] != bob["user_id"]
    assert (ann["session_id"], "history" in ann) == ("s1", "mask" in privacy)


def model_call(messages):
    return {"gen_ai.operation.name": "chat", "gen_ai.input.messages": json.dumps(messages)}


def chain(given):
    return {"openinference.span.kind": "CHAIN", "input.value": json.dumps(given), "input.mime_type": "application/json"}


def line_of(traced, outer, inner, **settings):
    provider = TracerProvider()
    lines = traced(tracer_provider=provider, **settings)
    tracer = provider.get_tracer("app")
    with tracer.start_as_current_span("outer", attributes=outer), tracer.start_as_current_span("llm", attributes=inner):
        pass
    [line] = lines()
    return line


@pytest.mark.parametrize(
    "outer",
    [
        {"session.id": "s1", "user.id": "u1"},
        {"gen_ai.conversation.id": "s1", "enduser.id": "u1"},
        {**chain({"input": Q, "chat_history": PAIRS}), "metadata": '{"thread_id": "s1", "user_id": "u1"}'},
        {
            "traceloop.span.kind": "workflow",
            "traceloop.entity.input": json.dumps({"inputs": {"messages": MESSAGES}}),
            "traceloop.association.properties.session_id": "s1",
            "traceloop.association.properties.user_id": "u1",
        },
    ],
)
def test_other_dialects(traced, outer):
    line = line_of(traced, outer, model_call(MESSAGES))
    assert (line["question"], line["session_id"], line["user_id"], line["history"]) == (Q, "s1", "u1", EARLIER)


def test_a_prompts_examples_are_no_history(traced):
    line = line_of(traced, chain({"question": Q}), model_call(MESSAGES))
    assert "history" not in line
    assert any("may be examples" in warning for warning in line["warnings"])


def test_documents_in_earlier_prompts_stay_out(traced):
    wrapped = [m | {"content": f"Secret.\nQuestion: {m['content']}"} if m["role"] == "user" else m for m in MESSAGES]
    assert line_of(traced, {"session.id": "s1"}, model_call(wrapped))["history"] == EARLIER


def test_a_user_id_that_the_host_puts_on_our_span_is_masked(traced):
    from opentelemetry.trace import get_current_span

    lines = traced(mask=ragtrace.mask_pii)
    with ragtrace.request(question=Q):
        get_current_span().set_attribute("user.id", "ann@example.com")
    assert "example.com" not in json.dumps(lines())


def test_one_message_of_a_stored_thread_is_not_called_a_first_turn(traced):
    lines = traced()
    ragtrace.request(lambda thread_id, messages: "")("s1", MESSAGES[-1:])
    ragtrace.request(lambda messages: "")(MESSAGES[-1:])
    assert [line.get("history") for line in lines()] == [None, []]


def test_an_agents_own_messages_are_no_history(traced):
    loop = [MESSAGES[-1], {"role": "assistant", "content": "Action: search"}, {"role": "user", "content": f"Seen: {Q}"}]
    assert not line_of(traced, {**chain({"question": Q}), "session.id": "s1"}, model_call(loop)).get("history")
