PYTHON ?= python3
BIN := .venv/bin
PIP := $(BIN)/python -m pip install --quiet --disable-pip-version-check

.PHONY: demo test test-integrations test-oldest-otel lint

demo: .venv/core.stamp
	$(BIN)/ragtrace demo

test: .venv/dev.stamp
	$(BIN)/pytest -q -n 2

# LlamaIndex, Haystack, Qdrant and a browser. The browser tests need chromium or google-chrome on PATH.
test-integrations: .venv/integrations.stamp
	$(BIN)/pytest -q tests/integrations

# The SDK's tests on the oldest OpenTelemetry that pyproject.toml allows, whose limits behave differently.
test-oldest-otel: .venv/dev.stamp .venv/oldest-otel.stamp
	PYTHONPATH=$(CURDIR)/.venv/oldest-otel $(BIN)/pytest -q -n 2 tests/sdk tests/exporters

lint: .venv/dev.stamp
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/core.stamp: pyproject.toml | $(BIN)/python
	$(PIP) -e .
	touch $@

.venv/dev.stamp: pyproject.toml | $(BIN)/python
	$(PIP) -e '.[dev]'
	touch $@

.venv/integrations.stamp: .venv/dev.stamp
	$(PIP) -e '.[dev,integrations]'
	touch $@

.venv/oldest-otel.stamp: pyproject.toml | $(BIN)/python
	$(PIP) --upgrade --no-warn-conflicts --target .venv/oldest-otel opentelemetry-sdk==1.30.0 opentelemetry-exporter-otlp==1.30.0
	touch $@
