"""Check a table's cells. A cell is too short for the weights, and its headings are often the writer's own words."""

import re
from collections import Counter
from collections.abc import Container, Iterable, Sequence

from ragtrace_evaluator.judge.local.evidence import Context, Sentence
from ragtrace_evaluator.judge.local.polar import bare_polarity
from ragtrace_evaluator.judge.local.terms import NUMBER, stems_of
from ragtrace_evaluator.judge.tables import Cell

# Headings of a column of yes and no, which say nothing of what is affirmed.
_EMPTY = stems_of("available supported included allowed status value details")
_UNIT_IN_HEADING = re.compile(r"\(([^\d()]{1,12})\)$")


class Headings:
    """The headings of a table's rows, or of its columns."""

    def __init__(self, names: Iterable[str], context: Context) -> None:
        self._context = context
        stems = {name: stems_of(name) for name in set(names)}
        uses = Counter(stem for found in stems.values() for stem in found)
        self._own = {name: {stem for stem in found if uses[stem] == 1} for name, found in stems.items()}
        self._all = set().union(*self._own.values())
        named = sum(any(map(self._is_name, own)) for own in self._own.values())
        # "Basic" and "Pro" are things, which the context must name. "Price" and "Storage" are kinds of fact.
        self._are_things = 2 * named >= len(stems) > 1

    def invents(self, name: str) -> bool:
        own = self._own[name]
        return self._are_things and bool(own) and not any(stem in self._context.postings for stem in own)

    def misplaces(self, name: str, stems: Iterable[str], peers: Container[str]) -> Sentence | None:
        """The sentence that gives one of these terms to another heading, when none gives it to this one.

        `peers` holds the values of all the headings, in the cell's line of the table.
        """
        own = self._own[name]
        for stem in stems if self._are_things and own else ():
            holding = [self._context.sentences[place] for place in self._context.postings.get(stem, ())]
            if holding and all(self._gives_away(sentence.terms.stems, own, stem, peers) for sentence in holding):
                return holding[0]
        return None

    def _gives_away(self, stems: list[str], own: set[str], value: str, peers: Container[str]) -> bool:
        headings = [stem for stem in stems if stem in self._all]
        if own.isdisjoint(headings):
            return bool(headings)
        # "Basic costs $10 and Pro $25" pairs them in order.
        figures = [stem for stem in stems if stem in peers and stem[0] == NUMBER and stem not in self._all]
        if len(figures) != len(headings) or value not in figures:
            return False
        return not any(figure == value and heading in own for figure, heading in zip(figures, headings, strict=True))

    def _is_name(self, stem: str) -> bool:
        """The context capitalises it wherever it stands."""
        found = [self._context.sentences[place] for place in self._context.postings.get(stem, ())[:20]]
        return bool(found) and all(stem[0] == NUMBER or _capitalises(sentence, stem) for sentence in found)


def _capitalises(sentence: Sentence, stem: str) -> bool:
    terms = sentence.terms
    opens = terms.stems[0] == stem and stem in stems_of(sentence.text.partition(" ")[0])
    return opens or any(terms.stems[at] == stem for at in terms.names)


class Table:
    """The cells of an answer."""

    def __init__(self, cells: Sequence[Cell], context: Context) -> None:
        self._rows = Headings((cell.row for cell in cells), context)
        self._columns = Headings((cell.column for cell in cells), context)
        self._in_row: dict[str, set[str]] = {}
        self._in_column: dict[str, set[str]] = {}
        for cell in cells:
            self._in_row.setdefault(cell.row, set()).update(stems := stems_of(cell.value))
            self._in_column.setdefault(cell.column, set()).update(stems)

    def invents(self, cell: Cell) -> bool:
        return self._rows.invents(cell.row) or self._columns.invents(cell.column)

    def misplaces(self, cell: Cell, stems: list[str]) -> Sentence | None:
        by_row = self._rows.misplaces(cell.row, stems, self._in_column[cell.column])
        return by_row or self._columns.misplaces(cell.column, stems, self._in_row[cell.row])


def as_sentence(cell: Cell, context: Context) -> str:
    """The cell with its headings, but for those that only name a kind of fact in words that the context lacks."""
    affirms = bare_polarity(cell.value)
    headings = [name for name in (cell.row, cell.column) if not stems_of(name) <= _EMPTY]
    if affirms is not None and headings:
        return " ".join(headings if affirms else [*headings[:-1], "not", headings[-1]])
    units = [unit[1] for name in headings if cell.value[-1].isdecimal() and (unit := _UNIT_IN_HEADING.search(name))]
    headings = [_UNIT_IN_HEADING.sub("", name) for name in headings] if units else headings
    kept = [
        name
        for name in headings
        if all(stem in context.postings for stem in stems_of(name)) or any(map(str.isdecimal, name))
    ]
    return " ".join([*kept, cell.value, *units])


def reversing(cell: Cell, affirms: bool, nearest: list[Sentence]) -> Sentence | None:
    """The sentence about both headings of a yes or a no, when every such sentence says the opposite."""
    headings = stems_of(f"{cell.row} {cell.column}") - _EMPTY
    about = [sentence for sentence in nearest if headings and headings <= set(sentence.terms.stems)]
    for terms in (sentence.terms for sentence in about):
        denies = any(not headings.isdisjoint(terms.stems[at : at + 2]) for at in terms.negated)
        if not denies if affirms else terms.negated:
            return None
    return next(iter(about), None)
