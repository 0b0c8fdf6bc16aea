"""Builds the graph of values: one node for each distinct thing that a run computes."""

import math
from collections.abc import Callable
from functools import cache, cached_property, partial
from itertools import pairwise

from epidsl.diagnostics.collector import Abandoned, Collector, Fault, listing
from epidsl.diagnostics.records import Span
from epidsl.distributions.record import FAR
from epidsl.distributions.table import DISTRIBUTIONS, Form
from epidsl.ir.forms import scalars
from epidsl.model import expressions as ex
from epidsl.model import network as net
from epidsl.model.constants import Binding, Constants, Member, Missing, memoised
from epidsl.model.expressions import Expr
from epidsl.model.extent import MOST_OPERANDS
from epidsl.model.history import Lagging
from epidsl.model.shapes import PRODUCT, Shapes
from epidsl.model.sides import is_choice, slots_of, taken
from epidsl.model.spec import Family, Formula
from epidsl.model.weighted import Matrix, matrix_of
from epidsl.syntax.spelling import number_text

# These faults depend on a parameter's value, so they are harmless in a branch of an `if` that is never taken.
_OF_VALUES = frozenset({"E0209", "E0302", "E0504", "E0601", "E0620", "E0702", "E1225"})

# Gives the node of one expression for any values of its indices.
Builder = Callable[[Binding], int]


