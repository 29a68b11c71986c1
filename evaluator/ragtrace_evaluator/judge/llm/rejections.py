"""Learn from a provider's error which of our own defaults to do without. A list of models would go stale."""

import re
from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Any

from ragtrace_evaluator.errors import InputError
from ragtrace_evaluator.read.text import shortened

_ABOUT_INPUT = re.compile(
    r"too long|context[ _](?:length|window|size)|request too large|too many input|content[ _](?:filter|management)"
)
_ABOUT_SUPPORT = re.compile(r"support|deprecat|not (?:allowed|permitted|enabled)|unrecogni|unknown|extra(?:neous| )")
_WORDS = {
    "temperature": re.compile(r"temperature"),
    "response_format": re.compile(r"response[ _]?format|json[ _](?:object|mode)"),
    "system": re.compile(r"system (?:message|prompt|role|instruction)|'system'|developer instruction"),
}
_LIMIT = re.compile(
    r"max(?:imum)?[ _]?(?:completion_|new_)?tokens.*?(?:limit of|at most|or equal to) `?(\d+)", re.DOTALL
)


class Rejected(Exception):
    """The provider will not take this request as it is. If it `is_mended`, the next will differ."""

    def __init__(self, message: str, is_mended: bool = False) -> None:
        super().__init__(shortened(message, 300))
        self.is_mended, self.is_about_input = is_mended, bool(_ABOUT_INPUT.search(message.lower()))


@dataclass
class Settings:
    own: dict[str, Any]
    """What the user asked for, which is never dropped."""
    has_own_limit: bool
    dropped: set[str] = field(default_factory=set)
    most_tokens: int | None = None

    def limit(self, wanted: int) -> int:
        return min(wanted, self.most_tokens or wanted)

    def rejected(self, message: str, named: object, sent: Collection[str], limit: int) -> Rejected:
        """`named` is the parameter that the error points to, if it does."""
        text = f"{named or ''} {message}".lower()
        if (found := _LIMIT.search(text)) and 0 < int(found[1]) < limit and not self.has_own_limit:
            self.most_tokens = int(found[1])
            return Rejected(message, is_mended=True)
        if _ABOUT_INPUT.search(text):
            return Rejected(message)
        is_unsupported = bool(_ABOUT_SUPPORT.search(text))
        ours = [name for name, words in _WORDS.items() if words.search(text)]
        ours += ["max_tokens"] * ("max_tokens" in text and (is_unsupported or "max_completion_tokens" in text))
        if ours := [name for name in ours if name in sent and name not in self.own]:
            self.dropped.add(ours[0])
            return Rejected(message, is_mended=True)
        words = re.findall(r"\w+", text.replace("_", ""))
        for name in self.own:
            if name == named or (is_unsupported and name.replace("_", "").lower() in words):
                raise InputError(f"the model rejects {name}: {shortened(message, 300)}; change that --judge-param")
        return Rejected(message)
