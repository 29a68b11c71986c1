"""Find e-mail addresses, phone and card numbers and API keys in text."""

import re
from collections.abc import Iterator
from typing import NamedTuple

_SECRET = re.compile(
    r"""(?<![A-Za-z0-9])(?:
        (?:sk|pk|rk|gsk|xai|pplx|pcsk|lsv2)[-_](?=[\w-]{0,200}[\dA-Z])[\w-]{16,}
      | (?:AKIA|ASIA)[A-Z0-9]{16} | AIza[\w-]{30,} | hf_[A-Za-z0-9]{30,}
      | gh[pousr]_[A-Za-z0-9]{30,} | github_pat_\w{30,} | glpat-[\w-]{20,} | xox[abprs]-[\w-]{10,}
      | eyJ[\w-]{8,2000}\.eyJ[\w-]{8,}\.[\w-]{8,}
      | -----BEGIN[A-Z ]{0,30}PRIVATE\ KEY-----[A-Za-z0-9+/=\s\\]*(?:-----END[A-Z ]{0,30}-----)?
    )
    | (?i:bearer\ |(?:api[_-]?key|secret(?:_access_key)?|token|password)["']?\ ?[:=]\ ?["']?)
      (?P<value>(?=[\w./+~-]{0,200}\d)[\w./+~-]{12,}=*)""",
    re.VERBOSE | re.ASCII,
)
# Letters up to U+1EFF cover Latin, Greek and Cyrillic, and leave out the Chinese that runs right up to an address.
_LETTER = "A-Za-z0-9\u00c0-\u1eff"
_EMAIL = re.compile(rf"[{_LETTER}._%+-]{{1,64}}@(?:[{_LETTER}-]{{1,63}}\.){{1,8}}[A-Za-z]{{2,24}}")
_CARD = re.compile(
    r"(?<![\dA-Za-z.])[2-6]\d{3}(?:\d{9,15}|([ -])\d{4}\1\d{4}\1\d{4}|([ -])\d{6}\2\d{4,5})(?![\dA-Za-z])"
)
_PHONE = re.compile(
    r"""(?<![\dA-Za-z_/\#$.-])(?:
        \+\d{1,3}(?:[ .-]?\(?\d\)?){7,13}                      # international
      | (?:1[ .-])?(?:\(\d{3}\)\ ?|\d{3}[.-])\d{3}[ .-]\d{4}   # North America
      | [2-9]\d{2}\ \d{3}\ \d{4} | [2-9]\d{2}[2-9]\d{6}
      | (?!\d\d[.-]\d\d[.-]\d{4}\b)\(?0[1-9](?:\)?[ .-]?\d){8,9}   # national, with a leading zero; not a date
      | 1[3-9]\d[ -]?\d{4}[ -]?\d{4}                           # China, mobile
    )(?![\dA-Za-z]|[.,-]\d)""",
    re.VERBOSE,
)
# Whatever is found holds one of these bytes; the capitals are for keys that start with AKIA, AIza or eyJ.
_NO_SIGNS = bytes(byte for byte in range(256) if byte not in b"0123456789@-_:=IJ")


class Finding(NamedTuple):
    kind: str
    start: int
    end: int


def find_sensitive(text: str) -> Iterator[Finding]:
    """Each `secret`, `email`, `card` and `phone` in the text. Findings of different kinds may overlap."""
    signs = text.encode(errors="replace").translate(None, _NO_SIGNS)
    if not signs:
        return
    if signs.strip(b"0123456789@") or "earer " in text or "EARER " in text:
        for match in _SECRET.finditer(text):
            yield Finding("secret", *match.span("value" if match["value"] else 0))
    if "@" in text:
        yield from (Finding("email", *match.span()) for match in _EMAIL.finditer(text))
    if len(signs) > 7:
        yield from (Finding("card", *match.span()) for match in _CARD.finditer(text) if _passes_luhn(match[0]))
        yield from (Finding("phone", *match.span()) for match in _PHONE.finditer(text))


def mask_pii(text: str) -> str:
    """A ready `mask`: replaces what it finds with [EMAIL], [PHONE], [CARD] or [SECRET]."""
    parts, position = [], 0
    for kind, start, end in sorted(find_sensitive(text), key=lambda found: (found.start, -found.end)):
        if start >= position:
            parts += [text[position:start], f"[{kind.upper()}]"]
        position = max(position, end)
    return "".join(parts) + text[position:]


def _passes_luhn(number: str) -> bool:
    digits = [int(character) for character in reversed(number) if character.isdigit()]
    if len(digits) == 15 and not number.startswith(("34", "37")):
        return False  # only American Express has 15 digits, and an IMEI passes the same check
    return (sum(digits[::2]) + sum(sum(divmod(2 * digit, 10)) for digit in digits[1::2])) % 10 == 0
