"""Requests with several model calls: decorated, under an instrumentor, and both at once."""

import html
import json
from types import SimpleNamespace

import pytest
from opentelemetry.sdk.trace import TracerProvider

import ragtrace
from support import cli, ids, write_lines

ASKED, ANSWER = "When does the first ferry go?", "The first ferry goes at six."
FERRY = {"id": "ferry", "text": 'Timetable:\n\tThe "Ægir" & Co\'s ferry 🚢 leaves at 06:00, see C:\\new.'}
BUS = {"id": "bus", "text": "Buses run every ten minutes."}
TRAM = {"id": "tram", "text": "Trams do not run on Sundays."}


class Spans:
    """Writes spans as OpenInference's instrumentors do."""

    def __init__(self, traced, **options):
        provider = TracerProvider()
        self.tracer, self.lines = provider.get_tracer("app"), traced(tracer_provider=provider, **options)

    def span(self, kind, name, attributes):
        return self.tracer.start_as_current_span(name, attributes={"openinference.span.kind": kind, **attributes})

    def chain(self, given=None, result=None, name="chain"):
        attributes = {}
        for side, value in (("input", given), ("output", result)):
            if isinstance(value, str):
                attributes[f"{side}.value"] = value
            elif value is not None:
                attributes |= {f"{side}.value": json.dumps(value), f"{side}.mime_type": "application/json"}
        return self.span("CHAIN", name, attributes)

    def retriever(self, query, *documents, name="Retriever"):
        attributes = {"input.value": query}
        for n, document in enumerate(documents):
            attributes[f"retrieval.documents.{n}.document.id"] = document["id"]
            attributes[f"retrieval.documents.{n}.document.content"] = document["text"]
        return self.span("RETRIEVER", name, attributes)

    def search(self, query, *documents):
        with self.retriever(query, *documents):
            pass

    def model(self, prompt, reply, *tool_results, calls=None, model="gpt-4o-mini"):
        attributes = {"llm.model_name": model, "llm.token_count.prompt": 100, "llm.token_count.completion": 10}
        for n, (role, text) in enumerate([("user", prompt), *(("tool", text) for text in tool_results)]):
            attributes |= {
                f"llm.input_messages.{n}.message.role": role,
                f"llm.input_messages.{n}.message.content": text,
            }
        attributes["llm.output_messages.0.message.content"] = reply
        if calls:
            attributes["llm.output_messages.0.message.tool_calls.0.tool_call.function.arguments"] = json.dumps(calls)
        with self.span("LLM", "model", attributes):
            return reply

    @property
    def line(self):
        [line] = self.lines()
        return line


@pytest.fixture
def app(traced):
    return Spans(traced)


def prompt_with(*documents):
    return "\n".join(document["text"] for document in documents) + f"\nQuestion: {ASKED}"


def warns(line, word):
    return any(word in warning for warning in line.get("warnings", ()))


@pytest.mark.parametrize(
    "grade",
    [
        "yes",
        "0.9",
        '{"binary_score": "yes"}',
        '```json\n{"ok": true}\n```',
        "Score: 4/5",
        "Yes, every claim is backed.",
    ],
)
@pytest.mark.parametrize("result", [None, {"draft": ANSWER}, "<app.State object at 0x7f00>", "Done(text='The fi..."])
def test_graders_neither_answer_nor_add_to_the_context(app, grade, result):
    with app.chain(ASKED, result):
        app.search(ASKED, BUS, FERRY)
        app.model(f"Relevant? {prompt_with(BUS)}", "no")
        app.model(f"Relevant? {prompt_with(FERRY)}", "yes")
        app.model(prompt_with(FERRY), ANSWER, model="gpt-4o")
        app.model(f"Is this grounded? {prompt_with(BUS, FERRY)} {ANSWER}", grade)
    line = app.line
    assert (line["answer"], ids(line["context_chunks"]), line["versions"]) == (
        ANSWER,
        ["ferry"],
        {"generator": "gpt-4o"},
    )
    assert "warnings" not in line


