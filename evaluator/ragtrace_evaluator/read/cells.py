"""Values as people type them and spreadsheets save them. Each parser raises ValueError with the fix."""

import ast
import json
import re
import warnings
from typing import Any


class Cell(str):
    """Text from a table, which may stand for a number or a list. In JSON, text is only ever text."""

    decimal_comma = False


class CommaCell(Cell):
    """From a file with semicolons between its columns, where a comma is the decimal mark."""

    decimal_comma = True


_TRUE = {"true", "yes", "y", "t", "1", "1.0", "x", "wahr", "vrai", "có", "đúng", "是"}
_FALSE = {"false", "no", "n", "f", "0", "0.0", "falsch", "faux", "không", "sai", "否"}
_NOTHING = {"n/a", "na", "nan", "none", "null", "-", "#n/a"}


def text(value: Any) -> Any:
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    return str(value) if isinstance(value, Cell) or type(value) in (int, float) else value


def identifier(value: Any) -> Any:
    """7, 7.0 and "7" are one id. "007" stays."""
    rounded = isinstance(value, float) and abs(value) >= 1e15
    if rounded or (isinstance(value, Cell) and re.fullmatch(r"\d[.,]\d+[Ee]\+\d+", value)):
        raise ValueError(f"a spreadsheet rounded the id {value}; format the column as text and enter it again")
    return re.sub(r"^(\d+)[.,]0+$", r"\1", value) if isinstance(value, Cell) else text(value)


def number(value: Any) -> Any:
    if not isinstance(value, Cell):
        return value
    if value.lower() in _NOTHING:
        return None
    plain = re.sub(r"[\s$'’]", "", value)
    scale, plain = (0.01, plain[:-1]) if plain.endswith("%") else (1, plain)
    grouped = r"-?[1-9]\d{0,2}%s\d{3}"
    if re.fullmatch(grouped % ",", plain) and not value.decimal_comma:
        raise ValueError(f"{str(value)!r} may be a decimal or thousands; write it as 1234 or 1.234")
    if plain.count(",") > 1 or -1 < plain.find(",") < plain.find("."):
        plain = plain.replace(",", "")
    elif "," in plain or plain.count(".") > 1:
        plain = plain.replace(".", "").replace(",", ".")
    try:
        return float(plain) * scale
    except ValueError:
        raise ValueError(f"{str(value)!r} is not a number") from None


def flag(value: Any) -> bool:
    word = str(value).strip().lower()
    if word not in _TRUE | _FALSE:
        raise ValueError(f"{str(value)!r} is neither true nor false")
    return word in _TRUE


def structured(value: Any) -> Any:
    """A cell that holds JSON or a Python literal, parsed. Anything else as it is."""
    if not isinstance(value, Cell) or value[0] + value[-1] not in ("[]", "{}", "()"):
        return text(value) if isinstance(value, Cell) else value
    with warnings.catch_warnings(action="ignore"):
        for parse in (json.loads, ast.literal_eval):
            try:
                found = parse(value)
            except (ValueError, SyntaxError, TypeError, RecursionError, MemoryError):
                continue
            if isinstance(found, dict | list | tuple | set):
                return (
                    found
                    if isinstance(found, dict)
                    else sorted(found, key=str)
                    if isinstance(found, set)
                    else list(found)
                )
    return str(value)


def identifiers(value: Any) -> Any:
    """A list of ids or tags: as JSON, as Python prints it, or split by `|`, `;`, line ends or commas."""
    found = structured(value)
    if isinstance(value, Cell) and isinstance(found, str):
        if found.lower() in _NOTHING:
            return []
        if re.fullmatch(r"\[(?:\s*'[^']*')+\s*\]", found):  # as NumPy prints an array
            return re.findall(r"'([^']*)'", found)
        if found.startswith(('["', "['")):
            raise ValueError("the list is broken or cut short; write it as JSON, or split it by |")
        inner = found[1:-1] if found[0] + found[-1] == "[]" else found
        separator = next((mark for mark in "|;\n," if mark in inner), ",")
        found = [Cell(part.strip()) for part in inner.split(separator) if part.strip()]
    elif type(found) in (int, float):
        found = [found]
    return [identifier(item) for item in found] if isinstance(found, list | tuple) else found


def texts(value: Any) -> Any:
    """A list of passages. Prose holds commas and bars, so only a list's own syntax splits it."""
    found = structured(value)
    if isinstance(found, str) and isinstance(value, Cell) and found.startswith(('["', "['")):
        raise ValueError("the list is broken or cut short (Excel cuts cells at 32,767 characters); save it as JSON")
    return [text(found)] if isinstance(found, str | int | float) else found


def barred_texts(value: Any) -> Any:
    """As `texts`, in the columns where DeepEval joins passages with bars."""
    found = texts(value)
    return [part.strip() for part in value.split("|")] if isinstance(value, Cell) and found == [value] else found


def answers(value: Any) -> Any:
    found = structured(value)
    return found if isinstance(found, list) and found and all(isinstance(item, str) for item in found) else text(value)
