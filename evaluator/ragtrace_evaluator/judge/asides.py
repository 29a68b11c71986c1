"""Tell what an assistant asserts from what it says around that: courtesies, headings, remarks on its sources.

A sentence is set aside only when it holds no figure, and a courtesy that opens a statement is cut from it, so that
"Thanks for waiting, the fee is $50" is still checked.
"""

import re

from ragtrace_evaluator.measure.refusal import RefusalReader

_SOURCE = (
    r"(?:(?:the|these|those|both|all|this|your|our) )?"
    r"(?:(?:provided|given|retrieved|available|supplied|attached|above|relevant|first|second|third|last|other) ){0,2}"
    r"(?:passages?|contexts?|excerpts?|snippets?|sources?|documents?|documentation|docs|search results|knowledge base"
    r"|text|information)(?: \d(?:(?:,| and|, and) \d)*)?"
    r"(?: (?:that )?(?:you |I )?(?:provided|given|shared|retrieved|have|found|above|available))?"
)
_PLEASANTRY = (
    r"sure(?: thing)?|certainly|of course|absolutely|no problem|ok(?:ay)?|all ?right|got it|great|perfect"
    r"|(?:hello|hi|hey|dear|good (?:morning|afternoon|evening))(?: there| (?-i:[A-Z][a-z]+)(?=[,!]))?|stay safe"
    r"|(?:that's |that is |what )?(?:an? )?(?:really |very )?(?:good|great|excellent|interesting|fair|common) "
    r"(?:question|point|catch|choice)|(?:the )?(?:good|great|bad) news(?: is)?|(?:no|not to|don't) worr(?:y|ies)"
    r"|you're (?:very )?(?:welcome|all set)|my pleasure|that's (?:it|all(?: there is to it)?)|enjoy|cheers|take care"
    r"|(?:best|kind|warm) (?:regards|wishes)|(?:good|best of) luck(?: with [^,:;—–]{1,40})?|safe travels"
    r"|(?:many )?thank(?:s| you)(?: so much| again)?(?: for [^,:;—–]{1,60})?|(?:i'm |i am )?sorry(?: about that)?"
    r"|(?:(?:i'm|i am) (?:so |very |really )?sorry|sorry|i apologi[sz]e|(?:my )?apologies)"
    r" (?:for|to hear|about|you) [^,:;—–]{1,60}|i apologi[sz]e"
    r"|(?:i(?:'d| would|'m| am|'ll| will)(?: be)? )?(?:more than |always )?(?:happy|glad|here) "
    r"(?:to (?:help|assist|explain|clarify)|i could help|you asked)[^,:;—–]{0,60}|i can (?:\w+ly )?help[^,:;—–]{0,60}"
    r"|in (?:short|summary|brief|conclusion|a nutshell)|to (?:sum up|summari[sz]e|recap|answer your question)"
    r"|(?:the )?short answer(?: is)?|bottom line|tl;dr"
    r"|xin chào|chào bạn|您好|你好|好的|谢谢|नमस्ते|धन्यवाद"
)
_OPENER = re.compile(
    rf"\W{{0,8}}(?:(?:{_PLEASANTRY})(?:\W*$|[,:;!] (?:but |and )?| ?[—–] ?| - )"
    rf"|(?:i(?:'m| am) (?:happy|glad|pleased|sorry) to|i can) (?:confirm|say|report|tell you|let you know)(?: that)? "
    rf"|(?:according to|based on|as per|per|from|looking at|(?:after )?(?:reviewing|checking)"
    rf"|as (?:\w+ed|shown|seen) in) (?:what i (?:found|can see)(?: in {_SOURCE})?|(?:the information in )?{_SOURCE}), "
    rf"|{_SOURCE} (?:\w+ly |also )?(?:(?:state|say|note|mention|indicate|explain|confirm|show|suggest)s?"
    r"|specif(?:y|ies)) that )",
    re.I,
)
_OFFER = re.compile(
    r"\W{0,8}(?:(?:i |we )?hope(?:fully)? (?:this|that|these|it|you|the above)\b"
    r"|(?:please |just |do )?(?:let (?:me|us) know|(?:feel free|don't hesitate|do not hesitate) to "
    r"(?:ask|reach|let|get in touch|follow up|come back|share|tell me|contact (?:me|us)))"
    r"|(?:if|should) (?:you|there(?:'s| is| are)|anything)\b.{0,120}\b(?:let (?:me|us) know|just ask|tell me|ask me"
    r"|say the word|(?:feel free|hesitate) to (?:ask|reach out)|i(?:'d| would|'m| am|'ll| will| can)\b)"
    r"|if you (?:have|need) (?:any )?(?:other|more|further|additional) (?:question|help|info|assist)"
    r"|i(?:(?:'d| would|'m| am|'ll| will)(?: be)? (?:happy|glad) to| can(?: also)?|'ll| will) "
    r"(?:help|walk|explain|go (?:into|over|through)|look|provide|share|elaborate|summari[sz]e|break|dig)"
    r"|let(?: me|'s) (?:walk|explain|break|go (?:over|through)|take a look|look|dive|check|help|get started)"
    r"|i (?:completely |totally )?understand (?:how|your|that this)|happy \w+\W*$|enjoy (?:your|the) \w+(?: \w+)?\W*$"
    r"|have an? (?:great|good|nice|wonderful|lovely|safe|fantastic) \w+(?: \w+)?\W*$"
    r"|[\w'-]+ (?-i:(?:[a-z'-]+|[A-Z]{2,}) ){0,6}(?:is|are) "
    r"(?:(?:a|very|quite|pretty|fairly|really|actually|quick and) )*"
    r"(?:easy|simple|straightforward|breeze)(?: process| to do| and (?:quick|easy|simple|straightforward))?\W*$"
    r"|(?:here|below)(?:'s| is| are) [^:]{0,80}\b(?:answers?|summary|steps|found|overview|breakdown|comparison|details"
    r"|rundown|how|know|deal|gist)\b[^:]*$"
    r"|wishing you [\w ]{1,40}\W*$|i(?:'d| would)? (?:recommend|suggest) (?:double-)?(?:check|confirm|verify)ing with\b"
    r"|h[iy] vọng|cảm ơn|希望(?:这|這|以上|对|對)|如(?:果您?)?(?:还|還)?有其他|(?:मुझे )?(?:आशा|उम्मीद) है)",
    re.I,
)
# What makes an offer state something after all.
_EMBEDS = re.compile(r", which |\b(?:because|i can confirm|hope you know|(?:share|explain|mention|note) that)\b", re.I)
# Remarks on what the sources lack, which no source could bear out.
_GAP = re.compile(
    r"\b(?:unable to|cannot) (?:fully )?answer\b|\b(?:none|neither) of the (?:\w+ )?(?:passages|documents|sources)\b"
    r"|\b(?:passages?|context|excerpts?|snippets?|documentation|the (?:\w+ )?(?:documents?|docs|sources))\b[^.]{0,100}"
    r"(?:\bnot|n't) (?:\w+ly )?(?:mention|provide|specify|contain|address|discuss|relate|relevant|go into|elaborate)"
    rf"|\b(?:no|not|nothing|\w+n't)\b[^.,;]{{0,60}}\b(?:mentioned|specified|given|provided|stated|listed|covered"
    rf"|described|addressed|discussed) (?:in|by) {_SOURCE}\W*$|^{_SOURCE} (?:is|are) (?:silent|unclear)\b",
    re.I,
)
# It is slow to search, and needs one of these.
_GAP_SIGNS = ("no", "n't", "unable", "neither", "silent", "unclear")
# Numbers that point into the answer or its sources, or count the answer's own items.
_LABEL_NUMBER = re.compile(
    r"\b(?:method|option|step|passage|part|source|document|excerpt|section|table|tip)s? \d+(?:(?:,| and|, and) \d\b)*"
    r"|\d+ (?:[a-z]+ )?(?:words|steps|ways|options|things|points|tips|reasons|passages|sources|takeaways)\b"
    r"|^[#* ]*\d{1,2}[.)] ",
    re.I,
)
_TURN = re.compile(r"[,;] (?:but|however|nhưng|tuy nhiên|लेकिन),? |[，；]但是?", re.I)
_REFUSALS = RefusalReader()


def has_figure(text: str) -> bool:
    return any(map(str.isdecimal, text)) and any(map(str.isdecimal, _LABEL_NUMBER.sub("", text)))


def asserted(sentence: str) -> str | None:
    """What a sentence asserts, if anything."""
    text = sentence.replace("**", "").replace("`", "")
    if text.endswith(("?", "？")):
        return None
    if _declines(text):
        clauses = _TURN.split(text, maxsplit=1)
        return next((found for part in clauses if not _declines(part) and (found := _without_courtesies(part))), None)
    return _without_courtesies(text)


def _without_courtesies(text: str) -> str | None:
    while (opener := _OPENER.match(text.replace("’", "'"))) and not has_figure(opener[0]):
        text = text[opener.end() :]
    if not _OFFER.match(text.replace("’", "'")) or has_figure(text) or _EMBEDS.search(text):
        return text if any(map(str.isalnum, text)) else None
    _, *turned = _TURN.split(text, maxsplit=1)
    return turned[0] if turned and not _OFFER.match(turned[0]) else None


def _declines(text: str) -> bool:
    if _REFUSALS.behavior(text) != "answer":
        return True
    return any(map(text.lower().__contains__, _GAP_SIGNS)) and bool(_GAP.search(text))
