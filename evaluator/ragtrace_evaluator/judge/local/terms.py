"""Reduce text to the terms that carry its meaning: stems and numbers, each perhaps negated or a name."""

import re
import unicodedata
from functools import lru_cache

from msgspec import Struct

from ragtrace_evaluator.read.text import unaccented

NUMBER = "#"
"""Starts the term of a number or a time of day."""


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


_FUNCTION_WORDS = _words("""
    a an the this that these those it its they them their theirs he him his she her hers we us our you your yours i me
    my is are was were be been being am do does did done doing have has had having will would shall should can could
    may might must of in on at to for from by with as into onto about around through during and or but so if then than
    because since while when where which who whom whose what how why whether there here also too very just such each
    any some other another both either all own same up out off over down itself themselves yourself one ones yes etc
    however therefore thus additionally furthermore moreover overall finally lastly next first firstly secondly
    alternatively meanwhile although though yet still even well like including include includes included example
    instance according based given provided passage passages context article mention mentions mentioned answer
    question note please following various several typically generally usually often specifically simply sure
    là của và các những được có cho với trong một này đó thì mà để khi đã sẽ đang bị tại từ theo về ở cũng rằng bạn
    的 了 是 在 和 与 與 及 或 也 都 就 而 被 把 这 這 那 个 個 之 为 為 于 於 有 可 以 会 會 您 你 我 吗 嗎 呢
    का के की को में से पर है हैं था थे थी और या एक यह वह ये वे ने भी तो ही लिए कि हो क्या
""")
_NEGATIONS = _words("""
    not no never none neither nor cannot without nobody nothing non unable
    không khong chưa chẳng đừng 不 没 沒 未 无 無 非 勿 नहीं न मत बिना
""")
_COUNTS = """zero one two three four five six seven eight nine ten eleven twelve thirteen fourteen fifteen sixteen
    seventeen eighteen nineteen twenty thirty forty fifty sixty seventy eighty ninety"""
_ORDINALS = "third fourth fifth sixth seventh eighth ninth tenth eleventh twelfth"
NUMBER_WORDS = dict(zip(_COUNTS.split(), [*range(20), *range(20, 100, 10)], strict=True))
_NUMBER_WORDS = NUMBER_WORDS | dict(zip(_ORDINALS.split(), range(3, 13), strict=True))
_SAME = dict(
    pair.split("=")
    for pair in _words("""
    won=win made=make took=take taken=take gave=give got=get went=go gone=go came=come said=say told=tell found=find
    paid=pay kept=keep held=hold led=lead began=begin begun=begin became=become saw=see seen=see knew=know known=know
    wrote=write written=write built=build bought=buy sold=sell sent=send lost=lose met=meet ran=run grew=grow
    grown=grow children=child men=man women=woman feet=foot died=die death=die min=minute mins=minute hr=hour
    hrs=hour lb=pound lbs=pound oz=ounce tsp=teaspoon tbsp=tablespoon ft=foot km=kilometer kg=kilogram sq=square
    metre=meter metres=meter litre=liter litres=liter cm=centimeter mm=millimeter mg=milligram ml=milliliter
    kb=kilobyte mb=megabyte gb=gigabyte tb=terabyte
    fahrenheit=f celsius=c using=use used=use
    jan=january feb=february aug=august sept=september oct=october nov=november dec=december
    """)
)
_STEM_LENGTH = 6
_SUFFIX = re.compile(r"(?<=...)(?:ation|ingly|ing|edly|ed|ly|er|est|ment|ness|ion|al|ful|ive|able)$")