class Graph:
    """`counted` records where each `count(label)` is written, to be checked once all the arrows are known."""

    def __init__(self, constants: Constants, found: Collector) -> None:
        spec = constants.spec
        self.nodes: list[net.Node] = []
        self.members: dict[str, dict[Member, int]] = {}
        self.missing: set[str] = set()
        self.counted: dict[net.Firings, Span] = {}
        self._constants = constants
        self._shapes = Shapes(spec)
        self._node_ids: dict[net.Node, int] = {}
        self._built: dict[Expr, dict[Member, int]] = {}
        self.builder, self._strict_builder = cache(self._builder), cache(self._strict)
        self._matrix = cache(self._matrix_of)
        self._faulty: dict[int, Fault] = {}
        self._excused: set[Fault] = set()
        self._draws: dict[tuple[object, ...], int] = {}
        for family in spec.of_kind("compartment", "var"):
            if family.name in constants.members:
                members, is_compartment = constants.members[family.name], family.kind == "compartment"
                self.members[family.name] = {member: node for node, member in enumerate(members, len(self.nodes))}
                self.nodes += [net.State(family.name, member, is_compartment) for member in members]
        self.time = self.add(net.Time())
        defined = [spec.families[name] for name in constants.order if name in constants.members]
        found.keep(self._define, [family for family in defined if family.kind in ("let", "observe", "random", "data")])

    def _define(self, family: Family) -> None:
        self.members[family.name] = {
            member: self._definition(family, dict(zip(family.repeat.indices, member, strict=True)))
            for member in self._constants.members[family.name]
        }

    def _definition(self, family: Family, binding: Binding) -> int:
        """The node of one member. A fault in a let or a random is put off, as only untaken branches may use it."""
        expr = family.formula.expr
        while family.kind == "data" and is_choice(expr):
            condition, chosen, otherwise = expr.operands
            self._constants.deciding.add(condition)
            expr = chosen if self._constants.structural(condition, binding, family.formula) else otherwise
        try:
            return self._node(expr, binding, family.formula)
        except Fault as fault:
            if family.kind not in ("let", "random") or fault.diagnostic.code not in _OF_VALUES:
                raise
            self._faulty[node_id := self.add(net.Constant(0.0, False))] = fault
            return node_id

    def unexcused(self) -> list[Fault]:
        """The faults that were put off, except those that turned out to lie in an untaken branch of an `if`."""
        excused = {fault.diagnostic.span for fault in self._excused}
        return [fault for fault in self._faulty.values() if fault.diagnostic.span not in excused]

    def add(self, node: net.Node) -> int:
        node_id = self._node_ids.setdefault(node, len(self.nodes))
        if node_id == len(self.nodes):
            self.nodes.append(node)
        return node_id

    def constant(self, node: int) -> float | None:
        found = self.nodes[node]
        return found.value if isinstance(found, net.Constant) else None

    def number(self, formula: Formula, binding: Binding) -> float:
        """The value of a constant formula. If a parameter lacks a value, it is added to `missing` and this is NaN."""
        try:
            value = self._constants.value(formula, binding)
        except Missing as missing:
            self.missing |= missing.params
            return math.nan
        if math.isnan(value):
            raise Fault("E0209", formula.span, "this is not a number", "look for 0/0, or a root of a negative number")
        return value

    def node(self, formula: Formula, binding: Binding) -> int:
        return self._node(formula.expr, binding, formula)

    def strict_node(self, formula: Formula, binding: Binding) -> int:
        """As `node`, for a value in which `0/0` is a fault rather than 0."""
        return self._strict_builder(formula)(binding)

    def _strict(self, formula: Formula) -> Builder:
        expr, constants = formula.expr, self._constants
        if self._shapes.reads(expr):
            return self.builder(expr, formula)

        def build(binding: Binding) -> int:
            value = self.number(formula, binding)
            known = None if math.isnan(value) else value
            return self.add(net.Constant(known, not constants.has_names(expr), (expr, binding)))

        return memoised(build, constants.free_indices(expr), {})

    def _node(self, expr: Expr, binding: Binding, formula: Formula) -> int:
        return self.builder(expr, formula)(binding)

    def _builder(self, expr: Expr, formula: Formula) -> Builder:
        """Looks at the expression once, so that each member of a family costs little."""
        shapes = self._shapes
        build: Builder = partial(self._build, expr, formula=formula)
        if isinstance(expr, ex.Reference) and shapes.reads(expr) and expr.name in self.members:
            return self._reference(expr, formula)
        if shapes.has_shape(expr):
            build = self._computed(expr, formula)
        elif shapes.reads(expr) and shapes.is_sum(expr):
            build = partial(self._sum, [self.builder(term, formula) for term in expr.args])
        if not shapes.reads(expr).isdisjoint(("law", "column")):
            return build
        # The key is the expression and never its value, so that the graph is the same for all parameter values.
        return memoised(build, self._constants.free_indices(expr), self._built.setdefault(expr, {}))

    def _reference(self, expr: Expr, formula: Formula) -> Builder:
        members, subscripts, faulty = self.members[expr.name], self._constants.subscripter(expr, formula), self._faulty

        def build(binding: Binding) -> int:
            node_id = members.get(subscripts(binding))
            return self._build(expr, binding, formula) if node_id is None or node_id in faulty else node_id

        return build

    def _sum(self, terms: list[Builder], binding: Binding) -> int:
        return self.add(net.Sum(tuple([term(binding) for term in terms])))

    def _computed(self, expr: Expr, formula: Formula) -> Builder:
        shape, fillings = self._shapes.cut(expr)
        builders = [self.builder(part, formula) for part in fillings[: MOST_OPERANDS + 1]]

        def build(binding: Binding) -> int:
            if len(fillings) > MOST_OPERANDS:
                message = f"this has more than {MOST_OPERANDS:,} operands, other than the terms of long sums"
                raise Fault("E0104", formula.span, message, "name parts of it with 'let'")
            return self.add(net.Computed(shape, self._operands(shape, fillings, builders, binding)))

        return build

    def _total(self, total: ex.Total, binding: Binding, formula: Formula) -> int:
        if (matrix := self._matrix(total, formula)) is None:
            term = self.builder(total.body, formula)
            return self.add(net.Sum(tuple(map(term, self._constants.terms(total, binding, formula)))))
        node, outside = self.add(matrix.row(self._constants, binding)), matrix.form.outside
        return (
            node if outside is None else self.add(net.Computed(PRODUCT, (self._node(outside, binding, formula), node)))
        )

    def _matrix_of(self, total: ex.Total, formula: Formula) -> Matrix | None:
        form = self._shapes.factored(total)
        matrix = matrix_of(total, form, self._constants, self.builder(form.term, formula)) if form else None
        if matrix:
            self._constants.count((*matrix.rows, *total.indices), formula.place(total))
        return matrix

    def _build(self, expr: Expr, binding: Binding, formula: Formula) -> int:
        def nodes(parts: tuple[Expr, ...]) -> tuple[int, ...]:
            return tuple(self._node(part, binding, formula) for part in parts)

        if not self._shapes.reads(expr):
            return self.add(self._constant(expr, binding, formula))
        if expr is ex.TIME:
            return self.time
        if isinstance(expr, ex.Reference):
            if expr.name not in self.members:
                raise Abandoned
            node_id = self.members[expr.name][self._constants.member(expr, binding, formula)]
            if node_id in self._faulty:
                raise self._faulty[node_id]
            return node_id
        if isinstance(expr, ex.Total):
            return self._total(expr, binding, formula)
        if isinstance(expr, ex.Count | ex.Incidence):
            counter = self.firings(expr, binding, formula)
            self.counted.setdefault(counter, formula.place(expr))
            return self.add(counter if isinstance(expr, ex.Count) else net.Increase((self.add(counter),)))
        if isinstance(expr, ex.Column):
            return self.add(net.Column(expr.name, tuple(binding.items())))
        if isinstance(expr, ex.Over):
            return self.add(self._over(nodes(expr.operands), formula.place(expr)))
        if isinstance(expr, ex.Curve):
            return self.add(self._curve(expr, binding, formula))
        if isinstance(expr, ex.Draw):
            # A function may use its argument several times, and that is still one draw.
            if (key := (formula, expr, *binding.items())) not in self._draws:
                self._draws[key] = self.add(self._draw(expr.form, nodes(expr.operands), formula.place(expr)))
            return self._draws[key]
        if isinstance(expr, ex.Past):
            return self.add(self._past(nodes(expr.operands), formula.place(expr)))
        if isinstance(expr, ex.Lag):
            return self._lag(nodes(expr.operands), formula.place(expr))
        if isinstance(expr, ex.Integral):
            return self.add(net.Integral(nodes(expr.operands), formula.place(expr)))
        if isinstance(expr, ex.Reproduction):
            return self.add(net.Reproduction(formula.place(expr)))
        # What is left is an `if` that indices decide.
        condition, chosen, otherwise = expr.operands
        side = chosen if self._constants.structural(condition, binding, formula) else otherwise
        return self._node(side, binding, formula)

    def _operands(
        self, shape: Expr, fillings: tuple[Expr, ...], builders: list[Builder], binding: Binding
    ) -> tuple[int, ...]:
        """The nodes for a shape's slots. A faulty branch that is never taken, and its condition, become constants."""
        operands, faults = [], {}
        for position, build in enumerate(builders):
            try:
                operands.append(build(binding))
            except Fault as fault:
                if fault.diagnostic.code not in _OF_VALUES:
                    raise
                faults[position] = fault
                operands.append(self.time)
        if not faults:
            return tuple(operands)
        known = [self.constant(operand) for operand in operands]
        live = slots_of(taken(shape, known))
        if needed := live & faults.keys():
            raise faults[min(needed)]
        self._excused.update(faults.values())
        self._constants.rigid = False
        for position in sorted(set(range(len(operands))) - live):
            if known[position] is not None or position in faults:
                self._constants.deciding.update([] if position in faults else [fillings[position]])
                operands[position] = self.add(net.Constant(known[position] or 0.0, False))
        return tuple(operands)

    def firings(self, label: Expr, binding: Binding, formula: Formula) -> net.Firings:
        return net.Firings(label.name, tuple(map(str, self._constants.subscripts(label, binding, formula))))

    def _constant(self, expr: Expr, binding: Binding, formula: Formula) -> net.Constant:
        value = None
        try:
            value = self._constants.evaluate(expr, binding, formula, scalars)
        except Missing as missing:
            self.missing |= missing.params
        return net.Constant(value, not self._constants.has_names(expr), (expr, binding))

    def _curve(self, expr: ex.Curve, binding: Binding, formula: Formula) -> net.Curve:
        span = formula.place(expr)
        numbers = [self.number(Formula(part, span, formula.places), binding) for part in expr.operands]
        if any(map(math.isinf, numbers)):
            message = f"a time or a value of this '{expr.name}' is infinite"
            raise Fault("E0209", span, message, "look for a division by 0")
        knots, heights = numbers[: len(numbers) // 2], numbers[len(numbers) // 2 :]
        for earlier, later in pairwise(knots):
            if later < earlier:
                message = f"the times of this '{expr.name}' go back from {number_text(earlier)} to {number_text(later)}"
                raise Fault("E0601", span, message, "list the times in increasing order")
        snapped = tuple(float(scalars.snap(knot)) for knot in knots)
        origin = expr, tuple((index, binding[index]) for index in self._constants.free_indices(expr))
        return net.Curve(expr.name == "interpolate", snapped, tuple(heights), origin, (self.time,))

    def _draw(self, form: Form, operands: tuple[int, ...], span: Span) -> net.Draw:
        copies, *arguments = (self.constant(operand) for operand in operands)
        known = [argument for argument in arguments if argument is not None]
        if copies is not None and not (copies >= 0 and copies.is_integer()):
            message = f"'SumOf' cannot add {number_text(copies)} draws"
            raise Fault("E0504", span, message, "give a whole number from 0 up")
        if len(known) == len(arguments) and not DISTRIBUTIONS[form].allows(*known):
            raise law_fault("E0504", form, known, span)
        return net.Draw(form, operands, span)

    def _over(self, operands: tuple[int, ...], span: Span) -> net.Increase:
        incidence, length = operands
        value, stepped = self.constant(length), self._constants.spec.discrete
        if value is not None and not (0 < value < math.inf and (not stepped or scalars.snap(value) % 1 == 0)):
            fix = "in discrete time, give a whole number from 1 up" if stepped else "give a finite time above 0"
            raise Fault("E1225", span, f"'incidence' cannot count over a time of {number_text(value)}", fix)
        return net.Increase((self.nodes[incidence].operands[0], length))

    def _lag(self, operands: tuple[int, ...], span: Span) -> int:
        source, length = operands
        value, stepped = self.constant(length), self._constants.spec.discrete
        if value is not None and not (0 <= value < math.inf and (not stepped or scalars.snap(value) % 1 == 0)):
            fix = "in discrete time, give a whole number from 0 up" if stepped else "give a finite time of 0 or more"
            raise Fault("E0620", span, f"the lag is {number_text(value)}", fix)
        return source if value == 0 else self._lagging.of(source, length, span)

    @cached_property
    def _lagging(self) -> Lagging:
        timeline = self._constants.spec.timeline
        start = float(scalars.snap(self.number(timeline.limits.low, {}))) if timeline and timeline.limits else 0.0
        return Lagging(self.nodes, self.add, start, self._constants.deciding)

    def _past(self, operands: tuple[int, ...], span: Span) -> net.Past:
        newest, oldest = self.constant(operands[1]), self.constant(operands[2])
        if newest is None or oldest is None:
            return net.Past(operands)
        if not (newest.is_integer() and oldest.is_integer() and 0 <= newest <= oldest):
            message = f"'past' cannot look from {number_text(newest)} to {number_text(oldest)} steps ago"
            raise Fault("E0702", span, message, "give whole numbers with 0 <= i <= j")
        return net.Past(operands)


def law_fault(code: str, form: Form, arguments: list[float], span: Span, when: str = "") -> Fault:
    distribution = DISTRIBUTIONS[form]
    values = (number_text(value * math.inf if abs(value) == FAR else value) for value in arguments)
    given = values if distribution.takes_lists else map("{} = {}".format, distribution.arguments, values)
    message = f"{when}there is no {distribution.name} law with {listing(given)}"
    return Fault(code, span, message, f"it needs {distribution.needs}")
