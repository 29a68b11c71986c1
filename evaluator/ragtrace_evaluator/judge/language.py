"""Tell a text's language from its script and its commonest words, and keep a judge to what it can compare."""

# ruff: noqa: E501  # one language to a line

import re
import unicodedata
from collections import Counter
from functools import lru_cache
from itertools import filterfalse

from msgspec.structs import replace

from ragtrace_evaluator.judge.base import JudgeInput, Judgement

_COMMON_WORDS = {
    "English": "the of and to in is are was were for with that this it on by as at from be has have had not or an a which you your they their can will no do does i we he she his her what how when who if but there been after every per",
    "Spanish": "el la los las de del que y en un una es son por para con no se su sus al lo como más pero está están fue hay tiene tienen puede pueden cada sí este esta entre sobre hasta desde también cuando según qué cuál cuánto cuántos cómo quién dónde cuándo debe sin a o le ha días años",
    "French": "le la les de des du un une et est sont en que qui dans pour pas sur au aux avec ce cette ces il elle ils vous nous je ne se par plus ou à a été être ont peut chaque leur ses sa son votre tous toutes quel quelle combien comment doit sans on après jours ans",
    "German": "der die das den dem des und ist sind ein eine einen einem einer nicht mit von zu zum zur für auf im in es sie ich wir sich wird werden wurde hat haben kann können auch nach bei aus oder als an am um was wie wer wann alle keine muss bis über pro tage",
    "Portuguese": "o a os as de do da dos das que e em um uma é são para com não no na nos nas por se ao à às pelo pela mais como foi tem têm pode podem cada seu sua você está estão também até entre sobre ou qual quantos quem onde deve sem há este esta desde dias anos",
    "Italian": "il lo la le gli i di del della dei delle che e è sono un una per con non in a da al alla alle nel nella si ha hanno può ogni anche più come questo questa essere stato o se su ai sul giorni",
    "Dutch": "de het een en van is zijn in op te dat die niet met voor aan er ook als bij naar om wordt worden heeft hebben kan kunnen deze dit uit je u of was per elke geen",
    "Polish": "i w z na nie się jest są do to że o dla od po przez jak ale lub czy być może oraz co za tego który które a",
    "Turkish": "ve bir bu için ile de da değil olarak olan en çok daha her veya gibi kadar sonra var yok mi ne",
    "Indonesian": "yang dan di ke dari untuk dengan ini itu tidak adalah pada dalam akan atau dapat bisa setiap oleh ada juga anda hari",
    "Vietnamese": "của và là các có được trong cho không một những với này người để đã khi từ đến năm ngày về tại bị sẽ vào ở bao nhiêu gì nào mỗi cua va cac duoc trong khong mot nhung voi nguoi ngay cho",
}
_SPEAKERS: dict[str, list[str]] = {}
for _language, _listed in _COMMON_WORDS.items():
    for _word in set(_listed.split()):
        _SPEAKERS.setdefault(_word, []).append(_language)
_COMMON = frozenset(_SPEAKERS)

_SCRIPTS = {"CJK": "Chinese", "HIRAGANA": "Japanese", "KATAKANA": "Japanese", "HANGUL": "Korean"}
_WORD = re.compile(r"(?<![\w/.@=\-])[^\W\d_]++(?![\w/@=\-]|\.\w)")
_NOT_LATIN = re.compile("[\u0370-\u1dff\u3040-\u9fff\uac00-\ud7af]")
_VIETNAMESE_LETTER = re.compile("[ơưđ\u1ea0-\u1ef9]")
_SAMPLE = 400
_ACROSS = "comparing different languages takes an openai or bedrock judge"


