"""Computes constant expressions with NumPy, for all combinations of their indices at once.

Whatever has a fault or no value is NaN here. The caller then computes that entry by itself, which gives the message.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, partial
from itertools import compress, product
from operator import getitem
from typing import Any

import numpy as np

from epidsl.ir.forms import intervals, scalars
from epidsl.ir.operations import ARRAYS, STRICT_ARRAYS, Operation, backend_of, strict
from epidsl.model import expressions as ex
from epidsl.model.expressions import Expr
from epidsl.model.extent import MOST_COMBINATIONS, refusing_towers
from epidsl.model.spec import Spec
from epidsl.syntax.spelling import Subscript

Binding = Mapping[str, Subscript]
Member = tuple[Subscript, ...]
# The position of each value of an index.
Axis = Mapping[Subscript, int]

# From this many members or terms up, a family or a sum is kept as an array.
LARGE = 50_000
# An array costs about as much as `_SETUP` entries computed one by one, and one more for every `_SPEEDUP` of its own.
_SETUP, _SPEEDUP = 16, 100
_LARGEST_BLOCK, _MOST_AXES = 16_384, 30
# IEEE 754 fixes the results of these, so arrays and single numbers agree to the last bit.
_EXACT = {"plus", "minus", "negative", "times", "over", "product", "quotient", "sqrt", "absolute", "mod"}
_EXACT |= {"minimum", "maximum", "choose"}


def _like_scalars(operation: Operation) -> Callable[..., Any]:
    """NumPy's vector loops may round differently from its scalar ones, so small arrays are computed entry by entry."""
    if operation.kind != "arithmetic" or operation.name in _EXACT:
        return getattr(ARRAYS, operation.name)
    one_by_one = np.vectorize(getattr(scalars, operation.name), otypes=[float])
    return lambda *operands: (operation.array if np.broadcast(*operands).size >= LARGE else one_by_one)(*operands)


@cache
def _backend(is_strict: bool) -> Any:
    lenient = backend_of(_like_scalars)
    return refusing_towers(strict(lenient) if is_strict else lenient)


_STRICT_INTERVALS = strict(intervals)


class ArrayFamily(Mapping[Member, float]):
    """The values of a family, with an axis for each index. `present` marks the members that a `where` leaves."""

    def __init__(self, axes: Sequence[Axis], array: np.ndarray, present: np.ndarray | None = None) -> None:
        self.axes, self.array, self._present = axes, array, present

    def __getitem__(self, member: Member) -> float:
        position = tuple(map(getitem, self.axes, member))
        if len(member) != len(self.axes) or (self._present is not None and not self._present[position]):
            raise KeyError(member)
        return self.array.item(*position)

    def __setitem__(self, member: Member, value: float) -> None:
        self.array[tuple(map(getitem, self.axes, member))] = value

    def __iter__(self) -> Iterator[Member]:
        return product(*self.axes) if self._present is None else compress(product(*self.axes), self._present.flat)

    def __len__(self) -> int:
        return self.array.size if self._present is None else int(self._present.sum())


@dataclass
class _Demand:
    """Each call for one entry takes `cost` from `credit`. Once that is spent, computing all entries is cheaper."""

    indices: Sequence[str]
    cost: int
    credit: float
    values: ArrayFamily | None = None


