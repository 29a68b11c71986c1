"""`configure(instrument=...)` with instrumentors that the test installs. Real ones are in tests/integrations."""

import subprocess
import sys
import textwrap
from pathlib import Path

import pytest
from opentelemetry.sdk.trace import TracerProvider
from opentelemetry.sdk.trace.sampling import ALWAYS_OFF

import ragtrace
from support import ids, read_lines

LIBRARY = """
class Ferry:
    tracer = None

    def instrument(self, tracer_provider):
        Ferry.tracer = tracer_provider.get_tracer("ferry")

    def uninstrument(self):
        Ferry.tracer = None

class Sunk:
    def instrument(self, tracer_provider):
        raise AttributeError("no such hook")

def search(k):
    found = {f"retrieval.documents.{n}.document.id": f"c{n}" for n in range(k)}
    with Ferry.tracer.start_as_current_span("search", attributes=found | {"openinference.span.kind": "RETRIEVER"}):
        pass
"""


@pytest.fixture
def ferry(tmp_path, monkeypatch):
    Path("ferry.py").write_text(LIBRARY)
    (info := Path("ferry-1.dist-info")).mkdir()
    (info / "METADATA").write_text("Name: ferry\nVersion: 1\n")
    (info / "entry_points.txt").write_text("[openinference_instrumentor]\nferry = ferry:Ferry\nsunk = ferry:Sunk\n")
    monkeypatch.syspath_prepend(tmp_path)
    yield __import__("ferry")
    del sys.modules["ferry"]


def log_of(program):
    program = "import ragtrace\n" + textwrap.dedent(program)
    return subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=True).stderr


@pytest.mark.parametrize("host", [None, TracerProvider(sampler=ALWAYS_OFF)])
def test_a_long_ranking_is_whole_and_joins_the_request(ferry, traced, host):
    lines = traced(instrument=["ferry"], tracer_provider=host)
    with ragtrace.request():
        ferry.search(300)
    [line] = lines()
    assert ids(line["retrieved_chunks"]) == [f"c{n}" for n in range(300)]
    assert host is None or host.get_tracer("ferry")._span_limits.max_span_attributes == 128


def test_instrumentors_follow_the_latest_settings(ferry, monkeypatch):
    ragtrace.configure(traces="a.jsonl", instrument="ferry")
    ferry.search(1)
    monkeypatch.setenv("RAGTRACE_INSTRUMENT", "ferry")
    ragtrace.configure(traces="b.jsonl")
    ferry.search(2)
    found = [[ids(line["retrieved_chunks"]) for line in read_lines(Path(name))] for name in ("a.jsonl", "b.jsonl")]
    assert found == [[["c0"]], [["c0", "c1"]]]
    ragtrace.configure(traces="b.jsonl", instrument=[])
    assert ferry.Ferry.tracer is None
    ragtrace.configure(traces=None)
    assert ferry.Ferry.tracer is None


def test_an_unknown_name_is_refused_and_changes_nothing(ferry, traced):
    lines = traced(instrument=["ferry"])
    with pytest.raises(ValueError, match=r"'langchian' is not the name of an instrumentor.* ferry, .*langchain"):
        ragtrace.configure(instrument=["langchian"])
    with pytest.raises(TypeError, match='"auto" or a list'):
        ragtrace.configure(instrument=True)
    ferry.search(1)
    assert len(lines()) == 1


def test_auto_gets_past_a_broken_instrumentor_and_says_once_what_to_install(ferry):
    (info := Path("smolagents-1.dist-info")).mkdir()
    (info / "METADATA").write_text("Name: smolagents\nVersion: 1\n")
    log = log_of("""
        import ferry
        for _ in range(2):
            ragtrace.configure(traces="t.jsonl", instrument="auto")
        ferry.search(1)
    """)
    assert log.count("sunk instrumentor was not turned on: AttributeError: no such hook") == 1
    assert log.count("openinference-instrumentation-smolagents") == 1
    assert "crewai" not in log
    assert len(read_lines(Path("t.jsonl"))) == 1


@pytest.mark.parametrize(("usage", "times"), [(None, 1), ({"prompt_tokens": 5, "completion_tokens": 2}, 0)])
def test_a_generate_stage_without_usage_says_once_how_to_get_it(usage, times):
    log = log_of(f"""
        ragtrace.configure(traces="t.jsonl")
        for _ in range(3):
            with ragtrace.request(), ragtrace.generate():
                ragtrace.record(answer="At six.", usage={usage})
    """)
    assert log.count("ragtrace.record(usage=") == times
