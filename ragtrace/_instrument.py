"""`configure(instrument=...)`: find frameworks' instrumentors, and turn them on and off."""

import sys
from collections.abc import Callable, Iterable
from importlib import metadata
from typing import Any

from ragtrace._current_provider import CurrentProvider, own_contexts
from ragtrace_exporters.losses import say_once

AUTO = "auto"
_PYDANTIC_AI = "pydantic_ai"
# An instrumentor's name among OpenInference's entry points, and the distribution that it traces.
_FRAMEWORKS = {
    "anthropic": "anthropic",
    "crewai": "crewai",
    "dspy": "dspy",
    "google_genai": "google-genai",
    "groq": "groq",
    "haystack": "haystack-ai",
    "langchain": "langchain-core",
    "litellm": "litellm",
    "llama_index": "llama-index-core",
    "mistralai": "mistralai",
    "openai": "openai",
    "openai_agents": "openai-agents",
    _PYDANTIC_AI: "pydantic-ai-slim",
    "smolagents": "smolagents",
}
_ALIASES = {"langgraph": "langchain", "llamaindex": "llama_index"}
# By default this one replaces the trace processors that the app has.
_OPTIONS = {"openai_agents": {"exclusive_processor": False}}

_undo: dict[str, Callable[[], object]] = {}


def read_names(value: str | Iterable[str]) -> tuple[str, ...]:
    """The argument or variable as checked names, among which `auto` may be."""
    if not isinstance(value, Iterable):
        raise TypeError(f'instrument must be "auto" or a list of names such as ["langchain"], not {value!r}')
    names, known = [], {AUTO, *_FRAMEWORKS, *_entry_points()}
    for given in value.split(",") if isinstance(value, str) else value:
        name = _plain(str(given))
        if name in known:
            names.append(name)
        elif name not in ("", "none"):
            raise ValueError(
                f"instrument: {given!r} is not the name of an instrumentor. Use {', '.join(sorted(known))}, "
                "or install the openinference-instrumentation-* package that has this name"
            )
    return tuple(names)


def switch_to(names: tuple[str, ...]) -> None:
    """Have just these instrumentors on. One that stays on follows the new settings by itself."""
    installed = _entry_points() if names else {}
    wanted = set(names) - {AUTO}
    if AUTO in names:
        wanted |= {name for name, framework in _FRAMEWORKS.items() if _is_installed(framework)}
        wanted |= installed.keys() - _FRAMEWORKS.keys()
    for name in [name for name in reversed(_undo) if name not in wanted]:
        own_contexts.pop(name, None)
        try:
            _undo.pop(name)()
        except Exception as error:
            say_once(f"the {name} instrumentor could not be turned off: {type(error).__name__}: {error}")
    missing = sorted(wanted - installed.keys() - {_PYDANTIC_AI})
    for name in sorted(wanted.difference(missing, _undo)):
        try:
            _undo[name] = _start_pydantic_ai() if name == _PYDANTIC_AI else _start(name, installed[name])
        except Exception as error:
            say_once(f"the {name} instrumentor was not turned on: {type(error).__name__}: {error}")
    if missing:
        packages = " ".join(f"openinference-instrumentation-{name.replace('_', '-')}" for name in missing)
        say_once(
            f"no instrumentor is installed for {', '.join(missing)}. Run `pip install {packages}`, "
            "or list only what your app uses in configure(instrument=[...])"
        )


def _start(name: str, entry: metadata.EntryPoint) -> Callable[[], object]:
    instrumentor = entry.load()()
    if getattr(instrumentor, "is_instrumented_by_opentelemetry", False):
        raise _already_on()
    instrumentor.instrument(tracer_provider=CurrentProvider(name), **_OPTIONS.get(name, {}))
    # A version conflict is only logged.
    if not getattr(instrumentor, "is_instrumented_by_opentelemetry", True):
        raise RuntimeError(f"it needs {', '.join(instrumentor.instrumentation_dependencies())}")
    if name in ("langchain", "llama_index") and (find := getattr(sys.modules[entry.module], "get_current_span", None)):
        own_contexts[name] = find
    return lambda: instrumentor.uninstrument()


def _start_pydantic_ai() -> Callable[[], object]:
    """pydantic-ai makes its own GenAI spans, once it is given a provider."""
    library: Any = __import__(_PYDANTIC_AI)
    if getattr(library.Agent, "_instrument_default", False):
        raise _already_on()
    library.Agent.instrument_all(library.InstrumentationSettings(tracer_provider=CurrentProvider(_PYDANTIC_AI)))
    return lambda: library.Agent.instrument_all(False)


def _already_on() -> Exception:
    return RuntimeError(
        "the app has done so itself. Its spans reach ragtrace only if configure(tracer_provider=...) has its provider"
    )


def _entry_points() -> dict[str, metadata.EntryPoint]:
    return {_plain(entry.name): entry for entry in metadata.entry_points(group="openinference_instrumentor")}


def _plain(name: str) -> str:
    name = name.strip().lower().replace("-", "_")
    return _ALIASES.get(name, name)


def _is_installed(distribution: str) -> bool:
    return any(True for _ in metadata.distributions(name=distribution))