def test_a_graders_reply_at_the_end_of_the_messages_is_no_answer(app):
    with app.chain({"messages": [ASKED]}, {"messages": [["ai", ANSWER], ["ai", "yes"]]}):
        app.search("ferry", FERRY)
        app.model(prompt_with(FERRY), ANSWER)
        app.model(f"Grade this: {ANSWER}", "yes")
    assert (app.line["question"], app.line["answer"]) == (ASKED, ANSWER)


@pytest.mark.parametrize("result", [None, "Yes."])
def test_yes_may_be_the_answer(app, result):
    with app.chain("Is there a ferry?", result):
        app.model("Rewrite: Is there a ferry?", "ferry timetable")
        app.search("ferry timetable", FERRY)
        app.model(f"Use the relevant passages. {prompt_with(FERRY)} ferry timetable", "Yes.")
    assert (app.line["answer"], app.line["query_rewrite"]) == ("Yes.", "ferry timetable")


def test_a_draft_that_was_graded_and_written_again_is_not_the_answer(app):
    with app.chain(ASKED):
        app.search(ASKED, BUS, FERRY)
        app.model(prompt_with(BUS), "It goes every ten minutes.")
        app.model("Is this grounded? It goes every ten minutes.", "no")
        app.model(prompt_with(FERRY), ANSWER)
        app.model(f"Is this grounded? {ANSWER}", "yes")
    assert (app.line["answer"], ids(app.line["context_chunks"])) == (ANSWER, ["ferry"])


@pytest.mark.parametrize("last", ["Would you like to know about buses too?", "The reply keeps to its sources."])
def test_of_two_calls_that_may_have_answered_neither_is_taken(app, last):
    with app.chain(ASKED):
        app.search(ASKED, FERRY)
        app.model(prompt_with(FERRY), ANSWER)
        app.model(f"Look at this: {ANSWER}", last)
    line = app.line
    assert "answer" not in line
    assert "context_chunks" not in line
    assert warns(line, "answer is left out")

    # The evaluator may not convict a stage on what the line leaves out.
    golden = {"id": "g", "question": ASKED, "expected_chunk_ids": ["ferry"], "must_cite": ["ferry"]}
    write_lines("golden.jsonl", [golden | {"expected_answer": ANSWER, "required_points": {"time": ["six"]}}])
    write_lines("gate.yaml", [{"faithfulness": 0.5}])
    result = cli("score", "traces", "--golden=golden.jsonl", "--gate=gate.yaml")
    assert result.exit_code == 1
    assert "faithfulness could not be measured" in result.output
    assert "First failed stage" not in result.output


def test_a_refusal_of_the_apps_own_has_no_graders_chunks_as_context(app):
    with app.chain(ASKED, {"generation": "I do not know."}):
        app.search(ASKED, BUS)
        app.model(f"Relevant? {prompt_with(BUS)}", "no")
    assert (app.line["answer"], app.line.get("context_chunks")) == ("I do not know.", None)


def test_a_lone_no_about_a_document_is_not_taken_in_silence(app):
    with app.chain(ASKED, {"documents": []}):
        app.search(ASKED, BUS, TRAM)
        app.model(f"Is this document relevant? {prompt_with(BUS)}", "no")
        app.model(f"Is this document relevant? {prompt_with(TRAM)}", "no")
    assert "answer" not in app.line
    assert warns(app.line, "answer is left out")


@pytest.mark.parametrize(
    "escape",
    [
        repr,
        ascii,
        json.dumps,
        html.escape,
        lambda text: json.dumps(json.dumps(text)),
        lambda text: " ".join(text.split()),
    ],
)
def test_escaped_text_is_found(app, escape):
    with app.chain(ASKED, ANSWER):
        app.search(ASKED, BUS, FERRY, TRAM)
        app.model(f"{escape(FERRY['text'])} {escape(BUS['text'])}", ANSWER)
    assert ids(app.line["context_chunks"]) == ["ferry", "bus"]


