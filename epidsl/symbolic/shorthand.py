"""Names for subexpressions, such as k1 = mu + gamma, which keep formulas as short as they are in a paper."""

import math
import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import count

import sympy
from sympy import Basic, Expr, Symbol

from epidsl.symbolic.algebra import Parameter, symbols_in
from epidsl.symbolic.field import Field, Ratio, TooHard, coefficients, indices_in
from epidsl.symbolic.signs import Signs, limit_parts
from epidsl.symbolic.tidy import Tidy

# A sum is multiplied out only if it then has at most so many terms.
_MOST_TERMS_REWRITTEN, _MOST_TERMS_SIGNED = 400, 200_000


@dataclass
class Shorthand:
    """Each of the `definitions` is in the parameters, the compartments and the symbols before it.

    Calling it on an expression substitutes the symbols in `sought`; the others appear only where a formula was built
    from them. The `positive` symbols are known to be so. `taken` has the model's own names.
    """

    parameters: Mapping[Symbol, Parameter] = field(default_factory=dict)
    taken: frozenset[str] = frozenset()
    definitions: dict[Symbol, Expr] = field(default_factory=dict)
    sought: list[Symbol] = field(default_factory=list)
    positive: set[Symbol] = field(default_factory=set)

    def copy(self) -> "Shorthand":
        return replace(self, definitions=dict(self.definitions), sought=list(self.sought), positive=set(self.positive))

    def fresh(self, name: str) -> Symbol:
        """A symbol that reads like no other. A `#` in the name stands for the first number that is free."""
        used = {_letters(other) for other in (*self.taken, *(symbol.name for symbol in self.definitions))}
        name = re.sub(r"[^\w#]+", "_", name).strip("_")
        options = (name.replace("#", str(n)) if "#" in name else name + "_x" * (n - 1) for n in count(1))
        return Symbol(next(option for option in options if _letters(option) not in used))

    def define(self, name: str | Symbol, expr: Expr, sought: bool = False, positive: bool = False) -> Symbol:
        """A symbol is taken as it is, and a string is made into a fresh one."""
        symbol = name if isinstance(name, Symbol) else self.fresh(name)
        self.definitions[symbol] = expr
        self.sought += [symbol] * sought
        self.positive |= {symbol} if positive else set()
        return symbol

    def named(self, name: str, expr: Expr, longest: int = 0) -> Expr:
        """The expression if it has at most `longest` operations, and otherwise a symbol for it."""
        if size_of(expr) <= longest:
            return expr
        known = next((symbol for symbol, meaning in self.definitions.items() if meaning == expr), None)
        return self.define(name, expr, positive=self.sign(expr) > 0) if known is None else known

    def expanded(self, expr: Basic, only: Iterable[Symbol] | None = None) -> Basic:
        """The expression without the symbols, or without `only` these."""
        rules = self.definitions if only is None else {symbol: self.definitions[symbol] for symbol in only}
        while not expr.free_symbols.isdisjoint(rules):
            expr = expr.xreplace(rules)
        return expr

    def needed(self, exprs: Iterable[Basic]) -> list[Symbol]:
        """The symbols that the expressions use, directly or through others, in the order of their definitions."""
        used = set().union(*(expr.free_symbols for expr in exprs))
        for symbol, meaning in reversed(self.definitions.items()):
            used |= meaning.free_symbols if symbol in used else set()
        return [symbol for symbol in self.definitions if symbol in used]

    def __call__(self, expr: Basic) -> Basic:
        """The same expression, with the sought symbols wherever they make it shorter."""
        if not expr.args or not self.sought:
            return expr
        matched = expr
        for symbol in self.sought:
            if self.definitions[symbol].free_symbols <= matched.free_symbols:
                matched = _with_symbol(matched, symbol, self.definitions[symbol])
        return self._rewritten(matched)

    def _rewritten(self, expr: Basic) -> Basic:
        """Finds a product such as k1*k2 in a sum that was multiplied out, by changing variables one at a time."""
        if expr.is_Add and size_of(expr) >= 4 and term_count(expr) <= _MOST_TERMS_REWRITTEN:
            with suppress(TooHard):
                if (changed := self._changed(expr)) is not None and size_of(changed) < size_of(expr):
                    return changed
        return rebuilt(expr, [self._rewritten(part) for part in expr.args])

    def _changed(self, expr: Expr) -> Expr | None:
        sums = {symbol: self.definitions[symbol] for symbol in self.sought if self.definitions[symbol].is_Add}
        present = expr.free_symbols.union(*(sums[symbol].free_symbols for symbol in expr.free_symbols & sums.keys()))
        sums = {symbol: meaning for symbol, meaning in sums.items() if meaning.free_symbols <= present}
        if not sums:
            return None
        algebra = Field([expr, *sums, *sums.values()])
        changes = [change for symbol in sums for change in _solutions(algebra, symbol, sums[symbol])]
        best = start = algebra.of(expr)
        while changes and len(trial := min((best.substituted(*way) for way in changes), key=len)) < len(best):
            best = trial
        return None if best is start else Tidy(algebra, Signs(algebra, self._ranges(algebra)))(best)

    def _ranges(self, algebra: Field) -> dict[Symbol, Parameter]:
        """The parameters whose ranges can be written in the field."""
        known = {*algebra.atoms}
        return {name: one for name, one in self.parameters.items() if symbols_in(one.limits or ()) <= known}

    def tidied(self, expr: Expr) -> Expr:
        """The rational function in lowest terms and factored. Raises `TooHard` if it is very large."""
        algebra = Field([expr, *limit_parts(self.parameters)])
        return Tidy(algebra, Signs(algebra, self.parameters))(algebra.of(expr))

    def sign(self, expr: Expr) -> int:
        """1 or -1 if the expression has that sign for all parameters within their ranges, and otherwise 0."""
        if expr.is_Mul:
            return math.prod(map(self.sign, expr.args))
        if expr.is_Pow and expr.exp.is_Integer:
            return self.sign(expr.base) ** (int(expr.exp) % 2 or 2)
        while True:
            expr = self.expanded(expr, self.definitions.keys() - self.positive)
            if term_count(expr) > _MOST_TERMS_SIGNED:
                return 0
            try:
                algebra = Field([expr, *limit_parts(self.parameters)])
                sign = Signs(algebra, self.parameters).of_ratio(algebra.of(expr)) if algebra.of(expr) else 0
            except TooHard:
                return 0
            if sign or expr.free_symbols.isdisjoint(self.definitions):
                return sign
            expr = expr.xreplace(self.definitions)


