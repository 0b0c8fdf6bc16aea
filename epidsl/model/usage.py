"""Dependencies: the topological order of definitions, cycles among them, and what each expression may read."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import networkx as nx

from epidsl.diagnostics.collector import Collector, Fault
from epidsl.distributions.table import DISTRIBUTIONS
from epidsl.model import expressions as ex
from epidsl.model.expressions import Expr
from epidsl.model.spec import Assignment, Family, Formula, IndexSet, Limits, Reading


@dataclass(frozen=True)
class Usage:
    """A use of an expression, such as a rate or a stay, and what the expression may then depend on."""

    noun: str
    allowed: frozenset[Reading]
    fix: str


_STATE: frozenset[Reading] = frozenset({"compartment", "var", "time", "count", "past", "history"})
_NO_LAG = "keep the value in a var with 'set', and lag that"
_NO_LAW = "a law fits in a stay, an init, an action or an 'every'; to draw once a run, write 'var k = Uniform(0, 1)'"

CONSTANT = Usage("a constant", frozenset(), "use numbers and params here; what changes in a run is a 'let'")
SUBSCRIPT = Usage("a subscript", frozenset({"time"}), "use the time, params and indices; or choose with 'if'")
CHOICE_OF_LAW = Usage("the choice of a data line's law", frozenset(), "put the 'if' within the law's arguments")
INITIAL = Usage("an initial value", frozenset({"law"}), "use numbers, params and laws: 'S = N - I0, I = I0'")
STAY = Usage("a stay", frozenset({"var", "time", "law"}), "use params, vars, laws and the time of entry")
RATE = Usage("a rate", _STATE, _NO_LAW)
PROBABILITY = Usage("a branch's probability", _STATE, _NO_LAW)
CONDITION = Usage("a condition", _STATE, _NO_LAW)
NOISE = Usage("a noise term", _STATE, _NO_LAW)
LET = Usage("a let", _STATE, "name a law with 'random'")
OBSERVABLE = Usage("an observable", _STATE | {"incidence", "R"}, "for noisy observations write a 'data' line")
ACTION = Usage("an action", _STATE | {"law"}, "")
DELAY = Usage("a delay", _STATE | {"law"}, "")
INTEGRAND = Usage("an integrand", _STATE, "to integrate a draw, keep it in a var with 'set'")
RANDOM = Usage("a random", _STATE | {"law"}, "")
DATA = Usage("a data line", _STATE | {"law", "incidence", "column"}, "")

_DESCRIPTIONS: dict[Reading, str] = {
    "compartment": "a compartment",
    "var": "a var",
    "time": "the time",
    "count": "a count of firings",
    "incidence": "incidence",
    "past": "the past of a var",
    "law": "a random draw",
    "data": "a data column",
    "column": "a column of the data file",
    "history": "a lag or an integral",
    "R": "the reproduction number",
}
_FIXES: dict[Reading, str] = {
    "R": "only 'observe' may use reproduction_number(); elsewhere write its formula, such as beta * S / N / gamma",
    "incidence": "only 'observe' and 'data' may use incidence, as it depends on the output times; use count(…)",
    "column": "only a 'data' line may use column(…); elsewhere read a file with schedule(…) or interpolate(…)",
    "data": "use what the data column scatters about",
}
_OWN_READINGS: dict[type, Reading] = {
    ex.Curve: "time",
    ex.Count: "count",
    ex.Incidence: "incidence",
    ex.Past: "past",
    ex.Lag: "history",
    ex.Integral: "history",
    ex.Reproduction: "R",
    ex.Draw: "law",
    ex.Column: "column",
}


def definition_order(
    indices: Mapping[str, IndexSet],
    families: Mapping[str, Family],
    values: Mapping[str, Sequence[Assignment]],
    found: Collector,
) -> list[str]:
    """Indices and families, each after all that define it. Those on a cycle are reported and left out.

    `values` has the assignments in force for each param, let and random.
    """
    graph = nx.DiGraph()
    graph.add_nodes_from([*indices, *families])
    for name, index in indices.items():
        if isinstance(index.values, Limits):
            _add_needs(graph, name, (index.values.low, index.values.high))
    for name, family in families.items():
        graph.add_edges_from((name, axis, {"span": family.span}) for axis in family.repeat.indices)
        _add_needs(graph, name, [family.repeat.where] if family.repeat.where else [])
        for assignment in values.get(name, ()):
            _add_needs(graph, name, assignment.formulas())
            _add_needs(graph, name, [Formula(part, assignment.span) for part in assignment.reference.operands])
    position = {name: number for number, name in enumerate(graph)}
    for component in list(nx.strongly_connected_components(graph)):
        first = min(component, key=position.__getitem__)
        if len(component) > 1 or graph.has_edge(first, first):
            steps = nx.find_cycle(graph.subgraph(component), first)
            chain = " -> ".join([steps[0][0], *(needed for _, needed in steps)])
            message = f"'{steps[0][0]}' is defined in terms of itself: {chain}"
            found.report("E0203", graph.edges[steps[0]]["span"], message, "give one of them a value of its own")
            graph.remove_nodes_from(component)
    return [name for name in reversed(list(nx.topological_sort(graph))) if name in indices or name in families]


def _add_needs(graph: nx.DiGraph, name: str, formulas: Iterable[Formula]) -> None:
    for formula in formulas:
        for part in ex.walk(formula.expr):
            if isinstance(part, ex.Reference | ex.Index):
                graph.add_edge(name, part.name, span=formula.place(part))
            elif isinstance(part, ex.Total):
                graph.add_edges_from((name, index, {"span": formula.place(part)}) for index in part.indices)


def family_reads(order: Sequence[str], families: Mapping[str, Family]) -> dict[str, frozenset[Reading]]:
    reads: dict[str, frozenset[Reading]] = {}
    for family in (families[name] for name in order if name in families):
        if family.kind == "param":
            reads[family.name] = frozenset()
        elif family.kind == "compartment" or family.kind == "var" or family.kind == "data":
            reads[family.name] = frozenset({family.kind})
        else:
            reads[family.name] = reads_of(family.formula.expr, reads)
    return reads


def reads_of(expr: Expr, reads: Mapping[str, frozenset[Reading]]) -> frozenset[Reading]:
    return frozenset().union(*(_reads_directly(part, reads) for part in ex.walk(expr)))


def _reads_directly(part: Expr, reads: Mapping[str, frozenset[Reading]]) -> frozenset[Reading]:
    if isinstance(part, ex.Reference):
        return reads.get(part.name, frozenset())
    if part is ex.TIME:
        return frozenset({"time"})
    return frozenset({_OWN_READINGS[type(part)]} if type(part) in _OWN_READINGS else ())


def check_context(formula: Formula, context: Usage, reads: Mapping[str, frozenset[Reading]], discrete: bool) -> None:
    pending = [(formula.expr, context)]
    while pending:
        part, use = pending.pop()
        if forbidden := sorted(_reads_directly(part, reads) - use.allowed):
            raise _misplaced(formula, part, forbidden[0], use)
        if isinstance(part, ex.Past) and not discrete:
            raise Fault("E0701", formula.place(part), "'past' needs discrete time", "write 'time 0..100 day discrete'")
        if isinstance(part, ex.Draw) and DISTRIBUTIONS[part.form].mixed and context is not DATA:
            message = "outside a 'data' line, 'ZeroInflated' takes a law of whole numbers"
            raise Fault("E0502", formula.place(part), message, "write Bernoulli(1 - p) * law")
        if isinstance(part, ex.Lag):
            use = Usage("a lag", use.allowed - {"law", "past", "column"}, _NO_LAG)
        use = INTEGRAND if isinstance(part, ex.Integral) else use
        inner = [(operand, CONSTANT if _is_fixed(part, k) else use) for k, operand in enumerate(ex.operands(part))]
        pending += reversed(inner)


def _is_fixed(part: Expr, position: int) -> bool:
    """Whether that operand must be known before a run: a subscript, a knot, a `where` or the end of a window."""
    if isinstance(part, ex.Total | ex.Past | ex.Over | ex.Lag):
        return position > 0
    return isinstance(part, ex.Reference | ex.Count | ex.Incidence | ex.Curve)


def _misplaced(formula: Formula, part: Expr, reading: Reading, context: Usage) -> Fault:
    span = formula.place(part)
    through = f", as it does through '{part.name}'" if isinstance(part, ex.Reference) else ""
    message = f"{context.noun} cannot depend on {_DESCRIPTIONS[reading]}{through}"
    return Fault("E0502" if reading == "law" else "E0210", span, message, _FIXES.get(reading, context.fix))
