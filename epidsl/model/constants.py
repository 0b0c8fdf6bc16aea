"""Everything that is known before a run: the values of indices, the members of families, and params."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from copy import copy
from dataclasses import replace
from functools import cache, partial, reduce
from itertools import product
from operator import add, itemgetter
from typing import Any, Self, TypeVar

import numpy as np
import sympy

from epidsl.diagnostics.collector import Abandoned, Collector, Fault, listing
from epidsl.diagnostics.errors import FileError
from epidsl.diagnostics.records import Span
from epidsl.ir.forms import scalars
from epidsl.ir.operations import strict
from epidsl.model import expressions as ex
from epidsl.model import extent
from epidsl.model.expressions import Expr
from epidsl.model.grids import LARGE, ArrayFamily, Axis, Grids
from epidsl.model.spec import Assignment, Changed, Family, Formula, IndexSet, Limits, Listed, Repeat, Spec, Tabled
from epidsl.model.usage import definition_order, reads_of
from epidsl.syntax import commas
from epidsl.syntax.spelling import Subscript, member_name, number_text

Binding = Mapping[str, Subscript]
Member = tuple[Subscript, ...]
Value = TypeVar("Value")

_STRICT = strict(scalars)
_CHANGES = {"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide}


class Missing(Abandoned):
    """A value depends on params that have none."""

    def __init__(self, params: frozenset[str]) -> None:
        self.params = params


class Constants:
    """`rigid` stays true as long as no parameter has decided which members or arrows exist.

    `deciding` has the condition of each `if` whose untaken branch is left out of the graph.
    """

    def __init__(self, spec: Spec, settings: Sequence[Assignment], found: Collector) -> None:
        self.spec = spec
        self.rigid = True
        self.deciding: set[Expr] = set()
        self.domains: dict[str, tuple[Subscript, ...]] = {}
        self.axes: dict[str, Axis] = {}
        self.members: dict[str, Mapping[Member, object]] = {}
        self.free_indices = cache(ex.free_indices)
        self.has_names = cache(lambda expr: any(isinstance(part, ex.Reference) for part in ex.walk(expr)))
        self._values: dict[str, Mapping[Member, float | Missing]] = {}
        self._totals: dict[tuple[Expr, Member], float] = {}
        self.grids = Grids(spec, self.axes, self._values, self._note_structural)
        self._combinations: dict[tuple[str, ...], list[Binding]] = {}
        self._extent, self._allowance = extent.Extent(spec), float(extent.MOST_COMBINATIONS)
        self._excess: Fault | None = None
        self._changes: dict[Assignment, dict[Member, Formula | float]] = {}
        self.assignments = _in_force(spec, settings)
        definitions = {name: self.assignments[name] for name, family in spec.families.items() if _is_defined(family)}
        self.order = definition_order(spec.indices, spec.families, definitions, found)
        found.keep(self._define, self.order)
        found.keep(self._check_range, spec.of_kind("param"))

    def stop_counting(self) -> None:
        """Stops counting towards the size limit, since a second pass over the statements adds nothing to the model."""
        self._allowance, self._excess = math.inf, None
        self._combinations.clear()

    def _define(self, name: str) -> None:
        if name in self.spec.indices:
            domain = self._domain(self.spec.indices[name])
            try:
                self._extent.check({**self.domains, name: domain})
            except Fault as excess:
                self._excess = self._excess or excess
                raise
            self.domains[name] = domain
            self.axes[name] = {value: position for position, value in enumerate(domain)}
            return
        family = self.spec.families[name]
        if self._define_array(family):
            return
        bindings = self.bindings(family.repeat, family.span)
        self.members[name] = dict.fromkeys(tuple(binding.values()) for binding in bindings)
        if not self.spec.reads[name]:
            self._values[name] = self._family_values(family)

    def _define_array(self, family: Family) -> bool:
        """Keeps a large constant family as an array, unless some member lacks a finite value."""
        name, indices, where = family.name, family.repeat.indices, family.repeat.where
        if self.spec.reads[name] or not LARGE <= math.prod(shape := self.grids.shape(indices)) <= extent.MOST_MEMBERS:
            return False
        holds = self.grids.compute(where.expr if where else sympy.S.One, indices, True)
        if np.isnan(holds).any() or np.count_nonzero(present := holds != 0) < LARGE:
            return False
        if where:
            self._note_structural(where.expr)
        axes = [self.axes[index] for index in indices]
        values = ArrayFamily(axes, np.full(shape, math.nan), present if where else None)
        self.members[name], is_strict = values, family.kind == "param"
        for assignment in self.assignments[name]:
            change = assignment.value if isinstance(assignment.value, Changed) else None
            given = change.by if change else assignment.value
            is_whole = assignment is family.assignment or _covers_family(assignment, self.spec)
            if is_whole and isinstance(given, Tabled | Formula):
                if isinstance(given, Tabled):
                    new = self._table(given, indices)
                else:
                    new = self.grids.compute(given.expr, indices, is_strict)
                values.array[...] = _CHANGES[change.sign](values.array, new) if change else new
            else:
                for member, (_, value, binding) in self._sources(assignment).items():
                    values[member] = math.nan
                    with suppress(Abandoned):
                        values[member] = value if isinstance(value, float) else self.value(value, binding, is_strict)
        values.array[~present] = math.nan
        if not np.isfinite(values.array[present]).all():
            return False
        self.count(indices, family.span)
        self._values[name] = values
        return True

    def _domain(self, index: IndexSet) -> tuple[Subscript, ...]:
        if not isinstance(index.values, Limits):
            return index.values
        low, high = (self._whole(end.expr, {}, end) for end in (index.values.low, index.values.high))
        span = index.values.low.span.to(index.values.high.span)
        if high < low:
            raise Fault("E0307", span, f"the range {low}..{high} is empty", "put the smaller end first")
        if high - low >= extent.MOST_MEMBERS:
            message = f"this index has more than {extent.MOST_MEMBERS:,} values"
            raise Fault("E0308", span, message, "use a smaller range")
        return tuple(range(low, high + 1))

    def _family_values(self, family: Family) -> dict[Member, float | Missing]:
        unset = Missing(frozenset([family.name]))
        values: dict[Member, float | Missing] = dict.fromkeys(self.members[family.name], unset)
        for member, (assignment, value, binding) in self.sources(family.name).items():
            try:
                number = value if isinstance(value, float) else self.value(value, binding, family.kind == "param")
            except Missing as missing:
                values[member] = missing
                continue
            if family.kind == "param" and not math.isfinite(number):
                message = f"'{member_name(family.name, member)}' comes out as {number_text(number)}"
                fix = "look for a division by 0, an overflow, or a root or logarithm of a negative number"
                raise Fault("E0209", _span_of(assignment, value), message, fix)
            values[member] = number
        return values

    def _check_range(self, family: Family) -> None:
        """Runs after all values are known, since a range may name parameters that are derived from this one."""
        if family.limits is None or family.name not in self._values:
            return
        if isinstance(values := self._values[family.name], ArrayFamily):
            ends = family.limits.low, family.limits.high
            least, most = (self.grids.compute(end.expr, family.repeat.indices, True) for end in ends)
            if (np.isnan(values.array) | ((least <= values.array) & (values.array <= most))).all():
                return
        for member, (assignment, value, _) in self.sources(family.name).items():
            number, binding = self.known(family.name, member), dict(zip(family.repeat.indices, member, strict=True))
            try:
                low, high = (self.value(end, binding) for end in (family.limits.low, family.limits.high))
            except Missing:
                continue
            if number is not None and not low <= number <= high:
                limits = f"{number_text(low)}..{number_text(high)}"
                message = f"'{member_name(family.name, member)}' is {number_text(number)}, outside its range {limits}"
                fix = f"change the value, or the range on {family.span.line_text}"
                raise Fault("E0213", _span_of(assignment, value), message, fix)

    def rebound(self, assignments: dict[str, list[Assignment]], values: Mapping[str, Mapping[Member, float]]) -> Self:
        """A copy with other values. The caller must supply and check all the values that are derived from them."""
        other = copy(self)
        other.assignments, other._totals = assignments, {}
        other._values = self._values | {name: {**self._values[name], **members} for name, members in values.items()}
        other.grids = Grids(self.spec, self.axes, other._values, other._note_structural)
        return other

    def known(self, name: str, member: Member) -> float | None:
        """The value of a param's member, if it has one."""
        value = self._values[name][member]
        return None if isinstance(value, Missing) else value

    def sources(self, name: str) -> dict[Member, tuple[Assignment, Formula | float, Binding]]:
        """For each member that has a value: the last assignment to it, its entry there, and the indices' values."""
        sources: dict[Member, tuple[Assignment, Formula | float, Binding]] = {}
        for assignment in self.assignments[name]:
            sources |= self._sources(assignment)
        return sources

    def _sources(self, assignment: Assignment) -> dict[Member, tuple[Assignment, Formula | float, Binding]]:
        targets, entries = self.targets(assignment).items(), self._entries(assignment)
        if isinstance(entries, dict):
            return {member: (assignment, entries[tuple(binding.values())], binding) for member, binding in targets}
        return {member: (assignment, entries, binding) for member, binding in targets}

    def targets(self, assignment: Assignment) -> dict[Member, Binding]:
        if assignment.reference.name not in self.members:
            raise Abandoned
        bindings, reference = self._filtered(assignment.repeat, assignment.span), assignment.reference
        if _covers_family(assignment, self.spec):
            members = self.members[reference.name]
            return {member: binding for binding in bindings if (member := tuple(binding.values())) in members}
        return {self.member(reference, binding, assignment.target): binding for binding in bindings}

    def _entries(self, assignment: Assignment) -> Formula | dict[Member, Formula | float]:
        indices, value = assignment.repeat.indices, assignment.value
        if isinstance(value, Formula):
            return value
        if isinstance(value, Changed):
            if assignment not in self._changes:
                self._changes[assignment] = self._changed(assignment, value)
            return self._changes[assignment]
        axes = [self.domains[index] for index in indices]
        if isinstance(value, Tabled):
            return dict(zip(product(*axes), self._table(value, indices).ravel().tolist(), strict=True))
        return dict(zip(product(*axes), self._flatten(value, indices), strict=True))

    def _changed(self, assignment: Assignment, change: Changed) -> dict[Member, Formula | float]:
        """The entries of `*=` or the like: each member's earlier formula, joined to the change."""
        name, before = assignment.reference.name, copy(self)
        before.assignments = {name: self.assignments[name][: self.assignments[name].index(assignment)]}
        earlier, amounts = before.sources(name), self._entries(replace(assignment, value=change.by))
        entries: dict[Member, Formula | float] = {}
        for member, binding in self.targets(assignment).items():
            if member not in earlier:
                message = f"{member_name(name, member)} has no value for '{change.sign}=' to change"
                raise Fault("E0214", assignment.span, message, "give it one where it is declared")
            (_, old, own), key = earlier[member], tuple(binding.values())
            if isinstance(old, Formula) and reads_of(old.expr, self.spec.reads):
                message = f"'{change.sign}=' cannot change {member_name(name, member)}, which starts at a random draw"
                raise Fault("E0502", assignment.span, message, "put a param in its law, and change that")
            amount = amounts[key] if isinstance(amounts, dict) else amounts
            old_expr, new = (
                sympy.Rational(repr(part)) if isinstance(part, float) else part.expr for part in (old, amount)
            )
            fixed = {index: own[index] for index in self.free_indices(old_expr) if binding.get(index) != own[index]}
            join = ex.add if change.sign in "+-" else ex.multiply
            new = ex.negated(new) if change.sign == "-" else ex.reciprocal(new) if change.sign == "/" else new
            entries[key] = Formula(join((ex.with_indices(old_expr, fixed), new)), assignment.span)
        return entries

    def _table(self, value: Tabled, indices: Sequence[str]) -> np.ndarray:
        try:
            return value.table.values([self.domains[index] for index in indices], indices)
        except FileError as error:
            raise Fault("E0306", value.span, error.cause, error.fix) from None

    def _flatten(self, value: Listed | Formula, indices: Sequence[str]) -> list[Formula]:
        if isinstance(value, Formula) and not indices:
            return [value]
        if not indices:
            fix = "give the name one index for each level of brackets, as in 'q[m] = [0.4, 0.6]'"
            raise Fault("E0304", value.span, "a single number is needed here, not a list", fix)
        size = len(self.domains[indices[0]])
        if isinstance(value, Formula) or len(value.items) != size:
            given = "a single value" if isinstance(value, Formula) else f"a list of {len(value.items)}"
            message = f"'{indices[0]}' has {size} values, but this is {given}"
            fix = f"give one entry for each of {listing(map(str, self.domains[indices[0]]))}"
            raise Fault("E0304", value.span, message, commas.with_advice(value.span, fix))
        return [entry for item in value.items for entry in self._flatten(item, indices[1:])]

    def bindings(self, repeat: Repeat, span: Span, outer: Binding | None = None) -> list[Binding]:
        """Every combination of the indices that `where` lets through, the last index fastest."""
        self.count(repeat.indices, span)
        return self._filtered(repeat, span, outer)

    def count(self, indices: Sequence[str], span: Span) -> None:
        """Counts the combinations of the indices towards the limit on the model's size."""
        if indices:
            self._allowance -= math.prod(self.grids.shape(indices))
            if self._excess or self._allowance < 0:
                self._excess = self._excess or extent.too_many_combinations(span)
                raise self._excess

    def _filtered(self, repeat: Repeat, span: Span, outer: Binding | None = None) -> list[Binding]:
        if any(index not in self.domains for index in repeat.indices):
            raise Abandoned
        axes, where = [self.domains[index] for index in repeat.indices], repeat.where
        combinations = math.prod(map(len, axes))
        if combinations > extent.MOST_COMBINATIONS:
            raise extent.too_many_combinations(span)
        try:
            passed = None if where is None else self.grids.passing(where.expr, repeat.indices, outer or {})
        except OverflowError:
            raise extent.tower(where.span if where else span) from None
        if outer is None and (combinations if passed is None else len(passed)) > extent.MOST_MEMBERS:
            raise extent.too_many_copies(span)
        if passed is None and outer is None:
            # The statements of a large model mostly run over the same indices, and can share their bindings.
            if repeat.indices not in self._combinations:
                self._combinations[repeat.indices] = [
                    dict(zip(repeat.indices, own, strict=True)) for own in product(*axes)
                ]
            return self._combinations[repeat.indices]
        kept = product(*axes) if passed is None else _combinations_at(passed, axes)
        every = ({**(outer or {}), **dict(zip(repeat.indices, values, strict=True))} for values in kept)
        return [binding for binding in every if where is None or self.structural(where.expr, binding, where)]

    def terms(self, total: ex.Total, binding: Binding, formula: Formula) -> list[Binding]:
        is_plain = total.condition.is_Number and total.condition
        where = None if is_plain else Formula(total.condition, formula.span, formula.places)
        bindings = self.bindings(Repeat(total.indices, where), formula.place(total), binding)
        if isinstance(total, ex.FamilyTotal) and total.body.name in self.members:
            present = self.members[total.body.name]
            return [inner for inner in bindings if tuple(inner[index] for index in total.indices) in present]
        return bindings

    def member(self, reference: Expr, binding: Binding, formula: Formula) -> Member:
        if reference.name not in self.members:
            raise Abandoned
        member = self.subscripts(reference, binding, formula)
        if member not in self.members[reference.name]:
            raise self._absent(reference.name, member, binding, formula.place(reference))
        return member

    def subscripts(self, reference: Expr, binding: Binding, formula: Formula) -> Member:
        return tuple(self.subscript(part, binding, formula, reference) for part in reference.operands)

    def subscripter(self, reference: Expr, formula: Formula) -> Callable[[Binding], Member]:
        """`subscripts` as a function of the binding, for a reference that many members evaluate."""
        if all(isinstance(part, ex.Index) for part in reference.operands):
            return tuple_getter([part.name for part in reference.operands])
        parts = [
            itemgetter(part.name)
            if isinstance(part, ex.Index)
            else memoised(partial(self.subscript, part, formula=formula, within=reference), self.free_indices(part), {})
            for part in reference.operands
        ]
        return lambda binding: tuple([part(binding) for part in parts])

    def subscript(self, part: Expr, binding: Binding, formula: Formula, within: Expr | None = None) -> Subscript:
        if isinstance(part, ex.Index):
            return binding[part.name]
        if isinstance(part, ex.Label):
            return part.name
        return self._whole(part, binding, Formula(part, formula.place(within), formula.places))

    def _absent(self, name: str, member: Member, binding: Binding, span: Span) -> Fault:
        family = self.spec.families[name]
        when = f" (for {listing(f'{index} = {value}' for index, value in binding.items())})" if binding else ""
        cause = f"the 'where' on {family.span.line_text} leaves it out"
        for index, value in zip(family.repeat.indices, member, strict=True):
            domain = self.domains[index]
            if value not in domain:
                ranged = isinstance(self.spec.indices[index].values, Limits)
                cause = f"'{index}' runs over {f'{domain[0]}..{domain[-1]}' if ranged else listing(map(str, domain))}"
        fix = f"{cause}; correct the subscript" + ", or leave that case out with 'where'" * bool(binding)
        return Fault("E0302", span, f"there is no {member_name(name, member)}{when}", fix)

    def _whole(self, expr: Expr, binding: Binding, formula: Formula) -> int:
        number = self.structural(expr, binding, formula)
        if not math.isfinite(number) or not math.isclose(number, round(number), rel_tol=1e-12):
            message = f"a whole number is needed here, not {number_text(number)}"
            raise Fault("E0302", formula.span, message, "round it with floor(…) or ceil(…)")
        return round(number)

    def _note_structural(self, expr: Expr) -> None:
        self.rigid = self.rigid and not self.has_names(expr)

    def structural(self, expr: Expr, binding: Binding, formula: Formula) -> float:
        """The value of an expression that decides which members and arrows exist."""
        self._note_structural(expr)
        try:
            number = self.evaluate(expr, binding, formula, _STRICT)
        except Missing as missing:
            message = f"the model's structure depends on {listing(sorted(missing.params))}, without a value"
            fix = "give a value in the model, in a scenario or with --set"
            raise Fault("E0214", formula.span, message, fix) from None
        if math.isnan(number):
            raise Fault("E0209", formula.span, "this is not a number", "look for 0/0, or a root of a negative number")
        return number

    def value(self, formula: Formula, binding: Binding, is_strict: bool = True) -> float:
        """Unless `is_strict`, `0/0` is 0, as in a rate."""
        return self.evaluate(formula.expr, binding, formula, _STRICT if is_strict else scalars)

    def evaluate(self, expr: Expr, binding: Binding, formula: Formula, maths: Any) -> float:
        if self.axes and not math.isnan(number := self.grids.entry(expr, binding, maths is _STRICT)):
            return number
        # A faulty part counts as NaN, so that it does no harm on the side of an `if` or `and` that is not taken.
        faults: list[Abandoned] = []

        def leaf(part: Expr) -> float:
            try:
                return self._leaf(part, binding, formula, maths)
            except Abandoned as fault:
                faults.append(fault)
                return math.nan

        number = float(_computed(expr, maths, leaf, formula))
        if faults and math.isnan(number):
            unknown = [fault.params for fault in faults if isinstance(fault, Missing)]
            raise Missing(frozenset().union(*unknown)) if unknown else faults[0]
        return number

    def _leaf(self, part: Expr, binding: Binding, formula: Formula, maths: Any) -> float:
        if isinstance(part, ex.Index | ex.Label):
            return self.grids.number(binding[part.name] if isinstance(part, ex.Index) else part.name)
        if isinstance(part, ex.Reference) and part.name in self._values:
            known = self._values[part.name][self.member(part, binding, formula)]
            if isinstance(known, Missing):
                raise Missing(known.params)
            return known
        if isinstance(part, ex.Total):
            key = (part, tuple(binding[index] for index in self.free_indices(part)))
            if key not in self._totals:
                terms = self.terms(part, binding, formula)
                self._totals[key] = reduce(add, (self.evaluate(part.body, at, formula, maths) for at in terms), 0.0)
            return self._totals[key]
        if part.is_Atom and part.is_number:
            return ex.number(part)
        raise Abandoned