def test_tool_results_are_context_and_the_search_is_not_the_question(traced):
    app = Spans(traced, capture="context")
    with app.chain():
        app.model(ASKED, "Let me look.", calls={"query": "ferry"})
        with app.span("TOOL", "timetable", {}):
            app.search("ferry", FERRY, BUS)
        app.model(ASKED, ANSWER, json.dumps([FERRY]), "The harbour is open today.")
    line = app.line
    assert (line["question"], line["answer"]) == (ASKED, ANSWER)
    assert [chunk["text"] for chunk in line["context_chunks"]] == [FERRY["text"], "The harbour is open today."]
    assert [(step["stage"], step.get("query")) for step in line["steps"]] == [
        ("generate", None),
        ("tool", None),
        ("retrieve", "ferry"),
        ("generate", None),
    ]


def test_tool_results_in_genai_messages(app):
    def chat(sent, reply):
        attributes = {"gen_ai.input.messages": json.dumps(sent), "gen_ai.output.messages": json.dumps([reply])}
        app.tracer.start_span("chat", attributes={"gen_ai.operation.name": "chat", **attributes}).end()

    asked = {"role": "user", "parts": [{"type": "text", "content": ASKED}]}
    call = {"role": "assistant", "parts": [{"type": "tool_call", "name": "find", "arguments": {"q": "ferry"}}]}
    result = {"role": "tool", "parts": [{"type": "tool_call_response", "response": [FERRY]}]}
    with app.tracer.start_as_current_span("POST /ask"):
        chat([asked], call)
        app.search("ferry", BUS, FERRY)
        chat([asked, call, result], {"role": "assistant", "parts": [{"type": "text", "content": ANSWER}]})
    assert (app.line["question"], app.line["answer"], ids(app.line["context_chunks"])) == (ASKED, ANSWER, ["ferry"])


def test_a_question_that_only_prompts_hold_is_left_out(app):
    with app.chain():
        app.model(f"Turn this into keywords. {ASKED}", "1. first ferry\n2. timetable")
        app.search("first ferry", FERRY)
        app.search("timetable", BUS)
        app.model(f"{FERRY['text']}\n{ASKED}", ANSWER)
    assert (app.line.get("question"), app.line["query_rewrite"]) == (None, ["first ferry", "timetable"])
    assert warns(app.line, "question is left out")


@pytest.mark.parametrize("decorated", [False, True])
def test_a_retriever_inside_a_reranker_is_two_stages(app, decorated):
    def search(query):
        with app.retriever(query, TRAM, FERRY, name="Best"), app.retriever(query, BUS, FERRY, TRAM, name="Ensemble"):
            app.search(query, BUS, FERRY)
            app.search(query, TRAM)
        return [TRAM, FERRY]

    with ragtrace.request(question=ASKED):
        (ragtrace.retrieve(search) if decorated else search)(ASKED)
    line = app.line
    assert (ids(line["retrieved_chunks"]), ids(line["reranked_chunks"])) == (
        ["bus", "ferry", "tram"],
        ["tram", "ferry"],
    )
    assert [step["stage"] for step in line["steps"]].count("retrieve") == 2


@pytest.mark.parametrize("options", [{}, {"capture": "ids"}, {"mask": lambda text: text.replace("ferry", "*")}])
def test_a_decorated_tool_under_an_instrumented_agent(traced, options):
    app = Spans(traced, **options)
    with ragtrace.request(question=ASKED):
        app.model(ASKED, "", calls={"query": "first ferry"})
        found = ragtrace.retrieve(lambda query: [BUS, FERRY])("first ferry")
        app.model(ASKED, ANSWER, repr(found[1:]))
    assert ids(app.line["context_chunks"]) == ["ferry"]
    assert "Timetable" not in json.dumps(app.line)
    assert ("first ferry" in json.dumps(app.line)) == (not options)


@ragtrace.generate
def call_model(reply, *given):
    ragtrace.record(usage={"prompt_tokens": 100, "completion_tokens": 10}, model="gpt-4o-mini")
    return reply


