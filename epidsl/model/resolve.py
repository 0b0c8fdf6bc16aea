"""Name resolution, from the syntax tree to a `Spec`: every name is looked up, and every expression becomes sympy."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeVar

import networkx as nx
import sympy

from epidsl.diagnostics.collector import Collector, Fault, Made, suggest
from epidsl.diagnostics.records import Source, Span
from epidsl.io.times.clock import TimeRange
from epidsl.model import declarations, events, functions, usage
from epidsl.model.arrows import read_arrow, read_equation
from epidsl.model.expressions import Reference
from epidsl.model.includes import overridden_declarations
from epidsl.model.names import Names, duplicate
from epidsl.model.reader import Reader, check_bound, repeat_over
from epidsl.model.spec import (
    Arrow,
    Assignment,
    Family,
    Formula,
    IndexSet,
    Limits,
    Phase,
    Repeat,
    Spec,
    Timeline,
    scenario_items,
)
from epidsl.syntax import tree
from epidsl.syntax.parser import parse_setting

Statement = TypeVar("Statement", bound=tree.Statement)
Named = TypeVar("Named", tree.Scenario, tree.Phase)


def resolve(document: tree.Document, folder: Path, found: Collector) -> Spec:
    """Reports all faults to `found`, and gives the model without the statements that have them."""
    return _Resolver(document, folder, found).spec()


def resolve_settings(spec: Spec, settings: Sequence[Source], found: Collector) -> list[Assignment]:
    """Each setting is `NAME=VALUE`. A table in one is looked for in the working directory."""
    reader = Reader(Names.of(spec), Path(), found)
    assignments = []
    for source in settings:
        with found.attempt():
            assignments.append(declarations.read_setting(reader, parse_setting(source, found, spec.calendar)))
    _check_contexts(reader, spec)
    return assignments


def with_observable(spec: Spec, text: str, flag: str) -> Spec:
    """The model with one more observable, whose name is its own text. Raises `ModelError`."""
    found = Collector()
    reader = Reader(Names.of(spec), Path(), found)
    with found.attempt():
        value = parse_setting(Source(flag, f"condition = {text}"), found).value
        assert value is not None
        formula = check_bound(reader.formula(value, usage.OBSERVABLE), ())
        if reader.lookups.found:
            raise Fault("E0210", formula.span, "a subscript cannot follow the time here", "name it with 'observe'")
    _check_contexts(reader, spec)
    found.raise_if_failed()
    once, span = Repeat((), None), formula.span
    assignment = Assignment(span, Formula(Reference.of(text), span), once, formula)
    families = {**spec.families, text: Family("observe", text, span, once, assignment, None, None)}
    reads = {**spec.reads, text: usage.reads_of(formula.expr, spec.reads)}
    return replace(spec, families=families, reads=reads)


def _check_contexts(reader: Reader, spec: Spec) -> None:
    for formula, context in reader.contexts:
        with reader.found.attempt():
            usage.check_context(formula, context, spec.reads, spec.discrete)


class _Resolver:
    def __init__(self, document: tree.Document, folder: Path, found: Collector) -> None:
        self._document = document
        self._found = found
        self._names = Names(failed=set(document.unreadable), calendar=document.calendar)
        self._reader = Reader(self._names, folder, found)
        self._overridden = overridden_declarations(document, found)

    def spec(self) -> Spec:
        self._declare_indices()
        self._declare_families()
        self._declare_labels()
        functions.drop_recursive(self._names, self._found)
        indices = self._indices()
        self._names.indices |= indices
        families = self._families()
        values = {
            name: [family.assignment]
            for name, family in families.items()
            if family.assignment and family.kind not in ("compartment", "var")
        }
        order = usage.definition_order(indices, families, values, self._found)
        title, time = self._only(tree.Title, "'model'"), self._only(tree.Time, "'time'")
        discrete = time.discrete if time else "discrete" in self._document.unreadable
        phases = self._phases(discrete)
        arrows = self._each(tree.Arrow, lambda node: read_arrow(self._reader, node, discrete))
        arrows += [arrow for phase in phases for arrow in phase.arrows]
        arrows += self._each(tree.Equation, lambda node: read_equation(self._reader, node, discrete))
        acyclic = set(order)
        spec = Spec(
            source=self._document.source,
            title=title.text if title else None,
            timeline=self._timeline(time) if time else None,
            indices={name: index for name, index in indices.items() if name in acyclic},
            families={name: family for name, family in families.items() if name in acyclic},
            reads=usage.family_reads(order, families),
            inits=tuple(self._inits()),
            scenarios=self._scenarios(),
            infected=tuple(member for members in self._each(tree.Infected, self._infected) for member in members),
            arrows=tuple(sorted(arrows, key=lambda arrow: arrow.span.order)),
            events=tuple(self._each(tree.Event, lambda node: events.read_event(self._reader, node))),
            noises=tuple(self._each(tree.Noise, lambda node: events.read_noise(self._reader, node, discrete))),
            phases=tuple(phases),
            calls=self._reader.calls,
            functions=self._names.functions,
            lookups=tuple(self._reader.lookups.found),
            files=self._document.files,
            text=self._document.text,
        )
        _check_contexts(self._reader, spec)
        self._check_uncalled()
        if not self._found.failed:
            self._check_use(spec)
            self._check_curve_files(spec.timeline)
        return spec

    def _of_type(self, kind: type[Statement]) -> list[Statement]:
        return [statement for statement in self._document.statements if isinstance(statement, kind)]

    def _each(self, kind: type[Statement], read: Callable[[Statement], Made]) -> list[Made]:
        return self._found.keep(read, self._of_type(kind))

    def _only(self, kind: type[Statement], what: str) -> Statement | None:
        statements = self._document.in_force(self._of_type(kind))
        for later in statements[1:]:
            self._found.add(duplicate(what, later.span, statements[0].span).diagnostic)
        return statements[0] if statements else None

    def _index_statements(self) -> list[tree.Index]:
        return [node for node in self._of_type(tree.Index) if node.names[0].span not in self._overridden]

    def _declare_indices(self) -> None:
        for statement in self._index_statements():
            self._names.failed.update(name.text for name in statement.names)
            with self._found.attempt():
                # The ends of a range may name params, so they are read once those are declared.
                unread = Formula(sympy.S.Zero, statement.span)
                ranged = isinstance(statement.values, tree.Range)
                values = Limits(unread, unread) if ranged else declarations.listed_values(self._reader, statement)
                for name in statement.names:
                    self._names.claim(name)
                    self._names.indices[name.text] = IndexSet(name.text, name.span, values)
                    self._names.failed.discard(name.text)

    def _declare_families(self) -> None:
        for statement in self._of_type(tree.Declaration):
            for item in statement.items:
                if statement.keyword == "init" or item.target.name.span in self._overridden:
                    continue
                if item.parameters is not None:
                    self._declare_function(statement, item)
                    continue
                with self._found.attempt():
                    declarations.declare(self._names, statement.keyword, item)
                if item.target.name.text not in self._names.families:
                    self._names.failed.add(item.target.name.text)

    def _declare_function(self, statement: tree.Declaration, item: tree.Item) -> None:
        with self._found.attempt():
            if statement.where and all(other.parameters is not None for other in statement.items):
                raise Fault("E0101", statement.where.span, "a function takes no 'where'", "use 'if' in its body")
            functions.declare(self._names, item)
        if item.target.name.text not in self._names.functions:
            self._names.failed_functions.add(item.target.name.text)

    def _check_uncalled(self) -> None:
        """A call shows all the faults of a function's body. Without one, the names in it can still be checked."""
        for name, item in self._names.functions.items():
            if name not in self._reader.functions.called:
                own = {parameter.text for parameter in item.parameters or ()} | self._names.functions.keys()
                reader = Reader(self._names, self._reader.folder, scratch := Collector())
                reader.read(item.body)
                for fault in scratch.in_order():
                    if (
                        fault.code in ("E0204", "E0207")
                        and fault.span
                        and fault.span.text not in own | self._names.failed_functions
                    ):
                        self._found.add(fault)

    def _declare_labels(self) -> None:
        arrows = [*self._of_type(tree.Arrow), *(arrow for phase in self._of_type(tree.Phase) for arrow in phase.arrows)]
        for label in (arrow.label for arrow in arrows if arrow.label):
            self._names.label_ranks.setdefault(label.name.text, len(label.subscripts or ()))

    def _indices(self) -> dict[str, IndexSet]:
        parts = [(statement, name) for statement in self._index_statements() for name in statement.names]
        indices = self._found.keep(lambda part: declarations.read_index(self._reader, *part), parts)
        return {index.name: index for index in indices}

    def _families(self) -> dict[str, Family]:
        def read(statement: tree.Declaration) -> list[Family]:
            declared = self._names.families
            items = [
                item
                for item in statement.items
                if item.target.name.text in declared and declared[item.target.name.text].span == item.target.name.span
            ]
            axes = [declared[item.target.name.text].indices for item in items]
            # The `where` may be meant for an item that an including file has declared again.
            lost = [item.target for item in statement.items if item.target.name.span in self._overridden]
            axes += [tuple(part.span.text for part in target.subscripts or ()) for target in lost]
            parts = zip(items, declarations.share_where(self._reader, statement, axes), strict=False)
            return self._found.keep(lambda part: declarations.read_family(self._reader, *part), parts)

        statements = [statement for statement in self._of_type(tree.Declaration) if statement.keyword != "init"]
        families = {family.name: family for group in self._found.keep(read, statements) for family in group}
        # What is declared again keeps its position, which for a compartment is that of its column.
        names = (item.target.name.text for statement in statements for item in statement.items)
        return {name: families[name] for name in names if name in families}

    def _inits(self) -> Iterator[Assignment]:
        """Those of an including file come last, so that they win. A count that it declares again has no others."""
        rank = {source: number for number, source in enumerate(self._document.files)}
        statements = [statement for statement in self._of_type(tree.Declaration) if statement.keyword == "init"]
        again = {span.text for span in self._overridden}
        for statement in sorted(statements, key=lambda statement: rank[statement.span.source]):
            with self._found.attempt():
                for init in declarations.read_inits(self._reader, statement):
                    name = init.reference.name
                    if not (name in again and self._document.overrides(self._names.families[name].span, init.span)):
                        yield init

    def _timeline(self, node: tree.Time) -> Timeline:
        limits = None
        with self._found.attempt():
            read = self._reader.limits(node.range)
            limits = Limits(check_bound(read.low, ()), check_bound(read.high, ()))
        calendar = self._document.calendar
        return Timeline(node.span, limits, calendar.unit if calendar else node.unit, node.discrete, calendar)

    def _infected(self, node: tree.Infected) -> list[tuple[Repeat, Formula]]:
        members = self._found.every(lambda member: self._reader.member(member, "compartment"), node.members)
        return [(repeat_over(self._reader, [member], None), member) for member in members]

    def _named_once(self, kind: type[Named], what: str) -> dict[str, Named]:
        by_name: dict[str, Named] = {}
        for node in self._of_type(kind):
            first = by_name.setdefault(node.name.text, node)
            if first is not node:
                self._found.add(duplicate(f"the {what} '{node.name.text}'", node.name.span, first.span).diagnostic)
        return by_name

    def _phases(self, discrete: bool) -> list[Phase]:
        def read(node: tree.Phase) -> Phase:
            if not discrete:
                raise Fault("E0701", node.name.span, "a phase needs discrete time", "write 'time 0..100 day discrete'")
            actions = self._found.keep(lambda action: events.read_phase_action(self._reader, action), node.actions)
            arrows: list[Arrow] = self._found.keep(lambda arrow: read_arrow(self._reader, arrow, True), node.arrows)
            return Phase(node.span, node.name.text, tuple(actions), tuple(arrows), node.order)

        return self._found.keep(read, self._named_once(tree.Phase, "phase").values())

    def _scenarios(self) -> dict[str, tuple[Assignment, ...]]:
        nodes = self._named_once(tree.Scenario, "scenario")
        own = {name: self._scenario_items(node) for name, node in nodes.items()}
        graph = nx.DiGraph()
        graph.add_nodes_from(nodes)
        for name, node in nodes.items():
            for parent in node.parents:
                graph.add_edge(name, parent.text, span=parent.span)
                if parent.text not in nodes and parent.text not in self._document.unreadable:
                    fix = suggest(parent.text, nodes, "declare it, or remove 'extends'")
                    self._found.report("E0204", parent.span, f"there is no scenario '{parent.text}'", fix)
        while not nx.is_directed_acyclic_graph(graph):
            steps = nx.find_cycle(graph)
            chain = " -> ".join([steps[0][0], *(parent for _, parent in steps)])
            span = graph.edges[steps[-1]]["span"]
            self._found.report("E0203", span, f"a scenario extends itself: {chain}", "remove one 'extends'")
            graph.remove_edges_from(steps)
        whole: dict[str, tuple[Assignment, ...]] = {}
        for name in filter(nodes.__contains__, reversed(list(nx.topological_sort(graph)))):
            whole[name] = (*scenario_items([parent.text for parent in nodes[name].parents], whole), *own[name])
        return {name: whole[name] for name in nodes}

    def _scenario_items(self, node: tree.Scenario) -> list[Assignment]:
        items = self._found.keep(lambda item: declarations.read_setting(self._reader, item), node.items)
        first_of: dict[object, Assignment] = {}
        for item in items:
            first = first_of.setdefault(item.reference, item)
            if first is not item:
                what = f"this scenario's '{item.target.span.text}'"
                self._found.add(duplicate(what, item.target.span, first.span).diagnostic)
        return [replace(item, scenario=node.name.text) for item in items]

    def _check_curve_files(self, timeline: Timeline | None) -> None:
        ends = (timeline.limits.low.expr, timeline.limits.high.expr) if timeline and timeline.limits else ()
        numbers: list[Any] = [float(end) for end in ends] if all(end.is_Rational for end in ends) else []
        for span, table in self._reader.curve_files:
            if warning := table.doubt_of_times(
                TimeRange(timeline.unit if timeline else None, *numbers), self._document.calendar
            ):
                self._found.report("W1227", span, warning.cause, warning.fix)

    def _check_use(self, spec: Spec) -> None:
        if not spec.of_kind("compartment", "var", "observe"):
            start = Span(spec.source, 0, 0)
            self._found.report("E0211", start, "this model has nothing to simulate", "declare a compartment")
            return
        for family in spec.of_kind("param", "random"):
            if family.name not in self._reader.used and family.span.source is spec.source:
                message = f"the {family.kind} '{family.name}' is never used"
                self._found.report("W0212", family.span, message, "use it, or remove it")
