"""Users' text stays text, wherever it is shown."""

import re

# Control characters, which drive terminals and are illegal in XML, and the marks that reorder a line.
_CONTROL = re.compile("[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ufffe\uffff]")
_MARKDOWN = re.compile(r"[\\`*\[\]|~$]|(?<![^\W_])_|_(?![^\W_])")
# What GitHub would turn into a link, a mention, an issue reference or an emoji.
_AUTOLINK = re.compile(
    r"(?<=:)(?=//)|(?<=www)(?=\.)|(?<=@)(?=[^\W\d])|(?<!\w#)(?<=#)(?=\d)|(?<=\s:)(?=\w+:)", re.IGNORECASE
)


def printable(text: object) -> str:
    whole = str(text)
    return whole if whole.isprintable() else _CONTROL.sub("\ufffd", whole.replace("\r\n", "\n"))


def one_line(text: object) -> str:
    return " ".join(printable(text).split())


def markdown(text: object) -> str:
    broken = _AUTOLINK.sub("\u200b", one_line(text))
    escaped = _MARKDOWN.sub(r"\\\g<0>", broken).replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")
    return re.sub(r"^(\d+(?=[.)] )|(?=[#+-]+ ))", r"\1\\", escaped)


def xml_text(text: str) -> str:
    return printable(text).replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")


def xml_attribute(text: str) -> str:
    """For use between double quotes."""
    return xml_text(text).replace('"', "&quot;").replace("\n", "&#10;").replace("\t", "&#9;")


def spreadsheet(text: object) -> str:
    """A leading apostrophe keeps a cell from being run as a formula."""
    cell = printable(text)
    return "'" + cell if cell.lstrip().startswith(("=", "+", "-", "@")) or cell.startswith("\t") else cell