@pytest.mark.parametrize("provider", [None, TracerProvider()])
@pytest.mark.parametrize("capture", ["answer", "ids"])
@pytest.mark.parametrize("returned", [True, False])
def test_decorated_rewriter_graders_and_generator(traced, provider, capture, returned):
    lines = traced(capture=capture, tracer_provider=provider)

    @ragtrace.request
    def ask(question):
        query = call_model("ferry times", question)
        first = ragtrace.retrieve(lambda query: [BUS, FERRY])(query)
        second = ragtrace.retrieve(lambda query: [TRAM])("trams")
        kept = [chunk for chunk in first if call_model("yes" if chunk is FERRY else "no", chunk["text"]) == "yes"]
        answer = call_model(ANSWER, kept, second)
        call_model("yes", first, answer)
        return answer if returned else None

    ask(ASKED)
    [line] = lines()
    assert ids(line["context_chunks"]) == ["ferry", "tram"]
    texts = (line.get("answer"), line.get("query_rewrite"), line["steps"][1].get("query"))
    assert texts == ((ANSWER, "ferry times", "ferry times") if capture == "answer" else (None, None, None))
    assert warns(line, "was taken to have answered") != returned
    assert sum(step.get("tokens", {}).get("prompt", 0) for step in line["steps"]) == line["tokens"]["prompt"] == 500


def test_a_built_context_that_a_grader_then_thinned(lines):
    with ragtrace.request():
        built = ragtrace.build_context(lambda: [BUS, FERRY])()
        call_model("no", built[0]["text"])
        block = {"type": "tool_result", "content": [{"type": "text", "text": json.dumps(built[1])}]}
        call_model(ANSWER, [{"role": "user", "content": [block]}])
    assert (lines()[0]["answer"], ids(lines()[0]["context_chunks"])) == (ANSWER, ["ferry"])


def test_a_decorator_around_an_instrumented_call_is_one_step(app):
    with ragtrace.request():
        ragtrace.generate(name="answer")(app.model)(ASKED, ANSWER)
    [step] = app.line["steps"]
    assert (step["name"], step["model"], step["tokens"]) == ("answer", "gpt-4o-mini", {"prompt": 100, "completion": 10})
    assert 0 <= step["start"] <= step["start"] + step["duration"] <= app.line["latency_ms"]["end_to_end"]


def test_a_decorator_around_a_whole_agent(app):
    @ragtrace.generate
    def agent():
        app.search(ASKED, BUS, FERRY)
        app.model(f"Relevant? {prompt_with(BUS)}", "no")
        return app.model(prompt_with(FERRY), ANSWER)

    with ragtrace.request():
        agent()
    assert (app.line["answer"], ids(app.line["context_chunks"])) == (ANSWER, ["ferry"])
    assert [step["stage"] for step in app.line["steps"]] == ["retrieve", "generate", "generate"]


def test_a_chunk_cut_short_is_context_and_one_that_only_overlaps_is_not(traced):
    app = Spans(traced, capture="context")
    words = [f"word{n}" for n in range(120)]
    first, overlapping, cut = (
        {"id": name, "text": " ".join(words[start:end])}
        for name, start, end in (("first", 0, 40), ("overlapping", 20, 60), ("cut", 70, 120))
    )
    with app.chain(ASKED, ANSWER):
        app.search(ASKED, first, overlapping, cut)
        app.model(f"{first['text']}\n\nwork: {cut['text'][:100]}...", ANSWER)
    found = {chunk["chunk_id"]: chunk["text"] for chunk in app.line["context_chunks"]}
    assert found == {"first": first["text"], "cut": cut["text"][:100]}


def test_a_run_whose_context_is_left_out_convicts_no_stage():
    golden = [{"id": n, "expected_chunk_ids": ["ferry"], "required_points": {"time": ["six"]}} for n in range(20)]
    runs = {"old": {"context_chunks": ["ferry"], "answer": ANSWER}, "new": {"answer": "At nine."}}
    rows = [
        {"query_id": n, "config_id": name, "retrieved_chunks": ["bus", "ferry"], **run}
        for name, run in runs.items()
        for n in range(20)
    ]
    golden = write_lines("golden.jsonl", [case | {"question": f"{case['id']}?"} for case in golden])
    output = cli("score", write_lines("run.jsonl", rows), "--golden", golden, "--baseline=old").output
    assert "the traces do not show which stage changed" in output
    assert "still arrived" not in output


