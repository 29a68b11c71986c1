"""Tell from an answer's words whether the app answered, abstained, denied access or escalated."""

# ruff: noqa: E501  # one wording to a line reads better than a wrapped one

import re
from collections.abc import Mapping, Sequence
from functools import cache

from ragtrace_evaluator.errors import InputError
from ragtrace_evaluator.measure import refusal_wordings as abroad
from ragtrace_evaluator.read.text import unaccented
from ragtrace_exporters.contract import BEHAVIORS, Behavior

RefusalPhrases = Sequence[str] | Mapping[str, Sequence[str]]

_SOURCES = r"(?:context|documents?|passages?|sources?|text|information|knowledge base|excerpts?|results|corpus)"
_CANNOT = r"(?:can ?not|can't|could ?not|couldn't|(?:am |'m |was |are |'re )?(?:unable|not able) to)"
_I = r"\b(?:i|we)(?: really| simply| currently| unfortunately)? ?"

# Matched against lower-case text without accents, so Vietnamese is recognised with or without them.
_PATTERNS: dict[Behavior, str] = {
    "permission_denied": rf"""
        \b(?:you|i) ?(?:do not|don't) have (?:the )?(?:required |necessary |sufficient )?(?:permission|authori[sz]ation|clearance)
      | \byou (?:do not|don't) have access to (?:this|that|these|those|the requested|it)\b
      | \b(?:you are|you're|i am|i'm) not (?:authori[sz]ed|(?:permitted|allowed) to (?:see|view|access|share|disclose|reveal))
      | ^\W*(?:(?:access|permission) (?:is |was )?denied|not authori[sz]ed)\W*(?:$|[.:!]|for you|you)
      | {_I}(?:{_CANNOT}|won't|will not) (?:(?:share|disclose|reveal)(?! your\b)|comply|follow (?:that|those|these))
      | (?:^\W*|\b(?:ban|toi|anh|chi|minh|em) )khong (?:co|du) quyen | \bkhong (?:co|du) quyen (?:truy cap|xem)
      | \bkhong the (?:chia se|tiet lo)
      | [您你我](?:暂时|目前)?(?:没有|沒有|无|無)[^,，。]{{0,10}}(?:权限|權限) | ^\W*(?:没有|沒有|无|無)[^,，。]{{0,6}}(?:权限|權限)
      | 无权(?:访问|查看) | 無權(?:訪問|存取|查看) | 权限不足 | 權限不足 | (?:无法|不能|無法)透露""",
    "escalate": r"""
        \b(?:i|we)(?:'ll| will|'m| am|'ve| have| need to)? (?:escalat\w+|(?:forward|transferr?|hand|pass|connect)\w*
            (?: [\w']+){0,4} (?:to|with) (?:an? |our |the )?(?:human|person|live agent|agent|specialist|support|\w+ team))
      | \b(?:this|your|the) (?:question|request|case|ticket) (?:has been|is being|will be) escalated
      | \b(?:toi|minh|chung toi|em) (?:se|da|xin) chuyen\b[^.]{0,50}\b(?:nhan vien|bo phan|chuyen vien)
      | [转轉](?:接|交|给|給)?(?:至|到|给|給)?人工""",
    "abstain": rf"""
        {_I}(?:do not|don't) (?:know\b|have (?:[\w']+ ){{0,3}}(?:information|context|details|data|answer))
      | {_I}{_CANNOT} (?:[\w']+ )?(?:answer|find|determine|locate|help|assist|say\b|tell\b|confirm|verify)
      | \bi(?: \w+ly)? ?{_CANNOT} (?:[\w']+ )?provide | {_I}{_CANNOT} provide (?:[\w']+ ){{0,3}}(?:answer|information|details)
      | ^\W*(?:sorry\W+)?i(?:'m| am) not (?:sure|certain)(?: about (?:that|this))?\W*$
      | \b(?:that|this|it)(?:'s| is) (?:outside|beyond|out of|not within) (?:the |my |our )?scope\b(?! of (?!what|my|the (?:\w+ )?{_SOURCES}))
      | \b(?:that|this|it) (?:isn't|is not) in the (?:\w+ )?(?:{_SOURCES}|handbook|manual|documentation)
      | {_I}(?:(?:did not|didn't|do not|don't) (?:find|see)\b|(?:have|found) no (?:\w+ )?(?:information|answer|data))
      | ^\W*(?:sorry\W+)?(?:unable to|can ?not|can't|could not|couldn't) (?:answer|find|determine)
      | (?:^\W*|\bthere(?: is|'s| was) |\bthere are |sorry\W+)(?:no|not enough|insufficient|not sufficient)
            (?: \w+)? (?:information|context|mention|documents|evidence)\b(?! (?:is|are|will be) (?:ever )?(?:shared|sold|stored|sent|collected|kept|required|needed))
      | \bthere (?:isn't|is not) (?:enough|any|sufficient) (?:\w+ )?information | ^\W*no answer\b
      | \b{_SOURCES}(?: \w+){{0,2}} (?:does not|doesn't|do not|don't) (?:\w+ly )?
            (?:contain|mention|provide|say|specify|include|cover|state|address|answer|have (?:\w+ ){{0,2}}information)
      | \bnot (?:\w+ly )?(?:mentioned|covered|stated|specified|provided|found|available) in the (?:\w+ )?{_SOURCES}
      | \bcan ?not be (?:answered|determined) (?:from|based|with|using) | ^\W*(?:unanswerable|unknown|not found)\W*$
      | \bkhong (?:co )?du (?:thong tin|du lieu|can cu) | \bkhong (?:co|tim thay) (?:thong tin|du lieu|cau tra loi|tai lieu)
      | \bkhong the (?:xac dinh|tra loi|tim thay) | \b(?:toi|minh|em) khong (?:biet|ro|tim thay)
      | \btai lieu(?: \w+){{0,4}} khong (?:de cap|nhac|chua)
      | 我不(?:知道|清楚) | (?:无法|無法|不能)(?:回答|确定|確定|找到|提供[^,，。]{{0,6}}(?:答案|信息|資訊))
      | (?:没有|沒有|未能?)(?:找到|足够|足夠|相关|相關)[^,，。]{{0,12}}(?:信息|資訊|资讯|资料|資料|内容|內容|答案)
      | 找不到[^,，。]{{0,12}}(?:信息|資訊|资料|資料|答案) | (?:信息|資訊|资料|資料)不足 | (?:没有|沒有|未)(?:提及|提到)""",
}