def size_of(expr: Basic) -> int:
    """The number of operations, counted much faster than by `sympy.count_ops`."""
    if expr.is_Pow and expr.exp == -1:
        return size_of(expr.base)
    return max(len(expr.args) - 1, bool(expr.args)) + sum(map(size_of, expr.args))


def _solutions(algebra: Field, symbol: Symbol, meaning: Expr) -> Iterator[tuple[int, Ratio]]:
    """The equation `symbol = meaning`, solved for each of the symbols in which it is linear."""
    equation = algebra.of(meaning - symbol).top
    for index in sorted(indices_in(equation)):
        if len(parts := coefficients(equation, index)) == 2:
            yield index, Ratio.of(-parts[0], parts[1])


def _letters(name: str) -> str:
    return re.sub(r"[\W_]", "", name)


def term_count(expr: Basic) -> float:
    """An upper estimate of the number of terms once the expression is multiplied out."""
    if expr.is_Add or expr.is_Mul:
        return (sum if expr.is_Add else math.prod)(map(term_count, expr.args))
    return min(term_count(expr.base), 1e9) ** min(abs(int(expr.exp)), 8) if expr.is_Pow and expr.exp.is_Integer else 1


def rebuilt(expr: Basic, parts: list[Basic]) -> Basic:
    """The expression with other operands. A comparison is not evaluated."""
    if all(new is old for new, old in zip(parts, expr.args, strict=True)):
        return expr
    return expr.func(*parts, evaluate=False) if expr.is_Relational or expr.func is sympy.Max else expr.func(*parts)


def _with_symbol(expr: Basic, symbol: Symbol, meaning: Expr) -> Basic:
    """Replaces the meaning wherever it occurs, also as some of the terms of a sum or the factors of a product."""
    if expr == meaning:
        return symbol
    expr = rebuilt(expr, [_with_symbol(part, symbol, meaning) for part in expr.args])
    if expr.is_Add and meaning.is_Add and len(expr.args) >= len(meaning.args):
        terms, first = set(expr.args), meaning.args[0]
        for term in (term for term in expr.args if first.free_symbols <= term.free_symbols):
            multiple = term / first
            if size_of(multiple) <= size_of(term) and terms >= (same := {multiple * part for part in meaning.args}):
                return _with_symbol(sympy.Add(*(terms - same)), symbol, meaning) + multiple * symbol
    if expr.is_Mul and meaning.is_Mul:
        for power in (1, -1):
            if set(expr.args) >= (same := {part**power for part in meaning.args}):
                return sympy.Mul(*(set(expr.args) - same), symbol**power)
    return expr
