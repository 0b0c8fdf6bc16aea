"""Constant expressions as functions of the parameters, and what depends on a given set of parameters."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import fields, is_dataclass
from functools import cache
from itertools import chain, product
from typing import Any, Generic, TypeVar

import numpy as np

from epidsl.diagnostics.collector import Abandoned
from epidsl.diagnostics.records import Span
from epidsl.ir.operations import ARRAYS, strict
from epidsl.ir.program import Program
from epidsl.model import expressions as ex
from epidsl.model.constants import Binding, Constants, Member
from epidsl.model.expressions import Expr
from epidsl.model.network import WeightedSum
from epidsl.model.spec import Formula, IndexSet, Repeat, Timeline

Value = TypeVar("Value")
# A member of a family.
Key = tuple[str, Member]


class ConstantFolder(Generic[Value]):
    """Computes constant expressions with a back end. A subclass says what numbers, members and sums are there."""

    # This stands for a faulty part, such as a member that does not exist, which is harmless in an untaken branch.
    faulty = math.nan

    def __init__(self, constants: Constants, backend: Any, is_strict: bool = False) -> None:
        self.constants, self.sources = constants, cache(constants.sources)
        self._backend, self._is_strict = backend, is_strict
        self._nowhere = Span(constants.spec.source, 0, 0)

    def number(self, value: float) -> Value:
        raise NotImplementedError

    def member(self, name: str, member: Member) -> Value:
        raise NotImplementedError

    def total(self, terms: list[Value], /) -> Value:
        raise NotImplementedError

    def written(self, number: Expr) -> Value:
        return self.number(ex.number(number))

    def is_opaque(self, part: Expr) -> bool:
        """Whether the present value of a name or a sum will do in place of its definition."""
        return False

    def fold(self, expr: Expr, binding: Binding) -> Value:
        return ex.fold(expr, self._backend, lambda part: self._leaf(part, binding))

    def weighted_terms(self, node: WeightedSum, operands: Sequence[Value]) -> list[Value]:
        """The terms of a weighted sum as the model has them, each with the expression of its weight."""
        (total, weight, binding), constants = node.origin, self.constants
        terms = dict(zip(product(*(constants.domains[index] for index in total.indices)), operands, strict=True))
        return [
            self._backend.times(self.fold(weight, inner), terms[tuple(inner[index] for index in total.indices)])
            for inner in constants.terms(total, binding, Formula(total, self._nowhere))
        ]

    def _leaf(self, part: Expr, binding: Binding) -> Value:
        constants, formula = self.constants, Formula(part, self._nowhere)
        if part.is_Atom:
            return self.written(part)
        try:
            if isinstance(part, ex.Index | ex.Label) or self.is_opaque(part):
                return self.number(constants.value(formula, binding, self._is_strict))
            if isinstance(part, ex.Total):
                return self.total([self.fold(part.body, inner) for inner in constants.terms(part, binding, formula)])
            return self.member(part.name, constants.member(part, binding, formula))
        except Abandoned:
            return self.number(self.faulty)


class ParameterProgram:
    """The constants of a model as a program whose inputs are the `free` parameters. All other parameters are folded.

    `free` has each free member's position in a point. `members` has the registers of those and of what they determine.
    """

    def __init__(self, constants: Constants, free: Mapping[Key, int]) -> None:
        self.program, self.free = Program(), free
        families = constants.spec.families
        self.changed = followers(constants, {name for name, _ in free if families[name].kind == "param"})
        self._strict, self._lenient = (_Lowering(self, constants, is_strict) for is_strict in (True, False))
        for position, key in sorted({position: key for key, position in free.items()}.items()):
            self.program.parameter(position, _present(constants, key))
        self.members = {key: self.program.parameters[position] for key, position in free.items()}
        for name in filter(self.changed.__contains__, constants.order):
            for member, (_, value, binding) in self._strict.sources(name).items():
                if (name, member) not in free and isinstance(value, Formula) and self.is_read_by(value.expr):
                    self.members[name, member] = self.lower(value.expr, binding, families[name].kind == "param")

    def is_read_by(self, expr: Expr) -> bool:
        return mentions(expr, self.changed)

    def lower(self, expr: Expr, binding: Binding, is_strict: bool = True) -> int:
        """The register of a constant expression. Unless `is_strict`, `0/0` is 0 there, as in a rate."""
        return (self._strict if is_strict else self._lenient).fold(expr, binding)

    def member(self, key: Key) -> int:
        return self.members[key] if key in self.members else self.program.literal(_present(self._strict.constants, key))

    def positions(self, register: int) -> set[int]:
        """The positions of the free parameters that a value depends on."""
        needed = set(self.program.needs([register]))
        return {position for position, leaf in self.program.parameters.items() if leaf in needed}

    def at(self, registers: Sequence[int], points: np.ndarray) -> list[Any]:
        """The values at many points at once. The last axis of `points` is that of the parameters."""
        known = {leaf: points[..., position] for position, leaf in self.program.parameters.items()}
        return self.program.evaluate(ARRAYS, registers, known)


class _Lowering(ConstantFolder[int]):
    def __init__(self, parameters: ParameterProgram, constants: Constants, is_strict: bool) -> None:
        super().__init__(constants, strict(parameters.program) if is_strict else parameters.program, is_strict)
        self._parameters, self._is_read_by = parameters, cache(parameters.is_read_by)
        self._sums: dict[tuple[Expr, Member], int] = {}

    def number(self, value: float) -> int:
        return self._parameters.program.literal(value)

    def member(self, name: str, member: Member) -> int:
        return self._parameters.member((name, member))

    def total(self, terms: list[int]) -> int:
        return self._parameters.program.total(terms)

    def is_opaque(self, part: Expr) -> bool:
        return not self._is_read_by(part)

    def _leaf(self, part: Expr, binding: Binding) -> int:
        """A sum that many members share is lowered once."""
        if not isinstance(part, ex.Total):
            return super()._leaf(part, binding)
        key = part, tuple(binding[index] for index in self.constants.free_indices(part))
        if key not in self._sums:
            self._sums[key] = super()._leaf(part, binding)
        return self._sums[key]


def _present(constants: Constants, key: Key) -> float:
    """NaN for a parameter without a value, and for the initial value of a state."""
    value = None if constants.spec.reads[key[0]] else constants.known(*key)
    return math.nan if value is None else value


def followers(constants: Constants, params: set[str]) -> set[str]:
    """The given parameters, and all the parameters and constant lets that are derived from them."""
    spec, changed = constants.spec, set(params)
    for name in constants.order:
        formulas = [formula for given in constants.assignments.get(name, ()) for formula in given.formulas()]
        if name in spec.families and not spec.reads[name] and any(mentions(each.expr, changed) for each in formulas):
            changed.add(name)
    return changed


def decides_structure(constants: Constants, changed: set[str]) -> bool:
    """Whether any of these names decides which members and arrows exist, or the time range."""
    spec = constants.spec
    parts = [spec.indices, spec.families, spec.timeline, spec.arrows, spec.events, spec.noises, spec.phases]
    return any(mentions(expr, changed) for expr in (*constants.deciding, *_structural([*parts, constants.assignments])))


def mentions(expr: Expr, names: set[str]) -> bool:
    return any(isinstance(part, ex.Reference) and part.name in names for part in ex.walk(expr))


def _structural(thing: object, whole: bool = False) -> Iterator[Expr]:
    if isinstance(thing, Formula):
        yield from [thing.expr] if whole else chain.from_iterable(map(_fixed_operands, ex.walk(thing.expr)))
    elif isinstance(thing, dict | list | tuple):
        for item in thing.values() if isinstance(thing, dict) else thing:
            yield from _structural(item, whole)
    elif is_dataclass(thing) and type(thing).__module__ == Formula.__module__:
        for field in fields(thing):
            yield from _structural(getattr(thing, field.name), whole or isinstance(thing, IndexSet | Repeat | Timeline))


def _fixed_operands(part: Expr) -> Sequence[Expr]:
    if isinstance(part, ex.Total | ex.Past | ex.Over | ex.Lag):
        return part.operands[1:]
    if isinstance(part, ex.Apply) and part.name == "choose" and ex.free_indices(part.operands[0]):
        return part.operands[:1]
    return part.operands if isinstance(part, ex.Reference | ex.Count | ex.Incidence) else ()