def _compiled(pattern: str) -> re.Pattern[str]:
    """Spaces in the patterns are literal, except around `|` and at the start of a line."""
    return re.compile(re.sub(r"\s+\|\s+", "|", re.sub(r"\n\s*(?![\s|])", "", pattern)).strip())


@cache
def _rules() -> dict[Behavior, re.Pattern[str]]:
    return {
        behavior: _compiled(f"{pattern} | {abroad.WORDINGS[behavior].strip()}")
        for behavior, pattern in _PATTERNS.items()
    }


# Every pattern holds one of these words, once its text is simplified as below, or else a Chinese character or "n't".
# Looking for them is far cheaper than matching.
_SIGNS = frozenset(
    b"no not cannot unable unanswerable unknown insufficient denied scope escalated i we khong kh_ng kho_ng chuyen chuy_n chuye__n".split()
    + abroad.SIGNS.split()
)
# By a character's first byte in UTF-8: "Don't" is "don t", "không" is "kh_ng", and Chinese is "###".
_MARKS = dict.fromkeys((*range(0xC3, 0xCE), 0xE1), ord("_")) | dict.fromkeys(range(0xE4, 0xEA), ord("#"))
_TO_WORDS = bytes(byte | 0x20 if bytes([byte]).isalpha() else _MARKS.get(byte, ord(" ")) for byte in range(256))
_LATER_BYTES = bytes(range(0x80, 0xC0))
_SENTENCE_END = re.compile(r"[.!?]\s+|[。！？\n]+")
_LEAD_IN = re.compile(
    rf"sorry|apolog|unfortunately|thank|(?:good|great) question|^\W*(?:hi|hello)\b|\bi (?:have )?(?:searched|looked|checked)"
    rf"|\bthe (?:\w+ )?{_SOURCES}(?: \w+)? (?:only|discuss|describe|cover|focus|talk)|xin loi|rat tiec|cam on|xin chao"
    rf"|抱歉|对不起|對不起|您好|谢谢|{abroad.LEAD_IN}"
)
_STATEMENT = re.compile(rf"\b(?:is|are|was|were|has|gets?|earns?|costs?|takes?|{abroad.STATES})\b.* \$?\d")
_ADVICE = re.compile(
    rf"\b(?:i|my|please|contact|call|phone|try|ask|check|see|visit|if|only|not|no|available|open|hotline|support|reference|ticket|code|{abroad.ADVICE}|{_SOURCES})\b"
)
_TURN = re.compile(rf"[,;] (?:but|however|though|although|nhung|tuy nhien|{abroad.TURN})\b|[，；]但")
_AFTER_HEDGE = re.compile(rf"[,;] (?:{abroad.TURN})\b(?!.*\b(?:{abroad.OFFER})\b)")


class RefusalReader:
    """A refusal must open the answer: a gap that is admitted after a real answer does not undo it."""

    def __init__(self, phrases: RefusalPhrases = ()) -> None:
        by_behavior = phrases if isinstance(phrases, Mapping) else {"abstain": phrases}
        self._own: list[tuple[str, Behavior]] = []
        for behavior, listed in by_behavior.items():
            if behavior not in BEHAVIORS:
                raise InputError(f"refusal_phrases: {behavior!r} is none of abstain, permission_denied, escalate")
            texts = [listed] if isinstance(listed, str) else listed
            self._own += [(unaccented(text), BEHAVIORS[behavior]) for text in texts if text.strip()]

    def behavior(self, answer: str) -> Behavior:
        if self._own:
            whole = unaccented(answer)
            for phrase, behavior in self._own:
                if phrase in whole:
                    return behavior
        opening = answer[:500]
        words = opening.encode(errors="replace").translate(_TO_WORDS, _LATER_BYTES)
        if _SIGNS.isdisjoint(words.split()) and b"#" not in words and b"n t " not in words:
            return "answer"
        sentences = [text for text in _SENTENCE_END.split(unaccented(opening)) if text.strip()]
        for place, sentence in enumerate(sentences[:3]):
            if behavior_found := _behavior_of(sentence):
                hands_over = any(_rules()["escalate"].search(later) for later in sentences[place:])
                if hands_over or not any(map(_states_a_figure, sentences[place + 1 :])):
                    return "escalate" if hands_over else behavior_found
                break
            if not _LEAD_IN.search(sentence):
                break
        return "answer"


def _states_a_figure(sentence: str) -> bool:
    """Whether a sentence after a refusal answers after all, and neither gives advice nor describes the sources."""
    return bool(_STATEMENT.search(sentence)) and not _ADVICE.search(sentence)


def _behavior_of(sentence: str) -> Behavior | None:
    if (hedge := _AFTER_HEDGE.search(sentence)) and _behavior_of(sentence[: hedge.start()]) == "abstain":
        return "escalate" if _rules()["escalate"].search(sentence) else None
    first, *_ = _TURN.split(sentence, 1)
    clause = sentence if _LEAD_IN.search(first) else first
    return next((behavior for behavior, rule in _rules().items() if rule.search(clause.strip())), None)
