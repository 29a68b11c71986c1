"""Know the words in which an assistant talks of its answer, its sources and the conversation."""

import re
from collections.abc import Container

from ragtrace_evaluator.judge.local.terms import TextTerms, stems_of

# Words that any paraphrase brings in, whatever its subject.
GENERAL = stems_of("""
    able about above add additional allow among appear approach approximately area aspect available become begin
    between brief call certain characterized circumstance combination common compare complete consider consist contain
    continue create current depend describe desired detail determine difference different directly discuss due effective
    ensure especially essential exact explain factor feature find follow further general get give go good help
    highlight important indicate individual information involve keep key kind know known lead list located look main
    make many mean method more most much necessary need new now occur offer once only option part particular people per
    perform person place point possible potential present primary process proper provide purpose put range reason
    receive recommend refer regarding related remain report require respectively result say see serve several show
    similar simple situation specific start state step suggest summarize summary take tell thing together try type
    until use variety vary way whereas within work
    actually along appropriate basically crucial despite essentially notably relevant significant throughout ultimately
""")
_CHAT = stems_of("""
    everything anything something else hope hopefully happy glad delighted pleased pleasure welcome thanks ask assist
    assistance assistant useful helpful wish let feel hesitate anytime touch trouble concern confusion confusing
    frustrating understand appreciate patience great nice wonderful awesome luck journey smooth morning afternoon
    evening sorted worry curious wondering stuck ah oh
""")
_TALK = (
    GENERAL
    | _CHAT
    | stems_of("""
    document documentation docs source excerpt snippet text section material content base knowledge search retrieved
    supplied shared attached cited quoted reference relevant unrelated topic subject matter query request response
    answers questions table below earlier previous second third last two three agree consistent confirm cover address
    outline drawn come taken pulled solely entirely limited clear clarify clarification explanation overview breakdown
    recap rundown takeaway guidance depth fully full quick nothing all want reach always ready issue problem review
    check read walk dive deeper elaborate sense worth mind run right ai easy straightforward pretty quite
""")
)
_ABOUT_ITSELF = re.compile(
    r"\b(?:I|[Mm]e|[Mm]y|[Hh]ope\w*|[Pp]assages?|[Ee]xcerpts?|[Ss]nippets?|[Ss]ources?|context|docs|documentation"
    r"|[Tt]he(?:se)? (?:\w+ )?documents?|search results|(?:[Tt]his|[Tt]hese|[Tt]hat) (?:information|details|answer)"
    r"|table|above|below|questions?|[Hh]ere|easy|straightforward)\b"
)
_TO_THE_READER = re.compile(r"\b(?:you|please|just|let's|ah|oh)\b|!", re.I)
_LABEL = re.compile(r"[^\W\d][^:\d.,]{1,40}: (?=\S)")
_LONGEST_LABEL = 4


def is_talk(text: str, terms: TextTerms, asked: Container[str]) -> bool:
    """It speaks of the answer, its sources or the conversation, and names nothing but the question's subject."""
    return (
        all(stem in _TALK or stem in asked for stem in terms.stems)
        and not any(terms.stems[at] in asked for at in terms.negated)
        and any(stem not in asked for stem in terms.stems)
        and all(terms.stems[at] in asked or terms.stems[at] == "ai" for at in terms.names)
        and all(at in terms.spelled for at, stem in enumerate(terms.stems) if stem.startswith("#"))
        and bool(_ABOUT_ITSELF.search(text) or (_TO_THE_READER.search(text) and _CHAT.intersection(terms.stems)))
    )


def unlabelled(text: str, known: Container[str]) -> str:
    """A list item without a label of the writer's own, as in "Timing: refunds take five days"."""
    label = _LABEL.match(text)
    if label is None or label[0].count(" ") > _LONGEST_LABEL or any(stem in known for stem in stems_of(label[0])):
        return text
    return text[label.end() :] if stems_of(text[label.end() :]) else text
