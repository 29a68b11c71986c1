"""The text of a web page, without its scripts and navigation."""

from html.parser import HTMLParser

_VOID = {"area", "base", "br", "col", "embed", "hr", "img", "input", "link", "meta", "source", "track", "wbr"}
_NO_CONTENT = {"script", "style", "noscript", "template", "nav", "title", "svg", "iframe", "button", "select", "dialog"}
_AROUND_CONTENT = {"header", "footer", "aside"}
_ROLES = {"navigation", "banner", "contentinfo", "search", "menu", "menubar"}
_NAMES = {"nav", "navbar", "navigation", "menu", "sidebar", "breadcrumb", "breadcrumbs", "toc", "footer", "headerlink"}
_HEADINGS = {"h1", "h2", "h3", "h4", "h5", "h6"}
_BLOCKS = {"p", "div", "section", "article", "main", "ul", "ol", "dl", "table", "pre", "blockquote", "hr", *_HEADINGS}
_DEEPEST = 512
"""As in browsers, elements below this depth become siblings."""
_LINES = {"br", "li", "tr", "dt", "dd", "caption", "figcaption", "summary"}


def text_of_html(markup: str) -> str:
    """Paragraphs stand apart by an empty line, and headings begin with `#`."""
    page = _Page()
    page.feed(markup)
    page.close()
    parts = [text for text, in_main in page.parts if in_main]
    if not "".join(parts).strip():
        parts = [text for text, _ in page.parts]
    blocks = (map(str.split, block.split("\n")) for block in "".join(parts).split("\0"))
    return "\n\n".join(filter(None, ("\n".join(" ".join(line) for line in block if line) for block in blocks)))


class _Page(HTMLParser):
    def __init__(self) -> None:
        super().__init__()
        self.parts: list[tuple[str, bool]] = []
        self._open: list[tuple[str, bool, bool]] = [("", False, False)]
        """Each element with whether it is left out, and whether it is in the page's main part."""

    def handle_starttag(self, tag: str, attrs: list[tuple[str, str | None]]) -> None:
        if tag == self._open[-1][0] and tag in ("p", "li", "dt", "dd", "td", "tr"):
            self._open.pop()  # their end tags are optional
        _, hidden, in_main = self._open[-1]
        given = {name: (value or "").lower() for name, value in attrs}
        names = {*given.get("class", "").split(), given.get("id")} if tag not in ("html", "body", "main") else set()
        hidden |= tag in _NO_CONTENT or "hidden" in given or given.get("role") in _ROLES or bool(names & _NAMES)
        hidden |= "display:none" in given.get("style", "").replace(" ", "")
        hidden |= tag in _AROUND_CONTENT and not in_main and all(name != "article" for name, *_ in self._open)
        if tag not in _VOID:
            del self._open[_DEEPEST:]
            self._open.append((tag, hidden, in_main or tag == "main" or given.get("role") == "main"))
        self._separate(tag)
        if tag in _HEADINGS:
            self._add("# ")

    def handle_endtag(self, tag: str) -> None:
        self._separate(tag)
        for place in range(len(self._open) - 1, 0, -1):
            if self._open[place][0] == tag:
                del self._open[place:]
                break

    def handle_data(self, data: str) -> None:
        self._add(data.replace("\n", " ").replace("\0", ""))

    def _separate(self, tag: str) -> None:
        self._add("\0" if tag in _BLOCKS else "\n" if tag in _LINES else " " if tag in ("td", "th") else "")

    def _add(self, text: str) -> None:
        if text and not self._open[-1][1]:
            self.parts.append((text, self._open[-1][2]))
