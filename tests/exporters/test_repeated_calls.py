"""One call that two instrumentors report is billed once, and two calls are billed twice."""

import pytest
from opentelemetry import trace
from opentelemetry.sdk.trace import TracerProvider

import ragtrace
from ragtrace_exporters import TraceExporter

CHAIN, CLIENT = "openinference.instrumentation.langchain", "openinference.instrumentation.openai"


def usage(prompt="When is the ferry?", answer="At six.", tokens=(700, 30), model="gpt-4o-mini"):
    counts = dict(zip(("llm.token_count.prompt", "llm.token_count.completion"), tokens, strict=True)) if tokens else {}
    return counts | {
        "openinference.span.kind": "LLM",
        "llm.model_name": model,
        "llm.input_messages.0.message.content": prompt,
        "llm.output_messages.0.message.content": answer,
    }


def line_of(*spans):
    """Each span is a scope, a name, a start, an end and attributes. All are children of one root."""
    written, provider = [], TracerProvider()
    provider.add_span_processor(TraceExporter(written.append))
    root = provider.get_tracer("app").start_span("ask", start_time=1)
    for scope, name, start, end, attributes in spans:
        context = trace.set_span_in_context(root)
        provider.get_tracer(scope).start_span(name, context, attributes=attributes, start_time=start).end(end)
    root.end(100)
    [line] = written
    return line


@pytest.mark.parametrize(
    ("second", "calls"),
    [
        ((CLIENT, "b", 11, 19, usage()), 1),
        ((CLIENT, "a", 11, 19, usage(model="gpt-4o-mini-2024-07-18")), 1),
        ((CLIENT, "b", 11, 21, usage()), 1),
        ((CLIENT, "b", 11, 19, usage(tokens=None)), 1),
        ((CLIENT, "b", 21, 29, usage()), 2),
        ((CHAIN, "b", 11, 19, usage()), 2),
        ((CLIENT, "b", 11, 19, usage(prompt="When is the train?")), 2),
        ((CLIENT, "b", 11, 19, usage(answer="At ten.")), 2),
        ((CLIENT, "b", 11, 19, usage(model="o3")), 2),
    ],
)
def test_what_counts_as_the_same_call(second, calls):
    line = line_of((CHAIN, "a", 10, 20, usage()), second)
    assert (line.tokens.prompt, line.tokens.completion) == (700 * calls, 30 * calls)
    assert line.cost_usd is not None


@pytest.mark.parametrize("ends", [(20, 22, 19, 21), (22, 20, 19, 21), (22, 20, 21, 19)])
def test_two_equal_parallel_calls_under_two_instrumentors_are_two(ends):
    scopes = (CHAIN, CHAIN, CLIENT, CLIENT)
    spans = [(scope, scope, 10 + n, end, usage()) for n, (scope, end) in enumerate(zip(scopes, ends, strict=True))]
    assert line_of(*spans).tokens.prompt == 1400


@pytest.mark.parametrize("recorded", [None, {"prompt_tokens": 700, "completion_tokens": 30}])
def test_a_decorated_stage_beside_an_instrumentors_span_is_one_call(traced, recorded):
    provider = TracerProvider()
    lines = traced(tracer_provider=provider)
    with ragtrace.request():
        beside = trace.set_span_in_context(trace.get_current_span())
        with ragtrace.generate():
            provider.get_tracer(CHAIN).start_span("ChatOpenAI", beside, attributes=usage()).end()
            provider.get_tracer(CLIENT).start_span("ChatCompletion", attributes=usage()).end()
            ragtrace.record(answer="At six.", usage=recorded)
    [line] = lines()
    assert line["tokens"]["prompt"] == 1400  # the two reports do not overlap, so these are two calls

    with ragtrace.request():
        beside = trace.set_span_in_context(trace.get_current_span())
        with ragtrace.generate():
            outer = provider.get_tracer(CHAIN).start_span("ChatOpenAI", beside, attributes=usage())
            provider.get_tracer(CLIENT).start_span("ChatCompletion", attributes=usage()).end()
            outer.end()
            ragtrace.record(answer="At six.", usage=recorded)
    assert lines()[1]["tokens"]["prompt"] == 700
    assert lines()[1]["cost_usd"] == pytest.approx(700 * 0.15e-6 + 30 * 0.6e-6)


def test_a_call_that_starts_during_anothers_inner_span_is_not_its_repeat():
    spans = [(CHAIN, 10, 30), (CLIENT, 11, 29), (CHAIN, 12, 28), (CLIENT, 13, 27)]
    assert line_of(*[(scope, scope, start, end, usage()) for scope, start, end in spans]).tokens.prompt == 1400


def genai(prompt, total=None):
    counts = {"input_tokens": prompt, "output_tokens": 30, "cache_read.input_tokens": 200, "total_tokens": total}
    return {"gen_ai.operation.name": "chat"} | {f"gen_ai.usage.{key}": n for key, n in counts.items() if n}


NOVA = usage(tokens=(500, 30), model="amazon.nova-pro-v1:0") | {"llm.token_count.prompt_details.cache_read": 200}


@pytest.mark.parametrize(
    ("scope", "name", "attributes"),
    [
        ("opentelemetry.instrumentation.anthropic", "anthropic.chat", genai(700, 730)),
        ("opentelemetry.instrumentation.bedrock", "bedrock.converse", genai(500, 530)),
        ("opentelemetry.instrumentation.llamaindex", "Anthropic.task", genai(500, 530)),
        ("app", "chat", genai(500, 730)),
        ("pydantic-ai", "chat", genai(700)),
        ("openinference.instrumentation.bedrock", "bedrock.invoke_model", NOVA),
        ("openinference.instrumentation.bedrock", "bedrock.converse", NOVA | {"llm.token_count.prompt": 700}),
    ],
)
def test_500_fresh_and_200_cached_tokens_are_a_prompt_of_700(scope, name, attributes):
    tokens = line_of((scope, name, 10, 20, attributes)).tokens
    assert (tokens.prompt, tokens.cached) == (700, 200)
