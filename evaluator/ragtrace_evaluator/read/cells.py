"""Values as people type them and spreadsheets save them. Each parser raises ValueError with the fix."""

import ast
import json
import re
import warnings
from typing import Any

from ragtrace_evaluator.read.limits import MAX_DEPTH, TOO_DEEP, beyond_limits


class Cell(str):
    """Text from a table, which may stand for a number or a list. In JSON, text is only ever text."""

    decimal_comma = False


class CommaCell(Cell):
    """From a file with semicolons between its columns, where a comma is the decimal mark."""

    decimal_comma = True


_TRUE = {"true", "yes", "y", "t", "1", "1.0", "x", "wahr", "vrai", "có", "đúng", "是"}
_FALSE = {"false", "no", "n", "f", "0", "0.0", "falsch", "faux", "không", "sai", "否"}
_NOTHING = {"n/a", "na", "nan", "none", "null", "-", "#n/a"}
_LITERAL = r"""'(?:[^'\\\n]|\\.)*+'|"(?:[^"\\\n]|\\.)*+\""""
_NUMPY_CALL = re.compile(rf"({_LITERAL})|\b(?:np\.\w+|array)(?=\()|,\s*dtype=(?:\w+|'[^']*')")
_NUMPY_GAP = re.compile(rf"""({_LITERAL}|[\]}}\d.])(\s+(?=['"\[{{\d.-]))?""")
_LIST_START = re.compile(r"""\[\s*(?:["']|\{\s*["']|np\.)|array\(\[""")
_TABLE_ROW = re.compile(r"\|\s*:?-{2,}:?\s*\||-{3}:? *\| *:?-{3}|^ *\|.*\| *$", re.MULTILINE)
_FILE = re.compile(r"://|\S\.[a-z][a-z0-9]{1,4}(?:$|[#:?]|[,;]? \(?p)|^\S+[/\\]\S+[/\\]\S+$", re.IGNORECASE)


def text(value: Any) -> Any:
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    return str(value) if isinstance(value, Cell) or type(value) in (int, float) else value


def identifier(value: Any) -> Any:
    """7, 7.0 and "7" are one id. "007" stays. A blank is no id."""
    if isinstance(value, str) and not value.strip():
        return None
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


def answerable(value: Any) -> bool | None:
    word = re.sub(r"[\s_-]", "", str(value).lower())
    if not word or word in _NOTHING:
        return None
    return word == "answerable" if word in ("answerable", "unanswerable", "notanswerable") else flag(value)


def unanswerable(value: Any) -> bool | None:
    found = answerable(value)
    return not found if "answerable" in str(value).lower() else found


def scalar(value: Any) -> str | None:
    """A name or a number, where anything else is of no use and no fault."""
    return str(text(value)).strip() or None if isinstance(value, str) or type(value) in (int, float) else None


def names_file(name: str) -> bool:
    return bool(_FILE.search(name))


def _python(value: str) -> Any:
    """Also as NumPy prints an array, with no commas: Python would join such neighbours into one text."""
    plain = _NUMPY_CALL.sub(lambda found: found[1] or "", value)
    return ast.literal_eval(_NUMPY_GAP.sub(lambda found: found[1] + ", " * bool(found[2]), plain))


def structured(value: Any) -> Any:
    """A cell that holds JSON or a Python literal, parsed. Anything else as it is."""
    if not isinstance(value, Cell) or value.removeprefix("array")[:1] + value[-1] not in ("[]", "{}", "()"):
        return text(value) if isinstance(value, Cell) else value
    with warnings.catch_warnings(action="ignore"):
        for parse in (json.loads, _python):
            try:
                found = parse(value)
            except RecursionError:
                raise ValueError(TOO_DEEP) from None
            except (ValueError, SyntaxError, TypeError, MemoryError):
                continue
            if value.count("[") + value.count("{") > MAX_DEPTH and (fault := beyond_limits(found)):
                raise ValueError(fault)
            if isinstance(found, dict):
                return found
            if isinstance(found, list | tuple) and ... in found:
                if len(found) == 1:
                    break
                raise ValueError("the list was printed with ... in place of some items; save it whole, with .tolist()")
            if isinstance(found, list | tuple | set):
                return sorted(found, key=str) if isinstance(found, set) else list(found)
    return str(value)


