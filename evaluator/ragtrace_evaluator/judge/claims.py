"""Split an answer into the claims that it makes, each with the chunks that it cites."""

import json
import re
from collections.abc import Iterator

from msgspec.structs import replace

from ragtrace_evaluator.judge.asides import asserted, has_figure
from ragtrace_evaluator.judge.base import Statement
from ragtrace_evaluator.judge.tables import cells_of, rows_in, table_end
from ragtrace_evaluator.measure.citation import MARKER, marked_in

# While a text is split, each citation marker is one private-use character, so that dots in ids end no sentence.
_FIRST_HELD, _MOST_HELD = 0xF0000, 0xFFFD
_HELD = "[\U000f0000-\U000ffffd]"
_HELD_RUN = re.compile(rf" ?\(?{_HELD}(?:[ ,;]{{0,2}}{_HELD})*(?:(?<={_HELD})\)(?=[.,;]|$))?")
_ONE_HELD = re.compile(_HELD)

_CLOSERS = r"""["'”’)」』*]{0,3}"""
# One leading set of characters lets the search skip quickly to the next of them.
_END = re.compile(
    r"[.!?…。！？；।॥•](?:"
    rf"(?<=[.!?…]){_CLOSERS}(?:(?: ?,? ?{_HELD})+\.?|(?= |$)|(?<=[a-z]{{3}}\.)(?=[A-Z][a-z]+ ))"
    rf"|(?<=[。！？；।॥]){_CLOSERS}(?: ?{_HELD})*|(?<= •)(?= ))"
)
_ABBREVIATED = re.compile(
    r"(?:(?<![\w°'’])(?<![\d°] )[A-Z]|\b[A-Za-z]\.[A-Za-z]|\b(?:Mrs?|Ms|Dr|Prof|St|Mt|Jr|Sr|Gen|Gov|Sen|Rep|Lt|Col|Sgt"
    r"|Capt|Rev|vs?|approx|TP|Tp|TS|ThS))$"
)
_MAYBE_ABBREVIATED = re.compile(
    r"\b(?:no|inc|ltd|co|corp|etc|al|ca?|fig|art|sec|vol|pp?|oz|lbs?|ft|sq|tsp|tbsp|min|rs"
    r"|jan|feb|mar|apr|aug|sept?|oct|nov|dec)$",
    re.I,
)
_BULLET = re.compile(r"^(?:(?:[-*+–>]|\(?\d{1,2}[.)]|\(?[a-z]\)) |[•·▪●] ?|\d{1,2}、|(?i:step|bước) \d{1,2}[:.] ?)+")
_INLINE_NUMBER = re.compile(r"(?:^| )(\d{1,2})[.)] ")
_JOINTS = frozenset({"and", "but", "also", "then", "while", "however", "plus", "và", "nhưng", "còn", "और", "लेकिन"})
_HAN = re.compile("[\u3400-\u9fff]")
_HAN_PIECE = re.compile(r".{20,80}?[，, ]|.{1,80}[\d.]{0,20}")
_LONGEST, _LONGEST_UNPUNCTUATED, _SHORTEST_PIECE = 90, 30, 6

_HEADING = re.compile(r"#{1,6} |[^\w*]{0,3}\*\*[^*]{0,80}[^*.]\*\*:?$|__[^_]{1,60}__$|[-=_*|: ]+$")
_UNDERLINE = re.compile(r"={3,}|-{3,}")
_TITLE = re.compile(r"[^\W\d][^\s.,:!?]*(?: [^\s.,:!?]+){0,4}")
_SOURCE_LIST = re.compile(
    r"\W*(?:sources?|references?|citations?|nguồn|来源|來源|参考(?:资料)?|स्रोत)\W*(?:[:：]|$)", re.I
)
_FENCE_MARK = re.compile(r"^(?:```|~~~)(?:[\w+#-]*$)?|```$")
_FENCE = re.compile(r"^```\w*|```$")
_CITING_KEY = re.compile(r"(?:citations?|cited|sources?|references?|chunks?)(?:_?ids?)?", re.I)
_PROSE_KEY = re.compile(r"(?:final_?)?answers?|text|response|content|claims?|statements?|summary|result|output", re.I)
_ASIDE_KEY = re.compile(r"confidence|score|id|question|query|language|behaviou?r|refused|answerable", re.I)