_LETTERS = r"(?:[^\W\d_\u3040-\u30ff\u3400-\u9fff]++|[\u0900-\u0963])++"
_TOKEN = re.compile(
    rf" ?+([A-Za-z]++(?:'[a-z]++)?(?![\u00c0-\u024f\u1e00-\u1effA-Za-z])|{_LETTERS}|[\u3040-\u30ff\u3400-\u9fff]"
    r"|\d{1,2}(?::\d\d?)? ?[AaPp]\.?[Mm]\b|\d{1,2}:\d\d?(?!\d)"
    r"|(?:(?<=[^\W\d] )-)?\d+(?:[.,]\d+)*(?:(?:st|nd|rd|th|s)\b)?|[,;:，、])"
)
_CLOCK = re.compile(r"(\d+)(?::(\d+))? ?(?:([ap])\.?m)?")
_GROUPED = re.compile(r"[1-9]\d{0,2}(?:(?:,\d{2,3})*,\d{3}(?:\.\d+)?|(?:\.\d{3})+(?:,\d+)?)")
# Pointers to sources, and phrases whose negation denies nothing.
_ASIDE = re.compile(
    r"\b(?:[Pp]assages?|[Ss]teps?|[Ss]ources?|[Dd]ocuments?|[Mm]ethod|[Oo]ption) \d\b(?:(?:,| and| &|, and) \d\b)*"
    r"|\[[^\s\]]{0,40}\d\]|\b[Nn]ot (?:only|just)\b|\bor not\b|\b[Nn]o matter\b|\bNo\.(?= ?\d)|^(?:No|Không|नहीं)[,，]"
    r"|(?<=\w)#\d+|\b\d+ words\b|\b[Kk]hông (?:chỉ|những)|不[仅僅但过過]|非常|未[来來]|[无無][论論]"
)
_ATTRIBUTION = re.compile(
    r"(?:(?:According to|Based on|As per) (?:the|our|your) [a-z' ]{3,40},"
    r"|(?:Theo|Dựa (?:trên|vào|theo)) [^\dA-Z,]{3,40},"
    r"|(?:根[据據]|依[据據]|按照)[^\d,]{2,15},|[^\d,]{3,30} के अनुसार,)"
)
_SPELLED = re.compile(
    r"\b(?:(twenty|thirty|forty|fifty|sixty|seventy|eighty|ninety)[- ](one|two|three|four|five|six|seven|eight|nine)"
    r"|(one)(?= (?:second|minute|hour|day|week|month|year|hundred|thousand|million|billion)))\b"
)
_YEARS = re.compile(r"(1[5-9]|20)(\d\d) ?[-–]{1,2} ?([1-9]\d)(?![-\d])")
_HAN_COUNT = re.compile(
    r"(?:([二三四五六七八九])?(十)([一二三四五六七八九])?|([两兩二三四五六七八九]))(?=[天日年月周岁个個次元人小分])"
)
_HAN_DIGITS = {digit: value for value, digit in enumerate("一二三四五六七八九", 1)} | {"两": 2, "兩": 2}
# The patterns above are slow to search. Each needs one of these signs, and most sentences have none.
_HAN_SIGN = re.compile("[二三四五六七八九十两兩]")
_ASIDE_SIGNS = ("ot only", "ot just", "or not", "o matter", "No,", "hông", "नहीं", "不", "非", "未", "无", "無")
_NUMBERED_ASIDE_SIGNS = ("assage", "tep", "ource", "ocument", "ethod", "ption", "]", "#", " words", "No.")
_DIGIT = re.compile(r"\d")
_SKIP, _DENY, _BREAK = "", "!", ","
_LONGEST_REMEMBERED = 500


class TextTerms(Struct, frozen=True, gc=False):
    """The content words of one sentence, in order. All who ask about a sentence share these, so change only a copy."""

    stems: list[str]
    negated: set[int]
    """The places that a negation applies to."""
    names: set[int]
    """The places of capitalised words, apart from the sentence's first."""
    spelled: set[int]
    """The places of numbers that are written as words."""


def stems_of(words: str) -> frozenset[str]:
    return frozenset(terms_of(words).stems)


def terms_of(text: str) -> TextTerms:
    return _remembered(text) if len(text) <= _LONGEST_REMEMBERED else _terms_of(text)


def _terms_of(text: str) -> TextTerms:
    tokens = _TOKEN.findall(_respelled(text))
    found = TextTerms([], set(), set(), set())
    stems = found.stems
    denying = False
    for stem, is_plain, is_capitalised, is_spelled in filter(None, map(_term, [*tokens, _BREAK])):
        if is_plain and not denying:
            stems.append(stem)
        elif stem == _DENY:
            denying = True
        elif stem == _BREAK:
            # With nothing after it, a negation is about what came before: "refundable: no".
            if denying and stems:
                found.negated.add(len(stems) - 1)
            denying = False
        else:
            if denying:
                found.negated.add(len(stems))
                denying = False
            if is_capitalised:
                found.names.add(len(stems))
            if is_spelled:
                found.spelled.add(len(stems))
            stems.append(stem)
    if 0 in found.names and (first := _term(tokens[0])) and first[0] == stems[0]:
        found.names.remove(0)
    return found


