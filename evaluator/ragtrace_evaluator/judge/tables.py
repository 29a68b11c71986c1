"""Read a Markdown table as one claim to a cell. Its header claims nothing."""

import re
from collections.abc import Iterator

from ragtrace_evaluator.judge.base import Statement

_RULE = re.compile(r"(?=.*\|)(?=.*-)[-:| ]+")
_BAR = re.compile(r"(?<!\\)\|")
_BLANK = re.compile(r"\W*(?:(?:n/?a|unknown|not (?:specified|stated|mentioned|provided|listed|given))\W*)?", re.I)
_MARKS = str.maketrans(dict.fromkeys("✓✔✅", "yes") | dict.fromkeys("✗✘❌", "no") | dict.fromkeys("*`\ufe0f", ""))
_ROW_NUMBER = re.compile(r"#|no\.?|step|", re.I)


class Cell(Statement):
    row: str = ""
    """The first cell of its row. Empty for that cell itself."""
    column: str = ""
    value: str = ""


def table_end(lines: list[str], start: int) -> int:
    """Where the table whose header is at `start` ends. `start` itself, if there is none."""
    if "|" not in lines[start] or start + 1 == len(lines):
        return start
    if not _RULE.fullmatch(lines[start + 1]):
        is_boxed = all(line.startswith("|") and line.endswith("|") for line in lines[start : start + 2])
        if not is_boxed or any(map(str.isdecimal, lines[start])):
            return start
    return next((at for at in range(start + 2, len(lines)) if "|" not in lines[at]), len(lines))


def rows_in(lines: list[str]) -> list[str]:
    return [line for line in lines if not _RULE.fullmatch(line)]


def cells_of(header: str, line: str, number: int) -> Iterator[Cell]:
    """The claims of a table's row, counted from 1."""
    columns, values = _split(header), _split(line)
    if values[0].rstrip(".") == str(number) and _ROW_NUMBER.fullmatch(columns[0]):
        columns, values = columns[1:], values[1:]
    columns += [""] * (len(values) - len(columns))
    filled = [pair for pair in zip(columns[1:], values[1:], strict=False) if not _BLANK.fullmatch(pair[1])]
    if len(values) == 1 and not _BLANK.fullmatch(values[0]):
        yield Cell(values[0], column=columns[0], value=values[0])
    for column, value in filled:
        label = ", ".join(filter(None, (values[0], column)))
        yield Cell(f"{label}: {value}" if label else value, row=values[0], column=column, value=value)


def _split(line: str) -> list[str]:
    inner = line.strip().removeprefix("|").removesuffix("|").replace("<br>", " ").translate(_MARKS)
    return [" ".join(cell.split()) for cell in _BAR.split(inner)]
