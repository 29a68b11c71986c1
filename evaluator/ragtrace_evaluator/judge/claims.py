"""Split an answer into the claims that it makes, each with the chunks that it cites."""

import json
import re
from collections.abc import Iterator

from ragtrace_evaluator.judge.base import Statement
from ragtrace_evaluator.measure.citation import MARKER, marked_in
from ragtrace_evaluator.measure.refusal import RefusalReader

# While a text is split, each citation marker is one private-use character, so that dots in ids end no sentence.
_FIRST_HELD, _MOST_HELD = 0xF0000, 0xFFFD
_HELD = "[\U000f0000-\U000ffffd]"
_HELD_RUN = re.compile(rf" ?\(?{_HELD}(?:[ ,;]{{0,2}}{_HELD})*(?:(?<={_HELD})\)(?=[.,;]|$))?")
_ONE_HELD = re.compile(_HELD)

_CLOSERS = r"""["'”’)」』*]{0,3}"""
_END = re.compile(
    rf"(?=[.!?…。！？；।॥•])(?:[.!?…]{_CLOSERS}(?:(?: ?,? ?{_HELD})+\.?|(?= |$)|(?<=[a-z]{{3}}\.)(?=[A-Z][a-z]+ ))"
    rf"|[。！？；।॥]{_CLOSERS}(?: ?{_HELD})*|(?<= )(?=• ))"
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
_JOINT = re.compile(r"(?:and|but|also|then|while|however|plus|và|nhưng|còn|और|लेकिन)$", re.I)
_HAN = re.compile("[\u3400-\u9fff]")
_HAN_PIECE = re.compile(r".{20,80}?[，, ]|.{1,80}[\d.]{0,20}")
_LONGEST, _LONGEST_UNPUNCTUATED, _SHORTEST_PIECE = 90, 30, 6

_HEADING = re.compile(r"#{1,6} |\*\*[^*\d]{1,60}\*\*$|[-=_*|: ]+$")
_SOURCE_LIST = re.compile(
    r"\W*(?:sources?|references?|citations?|nguồn|来源|來源|参考(?:资料)?|स्रोत)\W*(?:[:：]|$)", re.I
)
_COURTESY = re.compile(
    r"\W*(?:(?:sure|certainly|of course|okay|ok|hello|hi|enjoy|good luck|that's it|(?:good|great) question|thanks"
    r"|thank you|(?:i'm |i am )?sorry|xin chào|chào bạn|您好|你好|好的|谢谢|नमस्ते|धन्यवाद)\W*$"
    r"|(?:i )?hope (?:this|that|these|it)\b|(?:please )?(?:let me know|feel free to (?:ask|reach|let))"
    r"|(?:sure\W+)?i(?:'d| would|'m| am|'ll| will)(?: be)? (?:happy|glad) to|(?:sure\W+)?i (?:can help|apologi[sz]e)"
    r"|thank(?:s| you) for"
    r"|if you (?:have|need) (?:any )?(?:other|more|further|additional) (?:question|help|info|assist)"
    r"|(?:sure\W+)?here(?:'s| is| are) [^:\d]{0,80}\b(?:answers?|summary|steps|found)\b[^:\d]*$"
    r"|h[iy] vọng|cảm ơn|希望(?:这|這|以上|对|對)|如(?:果您?)?(?:还|還)?有其他|(?:मुझे )?(?:आशा|उम्मीद) है)",
    re.I,
)
# Remarks on what the sources lack, which no source could bear out.
_GAP = re.compile(
    r"\b(?:unable to|cannot) (?:fully )?answer\b|\b(?:none|neither) of the (?:\w+ )?(?:passages|documents|sources)\b"
    r"|\b(?:passages?|context|excerpts?)\b[^.]{0,100}(?:\bnot|n't) (?:\w+ly )?"
    r"(?:mention|provide|specify|contain|address|discuss|relate|relevant)",
    re.I,
)
_LABEL_NUMBER = re.compile(r"\b(?:method|option|step|passage|part|source|document)s? \d+|\d+ (?:words|steps)", re.I)
_TURN = re.compile(r"[,;] (?:but|however|nhưng|tuy nhiên|लेकिन),? |[，；]但是?", re.I)
_FENCE = re.compile(r"^```\w*|```$")
_CITING_KEY = re.compile(r"(?:citations?|cited|sources?|references?|chunks?)(?:_?ids?)?", re.I)
_PROSE_KEY = re.compile(r"(?:final_?)?answers?|text|response|content|claims?|statements?|summary|result|output", re.I)
_ASIDE_KEY = re.compile(r"confidence|score|id|question|query|language|behaviou?r|refused|answerable", re.I)
_REFUSALS = RefusalReader()


def split_claims(answer: str, context_ids: list[str]) -> list[Statement]:
    """One claim to a sentence, bullet or JSON field. Lead-ins, courtesies, questions and refusals are none."""
    record = parsed_json(answer)
    if record is None and "\n" not in answer.strip():
        # With nothing under it, a line is no heading or lead-in.
        answer = answer.replace("**", "").strip().lstrip("# ").rstrip(":：")
    return _prose_claims(answer, context_ids) if record is None else list(_field_claims(record, "", (), context_ids))


def parsed_json(text: str) -> object | None:
    """The object or array that the whole text is, fenced or not."""
    text = _FENCE.sub("", text.strip()).strip()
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
        for line in _list_items(" ".join(whole.split())):
            start = 0
            for end in _END.finditer(line):
                if end.group() != "." or not _abbreviation(line, end.start()):
                    yield from _pieces(line[start : end.end()], _LONGEST)
                    start = end.end()
            rest = line[start:]
            yield from _pieces(rest, _LONGEST if "," in rest or rest.endswith(":") else _LONGEST_UNPUNCTUATED)


def _list_items(line: str) -> list[str]:
    """Numbers inside a line are bullets only when they count up from 1."""
    parts = _INLINE_NUMBER.split(line) if "2. " in line or "2) " in line else [line]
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
    if len(sentence) > 2 * longest and len(_HAN.findall(sentence)) > 2 * longest:
        yield from (piece.strip() for piece in _HAN_PIECE.findall(sentence))
    elif sentence.count(" ") >= longest:
        piece: list[str] = []
        for word in sentence.split():
            if len(piece) >= _LONGEST_UNPUNCTUATED or (len(piece) >= _SHORTEST_PIECE and _JOINT.match(word)):
                yield " ".join(piece)
                piece = []
            piece.append(word)
        yield " ".join(piece)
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

    claims: list[Statement] = []
    waiting: list[str] = []
    in_sources = False
    for line in MARKER.sub(hold, _ONE_HELD.sub("", answer)).splitlines():
        line = _BULLET.sub("", line.strip())
        if not line or line.startswith("```"):
            continue
        in_sources = bool(_SOURCE_LIST.match(line) or (in_sources and _ONE_HELD.match(line)))
        for sentence in [line] if in_sources or _HEADING.match(line) else sentences(line):
            cited = [name for mark in _ONE_HELD.findall(sentence) for name in held[ord(mark) - _FIRST_HELD]]
            text = _HELD_RUN.sub("", sentence).strip() if cited else sentence
            if in_sources or not any(map(str.isalnum, text)):
                # Markers that stand alone belong to the claim before them; a list of sources, to all that cite none.
                for claim in [claim for claim in claims if not claim.cited] if in_sources else claims[-1:]:
                    claim.cited = tuple(dict.fromkeys([*claim.cited, *cited]))
            elif stated := _stated(text):
                claims.append(Statement(stated, tuple(dict.fromkeys(cited or waiting))))
            elif text.endswith((":", "：")):
                waiting = cited
    return claims


def _stated(sentence: str) -> str | None:
    """What a sentence asserts, if anything."""
    if _HEADING.match(sentence):
        return None
    text = sentence.replace("**", "").replace("`", "")
    if text.endswith(("?", "？")) or _COURTESY.match(text.replace("’", "'")):
        return None
    if text.endswith((":", "：")) and not any(map(str.isdecimal, _LABEL_NUMBER.sub("", text))):
        return None
    if _declines(text):
        clauses = _TURN.split(text, maxsplit=1)
        return next((part for part in clauses if not _declines(part) and not _COURTESY.match(part)), None)
    return text


def _declines(text: str) -> bool:
    return _REFUSALS.behavior(text) != "answer" or bool(_GAP.search(text))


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