def nested(value: Any) -> Any:
    """As `structured`, for a column that is only looked into."""
    try:
        return structured(Cell(value) if isinstance(value, str) and value else value)
    except ValueError:
        return None


def _listed(value: Any) -> Any:
    """A list that was printed, into a cell or into JSON text, parsed. One object is a list of one."""
    printed = isinstance(value, str) and (value == "[]" or bool(_LIST_START.match(value)))
    found = structured(Cell(value.strip()) if printed else value)
    if printed and isinstance(found, str) and (isinstance(value, Cell) or "]" not in value[:-1]):
        raise ValueError("the list is broken or cut short (Excel cuts cells at 32,767 characters); save it as JSON")
    return found


def _filled(items: Any) -> Any:
    if not isinstance(items, list | tuple):
        return items
    return [item for item in items if item is not None and (not isinstance(item, str) or item.strip())]


def ranked(value: Any) -> Any:
    """A list of ids: as JSON, as Python prints it, or split by `|`, `;`, line ends or commas. Blanks keep a place."""
    found = _listed(value)
    if isinstance(found, str):
        if found.strip().lower() in {*_NOTHING, ""}:
            return []
        inner = found[1:-1] if found[0] + found[-1] == "[]" else found
        separator = next((mark for mark in "|;\n," if mark in inner), ",")
        kind = Cell if isinstance(value, Cell) else str
        found = [kind(part.strip()) for part in inner.split(separator) if part.strip()]
    elif type(found) in (int, float):
        found = [found]
    if not isinstance(found, list | tuple):
        return found
    return ["" if (name := identifier(item)) is None else name for item in found]


def identifiers(value: Any) -> Any:
    """As `ranked`, for labels and tags, among which a blank is nothing."""
    return _filled(ranked(value))


def phrases(value: Any) -> Any:
    """In JSON, where a list could have been written, one text is one phrase."""
    return identifiers([value] if type(value) is str and not _LIST_START.match(value) else value)


def documents(value: Any) -> Any:
    """Names or objects. A comma may belong to a name, as in `guide.pdf, p. 4` and `Fares, 2024.pdf`."""
    found = _listed(value)
    if not isinstance(found, str):
        return identifiers([found] if isinstance(found, dict) else found)
    if re.search(r"[|;\n]", found) or "," not in found:
        return identifiers(value)
    parts = [part.strip() for part in re.split(r"(?i),(?!\s*(?:pages?|pp?\.?|pg\.?) ?\d)", found.strip("[]"))]
    files = [names_file(part) for part in parts if part]
    is_list = all(files) or (not any(files) and (isinstance(value, Cell) or " " not in found))
    return _filled(parts) if is_list else [found]


def texts(value: Any) -> Any:
    """A list of passages. Prose holds commas and bars, so a bar splits it only where each follows a sentence."""
    found = _listed(value)
    if isinstance(found, str):
        if found.lower() in _NOTHING:
            return []
        if "|" in found and all(part.endswith(tuple(".!?。！？")) for part in _barred(found)[:-1]):
            return _barred(found)
    return _filled([text(found)] if isinstance(found, str | int | float | dict) else found)


def barred_texts(value: Any) -> Any:
    """As `texts`, in the columns where DeepEval joins passages with bars."""
    found = texts(value)
    return _barred(value) if isinstance(value, str) and found == [value] else found


def _barred(joined: str) -> list[str]:
    """The bars of a Markdown table are its own."""
    parts = [joined] if _TABLE_ROW.search(joined) else joined.split("|")
    return [part.strip() for part in parts if part.strip()]


def answers(value: Any) -> Any:
    found = structured(value)
    return found if isinstance(found, list) and found and all(isinstance(item, str) for item in found) else text(value)