def split_claims(answer: str, context_ids: list[str]) -> list[Statement]:
    """One claim to a sentence, bullet, cell or JSON field. Lead-ins, courtesies, questions and refusals are none."""
    record = parsed_json(answer)
    return _prose_claims(answer, context_ids) if record is None else list(_field_claims(record, "", (), context_ids))


def parsed_json(text: str) -> object | None:
    """The object or array that the whole text is, fenced or not."""
    text = (_FENCE.sub("", text.strip()) if "```" in text else text).strip()
    if not text.startswith(("{", "[")):
        return None
    try:
        value: object = json.loads(text)
    except (ValueError, RecursionError):
        return None
    return None if MARKER.fullmatch(text) and text[1:-1].isdecimal() else value


def sentences(text: str) -> Iterator[str]:
    """Sentences and list items, without their bullets. A run with no punctuation is cut into pieces."""
    for whole in text.splitlines():
        # The space is the only blank that is printable.
        is_tidy = whole.isprintable() and "  " not in whole
        for line in _list_items(whole.strip() if is_tidy else " ".join(whole.split())):
            start = 0
            for end in _END.finditer(line):
                if end.group() != "." or not _abbreviation(line, end.start()):
                    cut = end.start() if end.group() == "•" else end.end()
                    yield from _pieces(line[start:cut], _LONGEST)
                    start = cut
            if rest := line[start:]:
                yield from _pieces(rest, _LONGEST if "," in rest or rest.endswith(":") else _LONGEST_UNPUNCTUATED)


def _list_items(line: str) -> list[str]:
    """Numbers inside a line are bullets only when they count up from 1."""
    if "2. " not in line and "2) " not in line:
        return [_BULLET.sub("", line)]
    parts = _INLINE_NUMBER.split(line)
    numbers = [int(number) for number in parts[1::2]]
    counts_up = len(numbers) > 1 and numbers == list(range(1, len(numbers) + 1))
    return [_BULLET.sub("", item) for item in (parts[::2] if counts_up else [line])]


def _abbreviation(line: str, dot: int) -> bool:
    before = line[max(dot - 8, 0) : dot]
    if _ABBREVIATED.search(before):
        return True
    return not line[dot + 2 : dot + 3].isupper() and bool(_MAYBE_ABBREVIATED.search(before))


def _pieces(sentence: str, longest: int) -> Iterator[str]:
    sentence = sentence.strip().removeprefix("• ")
    if len(sentence) > 2 * longest and not sentence.isascii() and len(_HAN.findall(sentence)) > 2 * longest:
        yield from (piece.strip() for piece in _HAN_PIECE.findall(sentence))
    elif sentence.count(" ") >= longest:
        words, start = sentence.split(), 0
        for place, word in enumerate(sentence.lower().split()):
            if place - start >= (_SHORTEST_PIECE if word in _JOINTS else _LONGEST_UNPUNCTUATED):
                yield " ".join(words[start:place])
                start = place
        yield " ".join(words[start:])
    elif sentence:
        yield sentence


