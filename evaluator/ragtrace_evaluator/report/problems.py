"""Sum up what `check` found: one line for each kind of problem."""

import re
from collections.abc import Iterable, Iterator

from ragtrace_evaluator.read.text import shortened
from ragtrace_evaluator.report.escape import one_line

_MOST_PLACES = 3
_PLACED = re.compile(r"(?P<place>.*?\)): (?P<field>field '[^']*': )?(?P<text>.*)", re.DOTALL)
_PARTICULARS = re.compile(r"'.*'|\S*\d\S*")


def summed_up(problems: Iterable[str]) -> Iterator[str]:
    """A kind that is rare is listed in full."""
    kinds: dict[str, list[str]] = {}
    for message in problems:
        kinds.setdefault(_kind_of(message), []).append(one_line(message))
    for messages in kinds.values():
        if len(messages) <= _MOST_PLACES:
            yield from messages
            continue
        first = _PLACED.fullmatch(messages[0])
        file = first["place"].partition(", ")[0] + ", " if first else ""
        places = dict.fromkeys(found["place"] for message in messages if (found := _PLACED.fullmatch(message)))
        others = [shortened(place.removeprefix(file), 60) for place in list(places)[1:_MOST_PLACES]]
        also = f"; also {', '.join(others)}{', ...' * (len(places) > _MOST_PLACES)}" if others else ""
        yield f"{messages[0]} [{len(messages):,} like this{also}]"


def _kind_of(message: str) -> str:
    """The field and the advice, which the names and quotes in a message do not change."""
    found = _PLACED.fullmatch(message)
    if found is None:
        return message
    fault, _, advice = found["text"].rpartition("; ")
    return (found["field"] or "") + _PARTICULARS.sub("", advice if fault else " ".join(advice.split()[:3]))
