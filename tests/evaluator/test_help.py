from ragtrace_evaluator.cli import main
from support import cli


def test_help_lists_every_command_under_a_task_with_its_whole_description():
    text = cli("--help", terminal_width=60).stdout
    assert "Commands:" not in text
    assert text.index("Run a candidate:") < text.index("  replay ") < text.index("Build a golden set:")
    for name, command in main.commands.items():
        assert f"{name} {command.help.split('.')[0]}." in " ".join(text.split())
