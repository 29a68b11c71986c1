"""Groups of flags that several commands share."""

import functools
import json
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import click

from ragtrace_evaluator.cli.base import OUTPUT, PATH, config_option, progress
from ragtrace_evaluator.errors import InputError

if TYPE_CHECKING:
    from ragtrace_evaluator.read.lines import Reading

Command = Callable[..., None]
POSITIVE = click.FloatRange(min=0, min_open=True)


def together(*options: Callable[[Any], Any]) -> Callable[[Command], Command]:
    return lambda command: functools.reduce(lambda decorated, option: option(decorated), reversed(options), command)


def pairs(_: click.Context, parameter: click.Parameter, given: tuple[str, ...]) -> dict[str, str]:
    for text in given:
        if "=" not in text:
            raise InputError(f"{parameter.opts[0]} {text}: write it as {parameter.metavar}")
    return dict(text.split("=", 1) for text in given)


def _column_names(context: click.Context, parameter: click.Parameter, given: tuple[str, ...]) -> dict[str, str]:
    names = pairs(context, parameter, given)
    if not names or context.get_parameter_source("columns") is click.core.ParameterSource.COMMANDLINE:
        return names
    from ragtrace_evaluator.read.columns import SharedName

    return {field: SharedName(name) for field, name in names.items()}


def json_pairs(context: click.Context, parameter: click.Parameter, given: tuple[str, ...]) -> dict[str, Any]:
    """Each value is JSON, or else text."""
    found: dict[str, Any] = pairs(context, parameter, given)
    for name, text in found.items():
        try:
            found[name] = json.loads(text)
        except ValueError:
            continue
    return found


def _phrases(_: click.Context, __: click.Parameter, given: tuple[str, ...]) -> dict[str, list[str]]:
    found: dict[str, list[str]] = {}
    for text in given:
        behavior, equals, phrase = text.partition("=")
        named = equals and behavior.isidentifier()
        found.setdefault(behavior if named else "abstain", []).append(phrase if named else text)
    return found


def _load_plugins(_: click.Context, __: click.Parameter, names: tuple[str, ...]) -> None:
    from ragtrace_evaluator.read.user_code import load_module

    for name in names:
        load_module(name)


def _price(_: click.Context, __: click.Parameter, text: str | None) -> tuple[float, float] | None:
    try:
        first, second = map(float, (text or "0,0").split(","))
    except ValueError:
        first = second = -1
    if not (first >= 0 and second >= 0):
        raise InputError(f"--judge-price {text}: write it as 0.15,0.60")
    return (first, second) if text else None


