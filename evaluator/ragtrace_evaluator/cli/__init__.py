"""The `ragtrace` command. Each subcommand parses, calls the library and prints, and imports it only when run."""

import click

from ragtrace_evaluator.cli import draft, golden, judges, replay, score, spans, traffic, ui
from ragtrace_evaluator.cli.base import Group


@click.group(cls=Group, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110})
@click.version_option(package_name="ragtrace-sdk", prog_name="ragtrace")
def main() -> None:
    """May this change to your RAG app ship, and if not, which stage broke?

    \b
    Start with:  ragtrace demo
    Exit codes:  0 scored, and passed any gate; 1 gate failed; 2 could not evaluate
    """


main.add_section("Score a change", score.demo, score.score, score.show, ui.ui, score.metrics)
main.add_section("Run a candidate", replay.replay, replay.shadow)
main.add_section("Build a golden set", draft.draft, golden.check, traffic.promote)
main.add_section("Watch and tune", traffic.monitor, traffic.sweep, judges.calibrate)
main.add_section("Move data in and out", spans.collect, spans.convert, judges.export, golden.schema)