@lru_cache(maxsize=2048)
def _candidates(text: str) -> tuple[str, ...]:
    composed = unicodedata.normalize("NFC", text)
    words = _words(composed)
    if not text.isascii() and _NOT_LATIN.search(text):
        latin_words = sum(word.isascii() and word.islower() for word in words)
        if script := _script(text, latin_words):
            return (script,)
    distinct = set(words)
    accented = list(filter(_VIETNAMESE_LETTER.search, filter(str.islower, filterfalse(str.isascii, distinct))))
    # A capital past the first word marks a name, as in "Los Angeles".
    if first := _WORD.search(composed):
        distinct.add(first[0].lower())
    votes = {"Vietnamese": len(accented)} if not text.isascii() else {}
    # Sorted, so that a tie falls the same way in every run.
    for word in sorted(distinct & _COMMON):
        for language in _SPEAKERS[word]:
            votes[language] = votes.get(language, 0) + 1
    most = max(votes.values(), default=0)
    # One or two words prove little in a long text, or in a foreign title.
    if most < 2 or most < len(words) / 15:
        return ()
    if 2 * (english := votes.get("English", 0)) > most:
        return ("English",) if english == most else ()
    likely = [language for language, count in votes.items() if count > most - 2]
    return tuple(sorted(likely, key=votes.__getitem__, reverse=True))


def _words(text: str) -> list[str]:
    """In no order. Most stand between spaces, and need no pattern to find them."""
    pieces = text.split()
    return [*filter(str.isalpha, pieces), *_WORD.findall(" ".join(filterfalse(str.isalpha, pieces)))]


def _script(text: str, latin_words: int) -> str | None:
    letters = _NOT_LATIN.findall(text)
    names = Counter(unicodedata.name(letter, "?").split()[0].partition("-")[0] for letter in letters[:60])
    name = "HIRAGANA" if names["HIRAGANA"] or names["KATAKANA"] else names.most_common(1)[0][0]
    letters_to_a_word = 2 if name in _SCRIPTS else 5
    if len(letters) <= letters_to_a_word * max(latin_words, 1):
        return None
    return _SCRIPTS.get(name, f"{name.title()} script")


def languages_of(text: str | None) -> tuple[str, ...]:
    """The likeliest first, and then any that it cannot be told from. Empty when the text does not show."""
    return _candidates((text or "")[:_SAMPLE])


def differ(one: tuple[str, ...], other: tuple[str, ...]) -> bool:
    return bool(one and other) and set(one).isdisjoint(other)


def within_language(item: JudgeInput, judgement: Judgement) -> Judgement:
    """The judgement less what rests on comparing two languages, and with a caveat unless the answer is in English."""
    spoken = languages_of(item.answer)
    references = item.expected_answers
    if spoken and references and all(differ(spoken, languages_of(text)) for text in references):
        judgement = _without("answer_correctness", judgement, f"the answer is in {spoken[0]} and its reference is not")
    if reason := _mismatch(item, spoken, judgement):
        return replace(_without("hallucination_risk", judgement, reason), claims=None, not_evaluable=reason)
    if judgement.caveat is None:
        spoken = spoken or languages_of(next(iter((item.context or {}).values()), None))
        if spoken and spoken[0] != "English":
            return replace(judgement, caveat=f"the judge's accuracy in {spoken[0]} is unmeasured; calibrate it")
    return judgement


def _without(score: str, judgement: Judgement, reason: str) -> Judgement:
    scores = {name: value for name, value in judgement.scores.items() if name != score}
    return replace(judgement, scores=scores, caveat=f"{reason}: {_ACROSS}")


def _mismatch(item: JudgeInput, spoken: tuple[str, ...], judgement: Judgement) -> str | None:
    # A contradiction is found by shared words, so only a lack of support can come from translation.
    lacking = any(claim.verdict == "unsupported" for claim in judgement.claims or ())
    subject = "answer"
    if not spoken and lacking:
        # An answer that is too short to tell is likely in the language of its question.
        subject, spoken = "question", languages_of(item.question)
    if not spoken:
        return None
    shared, foreign = False, None
    for text in (item.context or {}).values():
        if differ(spoken, found := languages_of(text)):
            foreign = foreign or found[0]
        elif found:
            shared = True
            if not lacking:
                return None
    part = "part of its context" if shared else "its context"
    return foreign and f"the {subject} is in {spoken[0]} and {part} in {foreign}"