plugin_option = click.option(
    "--plugin",
    "plugins",
    multiple=True,
    type=click.UNPROCESSED,
    metavar="MODULE",
    callback=_load_plugins,
    expose_value=False,
    help="A module or .py file that declares metrics of your own.",
)
golden_option = click.option("--golden", type=PATH, metavar="FILE", help="Labelled cases.")
_files_option = functools.partial(
    click.option, multiple=True, type=PATH, metavar="FILE", callback=lambda _, __, given: given or None
)
corpus_option = _files_option("--corpus", help="The chunks, with their text and access rules. Repeatable.")
baseline_corpus_option = _files_option(
    "--baseline-corpus", help="The corpus that the baseline ran on, as before re-indexing. Repeatable."
)
gate_option = click.option(
    "--gate", type=click.UNPROCESSED, metavar="FILE", help="Thresholds: a YAML file or a preset."
)
calibration_option = click.option(
    "--calibration", multiple=True, type=PATH, metavar="FILE", help="From `ragtrace calibrate`."
)
relevance_option = click.option(
    "--relevance",
    type=click.UNPROCESSED,
    metavar="MODEL",
    help="A local cross-encoder that tells whether the context can answer the question.",
)
reading_options = together(
    click.option(
        "--column",
        "columns",
        multiple=True,
        metavar="FIELD=NAME",
        callback=_column_names,
        help="Your name for a column, as in question=Frage or question=input.text.",
    ),
    click.option("--encoding", metavar="NAME", help="The code page of files that are not Unicode."),
    click.option("--skip-bad-lines", is_flag=True, help="Carry on past broken rows, and count them."),
    config_option,
)
case_options = together(
    corpus_option,
    click.option("--min-grade", type=float, default=1, show_default=True, help="The lowest grade that is relevant."),
    click.option(
        "--refusal-phrase",
        "refusal_phrases",
        multiple=True,
        metavar="TEXT",
        callback=_phrases,
        help="Your app's words for abstaining. Or permission_denied=TEXT, escalate=TEXT.",
    ),
    click.option(
        "--required-versions", multiple=True, metavar="A,B", help="Keys that every trace's versions must have."
    ),
    click.option(
        "--answer-schema", type=click.UNPROCESSED, metavar="FILE", help="A JSON Schema that answers must fit."
    ),
    relevance_option,
    plugin_option,
    reading_options,
)
provider_options = together(
    click.option("--judge-base-url", metavar="URL", help="An OpenAI-compatible server, or a Bedrock endpoint."),
    click.option("--judge-region", metavar="NAME", help="Bedrock's region."),
    click.option("--judge-api-key-env", metavar="NAME", help="The variable with the key.  [default: OPENAI_API_KEY]"),
    click.option(
        "--judge-param",
        "judge_params",
        multiple=True,
        metavar="KEY=VALUE",
        callback=json_pairs,
        help="Passed on to the provider.",
    ),
    click.option("--judge-concurrency", type=click.IntRange(min=1), metavar="N", help="Calls at once.  [default: 8]"),
    click.option("--judge-timeout", type=POSITIVE, metavar="SECONDS", help="For a whole call.  [default: 120]"),
    click.option("--judge-cache", type=OUTPUT, metavar="FILE", help="[default: .ragtrace/judge-cache.sqlite]"),
    click.option("--judge-price", metavar="IN,OUT", callback=_price, help="US dollars per million tokens."),
    click.option(
        "--judge-budget",
        "judge_budget_usd",
        type=click.FloatRange(min=0),
        metavar="USD",
        help="Never spend more on the judge.",
    ),
)
_JUDGE_OPTIONS = together(
    click.option(
        "--judge",
        default="local",
        show_default=True,
        metavar="SPEC",
        help="none, local, nli:MODEL, lettucedetect:MODEL, openai:MODEL, bedrock:MODEL or module:name.",
    ),
    provider_options,
)


def take_provider_settings(options: dict[str, Any]) -> dict[str, Any]:
    given = {name[6:]: options.pop(name) for name in list(options) if name.startswith("judge_")}
    return {name: value for name, value in given.items() if value is not None}


def judge_options(command: Command) -> Command:
    """Gives the command `judge`, ready made, and a progress `bar`, which a language model advances by itself."""

    @functools.wraps(command)
    def wrapped(judge: str, **options: Any) -> None:
        from ragtrace_evaluator.judge.choose import is_hosted, make_judge

        settings = take_provider_settings(options)
        is_llm = is_hosted(judge)
        if options.get("dry_run"):
            if not is_llm:
                raise InputError(
                    "--dry-run estimates the bill of --judge openai:MODEL or bedrock:MODEL; others are free"
                )
            settings["dry_run"] = True
        with progress("Judging answers" if is_llm else "Scoring traces") as bar:
            made = judge if judge in ("local", "none") else make_judge(judge, progress=bar.advance, **settings)
            bar.counts_traces = not is_llm
            command(judge=made, bar=bar, **options)

    return _JUDGE_OPTIONS(wrapped)


def take_reading(options: dict[str, Any]) -> "Reading":
    from ragtrace_evaluator.read.lines import Reading

    return Reading(options.pop("encoding"), options.pop("columns"), options.pop("skip_bad_lines"))
