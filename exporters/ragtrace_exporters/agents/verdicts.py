"""What a grader's reply and an object's repr look like."""

import re

from ragtrace_exporters.jsontext import loads

_WORD = (
    r"(?:not?[ _-]|un|ir|in|fully |partially )?"
    r"(?:yes|no|true|false|relevant|grounded|supported|faithful|useful|correct|safe|valid|sufficient"
    r"|pass(?:ed)?|fail(?:ed)?|ok|accept(?:ed)?|approved?|reject(?:ed)?|\d+(?:\.\d+)?(?: ?/ ?\d+)?)"
)
_KEY = r"\w*(?:score|grade|verdict|rating|relevan|grounded|faithful|hallucinat|supported|datasource|route)\w*"
_GRADING = (
    r"\bgrad(?:e|ing)|judg|critiq|critic\b|hallucinat|grounded|groundedness|faithful|relevan|supported by"
    r"|evaluat|assess|verif|\brate\b|\bscore"
)
_PLAINLY_GRADING = (
    r"relevant\?|\bgrader\b|\b(?:assess|grad|rat)\w* (?:the )?relevance"
    r"|\b(?:is|does|whether) (?:this|the) (?:document|passage|chunk|context)\b.{0,40}(?:relevant|help|useful)"
)
_GRADER_NAME = r"(?<![a-z])(?:grad(?:e|ing)|judge|critiq|critic|hallucinat|groundedness|reflect(?:ion)?$)"
_REPR = r"\[?(?:[A-Za-z_][\w.]*\((?:\w+=|\)$)|<[\w.<>]+ (?:object|.*at 0x)|\w+=['\"].*['\"] \w+=)"


def is_verdict(reply: str) -> bool:
    """A bare yes, no or number, or a labelled grade. A short answer can look the same."""
    return bool(re.fullmatch(rf"\W*{_WORD}\W*", reply, re.IGNORECASE)) or is_labelled_grade(reply)


def is_labelled_grade(reply: str) -> bool:
    value = loads(reply.strip().removeprefix("```json").strip("`")) if "{" in reply[:12] else None
    if isinstance(value, dict):
        graded = any(re.fullmatch(_KEY, key, re.IGNORECASE) for key in value)
        texts = {key: item for key, item in value.items() if not re.search("reason|explan|feedback|rationale", key)}
        short = all(isinstance(item, bool | int | float) or len(str(item).split()) < 3 for item in texts.values())
        flags = bool(texts) and all(isinstance(item, bool) for item in texts.values())
        return (graded or flags) and short and "answer" not in value
    return bool(re.match(rf"\W*{_KEY}\W*[:=]\W*{_WORD}\b", reply, re.IGNORECASE))


def opens_with_verdict(reply: str) -> bool:
    return bool(re.match(rf"\W*{_WORD}\s*[.,:;\n-]", reply, re.IGNORECASE))


def asks_for_grade(prompt: str) -> bool:
    return bool(re.search(_GRADING, prompt, re.IGNORECASE))


def plainly_asks_for_grade(prompt: str) -> bool:
    return bool(re.search(_PLAINLY_GRADING, prompt, re.IGNORECASE))


def names_a_grader(name: str) -> bool:
    return bool(re.search(_GRADER_NAME, name, re.IGNORECASE))


def is_repr(text: str) -> bool:
    return bool(re.match(_REPR, text[:2000], re.DOTALL))
