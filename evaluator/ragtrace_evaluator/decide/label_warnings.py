"""Labels that could not be looked for, never matched, or matched more than one thing."""

from collections import Counter
from collections.abc import Iterator

from ragtrace_evaluator.decide.table import Table
from ragtrace_evaluator.measure.documents import different_documents
from ragtrace_evaluator.read.text import counted, shortened

_IF_NEVER_FOUND = {
    "chunk": "check that labels and traces use one id scheme",
    "document": "check that chunks record this name as document_id or source, and pages as the labels number them",
    "quote": "a quote must stand in the documents word for word; `ragtrace check --corpus` lists those that do not",
}


def warnings_about_labels(table: Table) -> Iterator[str]:
    tallies = table.tallies
    if len(table.void):
        yield f"{counted(len(set(table.cases[table.void])), 'case')} could not be checked: {table.why_void}"
    if unread := tallies["lacks_text"] + tallies["partly_unread"]:
        yield (
            f"{counted(unread, 'case')} could not be ranked: the chunks lack the text, source or page that the labels "
            "name; give --corpus, or trace with capture='all'"
        )
    for kind, advice in _IF_NEVER_FOUND.items():
        if (count := tallies[f"{kind} labels"]) and not tallies[f"{kind} labels found"]:
            example = shortened(table.examples[f"{kind} label"], 60)
            yield f"none of {counted(count, f'{kind} label')} ever matched a chunk, such as {example!r}; {advice}"
    found: dict[str, dict[str, set[str]]] = {"document": {}, "page": {}, "section": {}, "unread": {}}
    for kind, label, other in sorted(table.matches):
        found[kind].setdefault(label, set()).add(other)
    if ambiguous := [
        (name, names) for name, paths in found["document"].items() if len(names := different_documents(paths)) > 1
    ]:
        name, names = ambiguous[0]
        told = counted(len(ambiguous), "ambiguous document name")
        yield f"{told}, such as {name!r}, which matches {names[0]} and {names[1]}; write the fuller path"
    steps = Counter(step for near in found["page"].values() for step in near)
    if (off := max(steps["-1"], steps["1"])) > 2 * steps["0"] + 1:
        yield f"{counted(off, 'page label')} missed by one page; loaders such as PyPDFLoader count pages from 0"
    if sections := found["section"]:
        yield f"{counted(len(sections), 'section label')} matched by document alone, since the chunks record no section"
    if found["unread"]:
        yield "some cases were scored by chunk ids alone: the chunks lack the text or source for their other labels"