def tuple_getter(indices: Sequence[str]) -> Callable[[Binding], Member]:
    if len(indices) == 1:
        return lambda binding: (binding[indices[0]],)
    return itemgetter(*indices) if indices else lambda _: ()


def memoised(
    function: Callable[[Binding], Value], indices: Sequence[str], known: dict[Member, Value]
) -> Callable[[Binding], Value]:
    """A function that reads only these indices, computed once for each combination of them."""
    key_of = tuple_getter(indices)

    def recalled(binding: Binding) -> Value:
        value = known.get(key := key_of(binding))
        if value is None:
            value = known[key] = function(binding)
        return value

    return recalled


def _combinations_at(positions: np.ndarray, axes: Sequence[Sequence[Subscript]]) -> Iterable[Member]:
    if not axes:
        return [()] * len(positions)
    columns = zip(axes, np.unravel_index(positions, [len(axis) for axis in axes]), strict=True)
    return zip(*(map(axis.__getitem__, own.tolist()) for axis, own in columns), strict=True)


def _computed(expr: Expr, maths: Any, leaf: Callable[[Expr], Any], formula: Formula) -> Any:
    try:
        return ex.fold(expr, extent.refusing_towers(maths), leaf)
    except OverflowError:
        raise extent.tower(formula.span) from None


def _span_of(assignment: Assignment, value: Formula | float) -> Span:
    return value.span if isinstance(value, Formula) else assignment.span


def _is_defined(family: Family) -> bool:
    return family.kind not in ("compartment", "var")


def _covers_family(assignment: Assignment, spec: Spec) -> bool:
    family = spec.families.get(assignment.reference.name)
    declared = tuple(map(ex.Index.of, family.repeat.indices)) if family else None
    return assignment.reference.operands == declared and assignment.repeat.where is None


def _in_force(spec: Spec, settings: Sequence[Assignment]) -> dict[str, list[Assignment]]:
    """The assignments to each family in the order in which they apply."""
    by_name = {name: [family.assignment] if family.assignment else [] for name, family in spec.families.items()}
    for assignment in spec.inits:
        by_name.get(assignment.reference.name, []).append(assignment)
    for assignment in settings:
        earlier = by_name.get(assignment.reference.name, [])
        if isinstance(assignment.value, Changed):
            # A parameter without a value still has none after a change.
            earlier += [assignment] if earlier else []
            continue
        # An assignment that a setting replaces is dropped, since its list may not fit an index that is also set.
        if _covers_family(assignment, spec):
            earlier.clear()
        earlier.append(assignment)
    return by_name
