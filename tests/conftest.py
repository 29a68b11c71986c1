import os

import pytest
from hypothesis import HealthCheck, settings
from opentelemetry.sdk.trace import TracerProvider

import ragtrace
from support import read_lines

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")
pytest_plugins = ["pytester"]
# Frameworks read these when they are imported, which for a test module is before any fixture runs.
os.environ.update(
    HAYSTACK_TELEMETRY_ENABLED="false",
    ANONYMIZED_TELEMETRY="false",
    HF_HUB_DISABLE_TELEMETRY="1",
    LITELLM_LOCAL_MODEL_COST_MAP="True",
)


@pytest.fixture(autouse=True)
def isolated(tmp_path, monkeypatch):
    """Each test has a folder of its own, no tracing settings, and no way to a real cloud account."""
    monkeypatch.chdir(tmp_path)
    for name in list(os.environ):
        if name.startswith(("OTEL_", "RAGTRACE_", "AWS_", "OPENAI_", "LANGSMITH_", "LANGCHAIN_")):
            monkeypatch.delenv(name)
    for name, value in {
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_ACCESS_KEY_ID": "dummy",
        "AWS_SECRET_ACCESS_KEY": "dummy",
        "AWS_DEFAULT_REGION": "us-east-1",
        "NO_PROXY": "127.0.0.1,localhost",
    }.items():
        monkeypatch.setenv(name, value)
    yield
    ragtrace.configure(traces=None)


@pytest.fixture
def traced(tmp_path):
    """Call it with the options of `configure`. It returns a function that reads the lines written so far."""

    def start(**options):
        ragtrace.configure(traces=tmp_path / "traces", **options)
        return lambda: read_lines(tmp_path / "traces")

    return start


@pytest.fixture(params=["private provider", "host provider"])
def lines(traced, request):
    return traced(tracer_provider=TracerProvider() if request.param == "host provider" else None)