def test_the_final_state_shows_which_reply_was_kept(app):
    with app.chain(ASKED, {"entwurf": ANSWER, "belegt": "ja"}):
        app.search(ASKED, BUS, FERRY)
        app.model(prompt_with(BUS), "Hier geht es um Busse.")
        app.model(prompt_with(FERRY), ANSWER)
        app.model(f"Stimmt das? {ANSWER}", "Ja, das stimmt so.")
    assert (app.line["answer"], ids(app.line["context_chunks"])) == (ANSWER, ["ferry"])


@pytest.mark.parametrize("answer", ["6", "Yes."])
def test_an_answer_as_short_as_its_grade(app, answer):
    with app.chain(ASKED):
        app.search(ASKED, FERRY)
        app.model(prompt_with(FERRY), answer)
        app.model(f"Is this grounded? {answer}", "yes")
    assert (app.line["answer"], ids(app.line["context_chunks"])) == (answer, ["ferry"])


@pytest.mark.parametrize("form", [json.dumps, repr, lambda found: json.dumps({"results": found})])
def test_documents_from_a_bare_tool_keep_their_ids(app, form):
    with app.chain(ASKED, ANSWER):
        app.model(ASKED, ANSWER, form([FERRY, BUS]), form([{**TRAM, "id": "bus"}, {**TRAM, "fare": 3}]))
    ferry, bus, renumbered, tram = ids(app.line["context_chunks"])
    assert (ferry, bus, renumbered[:7], tram) == ("ferry", "bus", "sha256:", "tram")
    assert "retrieved_chunks" not in app.line
    assert "@ragtrace.retrieve" in app.line["warnings"][0]


def test_a_tools_document_keeps_the_other_fields_that_the_model_read(traced):
    app = Spans(traced, capture="context")
    with app.chain(ASKED, ANSWER):
        app.model(ASKED, ANSWER, json.dumps([BUS, {**TRAM, "fare": "3 euros"}]))
    bus, tram = (chunk["text"] for chunk in app.line["context_chunks"])
    assert (bus, json.loads(tram)["fare"]) == (BUS["text"], "3 euros")


@pytest.mark.parametrize("holder", [dict, SimpleNamespace])
@pytest.mark.parametrize(
    ("fields", "context"),
    [
        ({"documents": [TRAM, BUS]}, ["tram", "bus"]),
        ({"context": prompt_with(BUS)}, ["bus"]),
        ({"documents": [BUS], "context": prompt_with(BUS), "corpus": [BUS, FERRY, TRAM]}, ["bus"]),
        ({"found": [BUS, TRAM], "kept": [TRAM]}, []),
    ],
)
def test_chunks_in_a_graphs_state(traced, holder, fields, context):
    lines = traced()
    with ragtrace.request(question=ASKED):
        ragtrace.retrieve(lambda: [BUS, TRAM])()
        ragtrace.generate(lambda state: ANSWER)(holder(question=ASKED, **fields))
    [line] = lines()
    assert ids(line.get("context_chunks", [])) == context
    assert ("several lists" in str(line.get("warnings"))) == (not context)


@pytest.mark.parametrize("state", [{"documents": [BUS, TRAM]}, {"found": [BUS, TRAM], "kept": [BUS]}])
def test_a_prompt_knows_the_context_better_than_a_state(app, state):
    with ragtrace.request(question=ASKED):
        ragtrace.retrieve(lambda: [BUS, TRAM])()
        ragtrace.generate(lambda state: app.model(prompt_with(BUS), ANSWER))(state)
    assert (ids(app.line["context_chunks"]), app.line.get("warnings")) == (["bus"], None)


@pytest.mark.parametrize(
    ("transcript", "turns"),
    [
        ("system: Be brief.\nuser: Any boats?\nassistant: Yes,\nferries.", ["Any boats?", "Yes,\nferries."]),
        ("user: What does this log say?\nuser: root\nassistant: A login.", None),
    ],
)
def test_a_history_that_fills_a_template_as_one_text(app, transcript, turns):
    variables = {"llm.prompt_template.variables": json.dumps({"chat_history": transcript})}
    with app.chain(ASKED, ANSWER), app.span("LLM", "predict", variables):
        app.model(ASKED, ANSWER)
    assert [turn["content"] for turn in app.line.get("history", [])] == (turns or [])
    assert ("history was left out" in str(app.line.get("warnings"))) == (turns is None)
