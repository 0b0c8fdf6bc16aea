"""The symbol table: what each name in a model stands for, including spellings from papers such as `I_nm`."""

import unicodedata
from collections.abc import Callable, Collection
from dataclasses import dataclass, field

from epidsl.diagnostics.collector import Abandoned, Fault, listing, suggest
from epidsl.diagnostics.records import Span
from epidsl.io.times.calendars import Calendar
from epidsl.model.spec import IndexSet, Kind, Spec
from epidsl.syntax import tree

BUILT_IN = {"t": "the time", "pi": "π"}
NOUNS: dict[Kind, str] = {
    "param": "a param",
    "compartment": "a compartment",
    "var": "a var",
    "let": "a let",
    "observe": "an observable",
    "random": "a random",
    "data": "a data column",
}


@dataclass(frozen=True)
class FamilyName:
    kind: Kind
    span: Span
    indices: tuple[str, ...]
    # The whole of its item in the declaration.
    definition: Span | None = None


@dataclass
class Names:
    """`failed` has the names whose declaration has an error. A use of one gets no further message."""

    indices: dict[str, IndexSet] = field(default_factory=dict)
    families: dict[str, FamilyName] = field(default_factory=dict)
    label_ranks: dict[str, int] = field(default_factory=dict)
    failed: set[str] = field(default_factory=set)
    functions: dict[str, tree.Item] = field(default_factory=dict)
    failed_functions: set[str] = field(default_factory=set)
    # The definition of each let and observable.
    lets: dict[str, tree.Expression] = field(default_factory=dict)
    calendar: Calendar | None = None
    # Only an arrow may have subscript letters, as in `Iₙₘ`.
    in_arrow: bool = False

    @classmethod
    def of(cls, spec: Spec) -> "Names":
        names = {each.name: FamilyName(each.kind, each.span, each.repeat.indices) for each in spec.families.values()}
        return cls(dict(spec.indices), names, functions=dict(spec.functions), calendar=spec.calendar)

    def claim(self, name: tree.Name) -> None:
        if name.text in BUILT_IN:
            message = f"'{name.text}' is {BUILT_IN[name.text]}, and cannot be declared"
            raise Fault("E0202", name.span, message, "choose another name")
        earlier = self.indices.get(name.text) or self.families.get(name.text) or self.functions.get(name.text)
        if earlier:
            raise duplicate(f"'{name.text}'", name.span, earlier.span)

    def index(self, name: tree.Name) -> IndexSet:
        if name.text in self.indices:
            return self.indices[name.text]
        if name.text in self.failed:
            raise Abandoned
        fix = suggest(name.text, self.indices, f"declare it: 'index {name.text} in 1..3'")
        raise Fault("E0204", name.span, f"'{name.text}' is not declared as an index", fix)

    def labels_of(self, index: str) -> Collection[str]:
        return self.indices[index].labels

    def is_label(self, word: str) -> bool:
        return any(word in self.labels_of(index) for index in self.indices)

    def family(self, reference: tree.Reference, kind: Kind | None = None) -> tree.Reference:
        """The reference under a declared name: `I_nm` becomes `I[n,m]`. `kind` is the kind of name expected."""
        if reference.name.text in self.families:
            return reference
        if reference.name.text.endswith("_") and reference.span.text.endswith("}"):
            return self.family(self._unbraced(reference), kind)
        spelled = _spelled_out(reference, self._rank, self.in_arrow)
        if spelled is None:
            raise self._undeclared(reference.name, kind)
        return spelled

    def _unbraced(self, reference: tree.Reference) -> tree.Reference:
        """`I_{n,m}` is the name `I_nm` if that is declared, and else `I[n,m]`."""
        name, subscripts = reference.name, reference.subscripts or ()
        words = [part.span.text for part in subscripts]
        joined, stem = name.text + "".join(words), name.text.rstrip("_")
        is_single = len(words) == 1 and words[0].isalnum()
        is_declared = joined in self.families and (is_single or all(len(word) == 1 for word in words))
        if is_declared or (is_single and self._rank(stem) != 1):
            return tree.Reference(reference.span, tree.Name(reference.span, joined), None)
        return tree.Reference(reference.span, tree.Name(name.span, stem), subscripts)

    def _rank(self, name: str) -> int | None:
        return len(self.families[name].indices) if name in self.families else None

    def arrow_label(self, reference: tree.Reference) -> tree.Reference:
        name = reference.name
        known = reference if name.text in self.label_ranks else _spelled_out(reference, self.label_ranks.get)
        if known is None and name.text in self.failed:
            raise Abandoned
        if known is None:
            fix = suggest(name.text, self.label_ranks, f"put the label before an arrow: '{name.text}: S -> I @ rate'")
            raise Fault("E0204", name.span, f"no arrow has the label '{name.text}'", fix)
        return known

    def _undeclared(self, name: tree.Name, kind: Kind | None) -> Abandoned:
        word = name.text
        if word in self.failed | self.failed_functions or any(_splits(word, stem) for stem in self.failed):
            return Abandoned()
        if function := self.functions.get(word):
            fix = f"write {word}({', '.join(parameter.text for parameter in function.parameters or ())})"
            return Fault("E0206", name.span, f"'{word}' is a function, and needs its arguments", fix)
        if word in self.indices or word in BUILT_IN:
            what = BUILT_IN.get(word, "an index")
            return Fault("E0206", name.span, f"'{word}' is {what}, which does not fit here", "name a declared family")
        fitting = [other for other, declared in self.families.items() if kind in (None, declared.kind)]
        example = f"declare it: 'compartment {word}'" if kind == "compartment" else f"declare it: 'param {word} = …'"
        if word in self.label_ranks:
            example = f"'{word}' labels an arrow; write count({word}) or incidence({word})"
        fix = suggest(word, fitting, example)
        for stem, declared in self.families.items():
            rest = word.removeprefix(stem)
            if declared.indices and rest != word and (rest[0] == "_" or rest.isdigit() or _is_lowered(rest)):
                fix = f"'{stem}' is declared as {stem}[{','.join(declared.indices)}]; write its subscripts in brackets"
        return Fault("E0204", name.span, f"'{word}' is not declared", fix)