def _prose_claims(answer: str, context_ids: list[str]) -> list[Statement]:
    held: list[list[str]] = []

    def hold(marker: re.Match[str]) -> str:
        cited = marked_in(marker.group(), context_ids)
        if not cited or len(held) > _MOST_HELD:
            return marker.group()
        held.append(cited)
        return chr(_FIRST_HELD + len(held) - 1)

    def released(text: str) -> tuple[str, tuple[str, ...]]:
        cited = [name for mark in _ONE_HELD.findall(text) for name in held[ord(mark) - _FIRST_HELD]]
        return _HELD_RUN.sub("", text).strip() if cited else text, tuple(dict.fromkeys(cited))

    lines = [line.strip() for line in MARKER.sub(hold, _ONE_HELD.sub("", answer)).splitlines()]
    claims: list[Statement] = []
    title: list[Statement] = []
    waiting: tuple[str, ...] = ()
    in_sources, after_table, under_title = False, 0, 0
    for place, whole in enumerate(lines):
        if place >= after_table:
            after_table = table_end(lines, place)
            for number, row in enumerate(rows_in(lines[place + 1 : after_table]), 1):
                text, cited = released(row)
                claims += [replace(cell, cited=cited or waiting) for cell in cells_of(released(whole)[0], text, number)]
        line = _BULLET.sub("", _FENCE_MARK.sub("", whole).strip() if "```" in whole or "~~~" in whole else whole)
        if not line or place < after_table:
            continue
        in_sources = bool(_SOURCE_LIST.match(line) or (in_sources and _ONE_HELD.match(line)))
        is_heading = _is_heading(whole, line, lines[place + 1] if place + 1 < len(lines) else "")
        for sentence in [line] if in_sources or is_heading else sentences(line):
            text, cited = released(sentence)
            if in_sources or not any(map(str.isalnum, text)):
                # Markers that stand alone belong to the claim before them; a list of sources, to all that cite none.
                for claim in [claim for claim in claims if not claim.cited] if in_sources else claims[-1:]:
                    claim.cited = tuple(dict.fromkeys([*claim.cited, *cited]))
                continue
            leads_in = text.rstrip("*").endswith((":", "："))
            stated = asserted(_BULLET.sub("", text.strip("#*_ ")) if is_heading else text)
            if (is_heading or leads_in) and not has_figure(text):
                waiting = cited if leads_in else waiting
                title = [Statement(stated.rstrip(":："), cited)] if stated else []
                under_title = len(claims)
            elif stated:
                claims.append(Statement(stated, cited or waiting))
    # With nothing under it, a line is no heading or lead-in.
    return claims + title if len(claims) == under_title else claims


def _is_heading(whole: str, line: str, following: str) -> bool:
    """`line` is `whole` without its bullet. An item in bold is a heading if it is numbered and has a body."""
    if whole != line:
        return bool(_HEADING.match(line)) and whole[0].isdecimal() and not following[:1].isdecimal()
    over_list = bool(_BULLET.match(following) or _UNDERLINE.fullmatch(following))
    return bool(_HEADING.match(line) or (over_list and _TITLE.fullmatch(line)))


def _field_claims(value: object, key: str, cited: tuple[str, ...], context_ids: list[str]) -> Iterator[Statement]:
    if isinstance(value, dict):
        citing = {name: _named(item, context_ids) for name, item in value.items() if _CITING_KEY.fullmatch(name)}
        cited = tuple(dict.fromkeys(name for names in citing.values() for name in names)) or cited
        for name, item in value.items():
            if name not in citing and not _ASIDE_KEY.fullmatch(name):
                yield from _field_claims(item, name, cited, context_ids)
    elif isinstance(value, list):
        for item in value:
            yield from _field_claims(item, key, cited, context_ids)
    elif value is not None:
        text = ("yes" if value else "no") if isinstance(value, bool) else str(value)
        bare = not key or _PROSE_KEY.fullmatch(key) or text.count(" ") > 4
        for claim in _prose_claims(text, context_ids):
            yield Statement(claim.text if bare else f"{key.replace('_', ' ')}: {claim.text}", claim.cited or cited)


def _named(value: object, context_ids: list[str]) -> list[str]:
    if isinstance(value, list):
        return [name for item in value for name in _named(item, context_ids)]
    if isinstance(value, dict):
        return _named(next((value[key] for key in ("chunk_id", "id", "source") if key in value), None), context_ids)
    if value is None or value == "":
        return []
    name = str(value)
    return marked_in(name if name.startswith("[") else f"[{name}]", context_ids) or [name]