class Grids:
    """`axes` and `values` have what is known of the indices and the constant families, and may still grow.

    `note_structural` is told of each subscript and each `where`.
    """

    def __init__(
        self,
        spec: Spec,
        axes: Mapping[str, Axis],
        values: Mapping[str, Mapping[Member, Any]],
        note_structural: Callable[[Expr], None],
    ) -> None:
        self._spec, self._axes, self._values, self._note_structural = spec, axes, values, note_structural
        self._labels: dict[str, int] = {}
        self._demands: dict[tuple[Expr, bool], _Demand] = {}
        self._numbers = cache(lambda index: np.array(list(map(self.number, axes[index]))))
        self._matches = cache(lambda index, axis: np.array([axes[axis].get(value, -1) for value in axes[index]]))
        self._array = cache(self._family_array)

    def number(self, value: Subscript) -> float:
        """Labels are only compared by `==` and `!=`, so any distinct number can stand for each."""
        return float(self._labels.setdefault(value, len(self._labels)) if isinstance(value, str) else value)

    def shape(self, indices: Sequence[str]) -> tuple[int, ...]:
        return tuple(len(self._axes.get(index, ())) for index in indices)

    def entry(self, expr: Expr, binding: Binding, is_strict: bool) -> float:
        """The value for one combination, or NaN until so many have been asked for that all have been computed."""
        demand = self._demands.get((expr, is_strict)) or self._demands.setdefault((expr, is_strict), self._demand(expr))
        if demand.values is None:
            demand.credit -= demand.cost
            if demand.credit > 0:
                return math.nan
            array = self.compute(expr, demand.indices, is_strict)
            demand.values = ArrayFamily([self._axes[index] for index in demand.indices], array)
        return demand.values.get(tuple(map(binding.__getitem__, demand.indices)), math.nan)

    def _demand(self, expr: Expr) -> _Demand:
        indices = ex.free_indices(expr)
        cost = 1 + sum(math.prod(self.shape(part.indices)) for part in ex.walk(expr) if isinstance(part, ex.Total))
        size = cost * math.prod(self.shape(indices))
        is_feasible = 1 < size <= 2 * MOST_COMBINATIONS and len(indices) <= _MOST_AXES
        return _Demand(indices, cost, _SETUP + size / _SPEEDUP if is_feasible else math.inf)

    def compute(self, expr: Expr, indices: Sequence[str], is_strict: bool) -> np.ndarray:
        """An array with an axis for each index. Unless `is_strict`, `0/0` is 0, as in a rate."""
        try:
            with np.errstate(all="ignore"):
                values = self._fold(expr, indices, {}, is_strict)
        except OverflowError:
            values = math.nan
        return np.broadcast_to(np.asarray(values, float), self.shape(indices))

    def passing(self, where: Expr, indices: Sequence[str], outer: Binding) -> np.ndarray:
        """The flat positions of the combinations for which a condition holds or is faulty, in order.

        Interval arithmetic rules out whole blocks, so finding the neighbours among K patches does not take K² tests.
        """
        self._note_structural(where)
        shape, leaf = self.shape(indices), cache(lambda part: np.asarray(self._leaf(part, indices, outer, True)))

        def within(block: Sequence[slice], part: Expr) -> np.ndarray:
            array = leaf(part)
            return array[tuple(own if n > 1 else slice(None) for own, n in zip(block, array.shape, strict=False))]

        def bounds(block: Sequence[slice], part: Expr) -> intervals.Interval:
            return within(block, part).min(), within(block, part).max()

        pending, found = [[slice(0, n) for n in shape]], [np.zeros(0, int)]
        while pending:
            block = pending.pop()
            sizes = [own.stop - own.start for own in block]
            if math.prod(sizes) <= _LARGEST_BLOCK:
                holds = ex.fold(where, refusing_towers(STRICT_ARRAYS), partial(within, block))
                corner, offsets = [own.start for own in block], np.argwhere(np.broadcast_to(holds, sizes) != 0)
                found.append((offsets + corner).astype(int) @ _strides(shape))
            elif ex.fold(where, _STRICT_INTERVALS, partial(bounds, block)) != (0, 0):
                axis = int(np.argmax(sizes))
                start, middle, stop = block[axis].start, block[axis].start + sizes[axis] // 2, block[axis].stop
                pending += (
                    [*block[:axis], slice(*ends), *block[axis + 1 :]] for ends in ((start, middle), (middle, stop))
                )
        return np.sort(np.concatenate(found))

    def _fold(self, expr: Expr, indices: Sequence[str], outer: Binding, is_strict: bool) -> Any:
        return ex.fold(expr, _backend(is_strict), lambda part: self._leaf(part, indices, outer, is_strict))

    def _leaf(self, part: Expr, indices: Sequence[str], outer: Binding, is_strict: bool) -> Any:
        if isinstance(part, ex.Index) and part.name in indices:
            return _along(part.name, indices, self._numbers(part.name))
        if isinstance(part, ex.Index | ex.Label):
            return self.number(outer[part.name] if isinstance(part, ex.Index) else part.name)
        if isinstance(part, ex.Reference) and part.name in self._values:
            axes = self._spec.families[part.name].repeat.indices
            positions = [self._positions(*own, indices, outer) for own in zip(part.operands, axes, strict=True)]
            values = self._array(part.name)[tuple(positions)]
            for own in positions:
                values = np.where(own < 0, math.nan, values) if np.min(own) < 0 else values
            return values
        if isinstance(part, ex.Total):
            return self._total(part, indices, outer, is_strict)
        return ex.number(part) if part.is_Atom and part.is_number else math.nan

    def _positions(self, subscript: Expr, axis: str, indices: Sequence[str], outer: Binding) -> Any:
        """Where a subscript points on the axis of a family, or -1."""
        if isinstance(subscript, ex.Index) and subscript.name in indices:
            return _along(subscript.name, indices, self._matches(subscript.name, axis))
        if isinstance(subscript, ex.Index | ex.Label):
            return self._axes[axis].get(
                outer[subscript.name] if isinstance(subscript, ex.Index) else subscript.name, -1
            )
        self._note_structural(subscript)
        values = self._fold(subscript, indices, outer, True)
        distinct, inverse = np.unique(values, return_inverse=True)
        return np.array([self._axes[axis].get(value, -1) for value in distinct.tolist()])[inverse].reshape(
            np.shape(values)
        )

    def _total(self, total: ex.Total, indices: Sequence[str], outer: Binding, is_strict: bool) -> Any:
        inner, summed = (*indices, *total.indices), self.shape(total.indices)
        size = math.prod(self.shape([index for index in ex.free_indices(total) if index in indices])) * math.prod(
            summed
        )
        if not 0 < size <= MOST_COMBINATIONS or len(inner) > _MOST_AXES:
            return math.nan
        self._note_structural(total.condition)
        holds, terms = self._fold(total.condition, inner, outer, True), self._fold(total.body, inner, outer, is_strict)
        terms = ARRAYS.choose(holds, terms, np.zeros((1,) * len(indices) + summed))
        # `cumsum` adds from left to right, as the sum of one member does.
        return np.cumsum(terms.reshape(*terms.shape[: len(indices)], -1), axis=-1)[..., -1] + 0.0

    def _family_array(self, name: str) -> np.ndarray:
        values, indices = self._values[name], self._spec.families[name].repeat.indices
        if isinstance(values, ArrayFamily):
            return values.array
        filled = ArrayFamily([self._axes[index] for index in indices], np.full(self.shape(indices), math.nan))
        for member, value in values.items():
            filled[member] = value if isinstance(value, float) else math.nan
        return filled.array


def _along(index: str, indices: Sequence[str], values: np.ndarray) -> np.ndarray:
    """The values on the last axis with that name, since the index of a `sum` hides an outer one."""
    axis = len(indices) - 1 - list(reversed(indices)).index(index)
    return values.reshape([-1 if other == axis else 1 for other in range(len(indices))])


def _strides(shape: Sequence[int]) -> np.ndarray:
    return np.array([math.prod(shape[axis + 1 :]) for axis in range(len(shape))], int)