def duplicate(what: str, span: Span, earlier: Span) -> Fault:
    if earlier.source is span.source:
        return Fault(
            "E0201", span, f"{what} is already declared on line {earlier.line}", "rename or remove one of them"
        )
    message = f"{what} is already declared on line {earlier.line} of {earlier.source.name}"
    fix = "only a file that includes the other may declare again, and only a param, an index, an initial count, "
    return Fault("E0201", span, message, f"{fix}the title or the 'time'; rename or remove one of them")


def _is_lowered(text: str) -> bool:
    return all(unicodedata.decomposition(character).startswith("<sub>") for character in text)


def _splits(word: str, stem: str) -> str:
    """The characters that would be subscripts if `word` spelled a member of `stem`, or nothing."""
    rest = unicodedata.normalize("NFKC", word.removeprefix(stem)) if word.startswith(stem) else ""
    if rest.startswith("_") and rest[1:].isalnum():
        return rest[1:]
    return rest if rest.isdecimal() or (rest.isalnum() and _is_lowered(word.removeprefix(stem))) else ""


def _spelled_out(
    reference: tree.Reference, rank: Callable[[str], int | None], in_arrow: bool = False
) -> tree.Reference | None:
    word, span = reference.name.text, reference.span
    if reference.subscripts is not None:
        return None
    stems = (word[:length] for length in range(1, len(word)))
    readings = {stem: _splits(word, stem) for stem in stems if 0 < (rank(stem) or 0) == len(_splits(word, stem))}
    if not in_arrow:
        readings = {stem: rest for stem, rest in readings.items() if rest.isdecimal() or word[len(stem)] == "_"}
    if len(readings) > 1:
        shown = listing((f"{stem}[{','.join(rest)}]" for stem, rest in readings.items()), joint="or")
        raise Fault("E0205", span, f"'{word}' could be {shown}", "write the one that you mean with brackets")
    for stem, rest in readings.items():
        subscripts = tuple(
            tree.Number(span, part) if part.isdecimal() else tree.Reference(span, tree.Name(span, part), None)
            for part in rest
        )
        return tree.Reference(span, tree.Name(span, stem), subscripts)
    return None