# Several checks read the same question, reference and claim.
_remembered = lru_cache(maxsize=1024)(_terms_of)


def _respelled(text: str) -> str:
    """Without asides, and with one spelling for what has several."""
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text).replace("’", "'")
        if _HAN_SIGN.search(text):
            text = _HAN_COUNT.sub(_han_count, text)
    if attribution := _ATTRIBUTION.match(text):
        text = text[attribution.end() :]
    has_digit = _DIGIT.search(text) is not None
    if any(map(text.__contains__, _ASIDE_SIGNS + _NUMBERED_ASIDE_SIGNS if has_digit else _ASIDE_SIGNS)):
        text = _ASIDE.sub(" ", text)
    if "one " in text or "ty " in text or "ty-" in text:
        text = _SPELLED.sub(_spelled, text)
    if "-" in text or "–" in text:
        text = _YEARS.sub(_year_range, text)
    return text.replace("%", " percent ").replace(" n't", "n't").replace("U.S.", "US ").replace("U.K.", "UK ")


@lru_cache(maxsize=30_000)
def _term(token: str) -> tuple[str, bool, bool, bool] | None:
    """Its stem; whether it is a word with nothing more to note; is capitalised; is a number in words."""
    stem = _stem(token)
    if stem == _SKIP:
        return None
    is_capitalised, is_spelled = token[0].isupper(), stem[0] == NUMBER and token.isalpha()
    return stem, not (is_capitalised or is_spelled or stem in (_DENY, _BREAK)), is_capitalised, is_spelled


def _stem(token: str) -> str:
    word = token.lower()
    if word in ",;:、":
        return _BREAK
    if word[0] == "-":
        return f"{NUMBER}-{_number(word[1:])}"
    if word[0].isdecimal():
        return NUMBER + _number(word)
    if word in _NEGATIONS or word.endswith("n't"):
        return _DENY
    word = word.partition("'")[0]
    if word in _FUNCTION_WORDS and token not in ("US", "IT", "WHO", "May"):
        return _SKIP
    if word in _NUMBER_WORDS:
        return f"{NUMBER}{_NUMBER_WORDS[word]}"
    word = unaccented(_SAME.get(word, word))
    if not word.isascii():
        return word
    if len(word) > 3 and word.endswith("s") and not word.endswith(("ss", "us", "is")):
        word = word[:-1]
    word = _SUFFIX.sub("", word)
    if len(word) > 3:
        word = word.removesuffix("e")
        word = word[:-1] + "i" if word.endswith("y") else word[:-1] if word[-1] == word[-2] else word
    return word[:_STEM_LENGTH]


def _number(word: str) -> str:
    """One spelling for 1,000 and 1.000, for 2.50 and 2,5, and for 8 pm and 20:00."""
    if not word.isascii():
        word = "".join(str(unicodedata.decimal(character, character)) for character in word)
    if (":" in word or word.endswith("m")) and (clock := _CLOCK.fullmatch(word)):
        hour = int(clock[1]) % 12 + 12 * (clock[3] == "p") if clock[3] else int(clock[1])
        return f"{hour}:{int(clock[2] or 0):02}"
    word = word.rstrip("stndrh")
    if _GROUPED.fullmatch(word):
        word = word.replace(next(mark for mark in word if mark in ".,"), "")
    word = word.replace(",", ".")
    if word.count(".") == 1:
        word = word.rstrip("0").rstrip(".")
    return word.lstrip("0") or "0"


def _spelled(match: re.Match[str]) -> str:
    return str(sum(NUMBER_WORDS[word] for word in match.groups() if word))


def _year_range(match: re.Match[str]) -> str:
    century, first, last = match.groups()
    return f"{century}{first}-{century}{last}" if last > max(first, "12") else match.group()


def _han_count(match: re.Match[str]) -> str:
    tens, ten, units, alone = match.groups()
    return str(_HAN_DIGITS.get(tens, 1) * 10 + _HAN_DIGITS.get(units, 0) if ten else _HAN_DIGITS[alone])
