"""Names for subexpressions, such as k1 = mu + gamma, which keep formulas as short as they are in a paper."""

import math
import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import lru_cache
from itertools import count

import sympy
from sympy import Basic, Expr, Symbol

from epidsl.symbolic.algebra import Parameter, symbols_in
from epidsl.symbolic.field import Field, Ratio, TooHard, atoms_of, coefficients, indices_in
from epidsl.symbolic.signs import Signs, limit_parts
from epidsl.symbolic.tidy import Tidy

# A sum is multiplied out only if it then has at most so many terms.
_MOST_TERMS_REWRITTEN, _MOST_TERMS_DIVIDED, _MOST_TERMS_SIGNED = 400, 3000, 10_000
_LONGEST = 1500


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
    signs: dict[Expr, int] = field(default_factory=dict, compare=False)
    # Pairs such as (beta/gamma - 1, R0 - 1), for `with_r0`.
    reproduction: tuple[tuple[Expr, Expr], ...] = ()

    def copy(self) -> "Shorthand":
        return replace(
            self,
            definitions=dict(self.definitions),
            sought=list(self.sought),
            positive=set(self.positive),
            signs=dict(self.signs),
        )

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
        if not expr.args or not self.sought or size_of(expr) > _LONGEST:
            return expr
        matched = expr
        for symbol in self.sought:
            if self.definitions[symbol].free_symbols <= matched.free_symbols:
                matched = with_symbol(matched, symbol, self.definitions[symbol])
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
        return None if best is start else Tidy(algebra, self._signs(algebra))(best)

    def _signs(self, algebra: Field) -> Signs:
        """Every symbol but a parameter counts as positive. A range that the field cannot write counts as unbounded."""
        known, ranges = {*algebra.atoms}, {}
        for symbol in symbols_in(algebra.atoms):
            one = self.parameters.get(symbol, Parameter(symbol, 1.0, None))
            ends = [end for end in one.limits or () if end.is_finite is not False]
            is_written = all(known.issuperset(atoms_of(end)) for end in ends)
            ranges[symbol] = one if is_written else replace(one, limits=(-sympy.oo, sympy.oo))
        return Signs(algebra, ranges)

    def _field(self, expr: Expr) -> Field:
        return Field(
            [expr, *limit_parts({name: self.parameters[name] for name in expr.free_symbols & self.parameters.keys()})]
        )

    def with_r0(self, expr: Expr) -> Expr:
        """The expression in terms of a reproduction number, as in `N/R0` and `mu*(R0 - 1)/beta`, if that is shorter."""
        options = [expr]
        for meaning, name in self.reproduction if size_of(expr) > 0 and term_count(expr) <= _MOST_TERMS_DIVIDED else ():
            if len(meaning.free_symbols & expr.free_symbols) > len(meaning.free_symbols) / 3:
                with suppress(TooHard):
                    algebra = Field([expr, meaning])
                    whole, part = algebra.of(expr), algebra.of(meaning)
                    for side, power in ((whole.top, 1), (whole.bottom, -1)) if whole and part else ():
                        if not side.gcd(part.top).is_constant() and len(rest := whole / part**power) <= len(whole):
                            options.append(name**power * Tidy(algebra, self._signs(algebra))(rest))
        return min(options, key=size_of)

    def note_r0(self, name: Expr, meaning: Expr) -> None:
        """Lets `with_r0` use this name, such as R0 squared, for the rational function that it means."""
        if meaning.free_symbols and term_count(meaning) <= _MOST_TERMS_DIVIDED and len(self.reproduction) < 16:
            self.reproduction = tuple(dict.fromkeys((*self.reproduction, (meaning - 1, name - 1), (meaning, name))))

    def tidied(self, expr: Expr) -> Expr:
        """The rational function in lowest terms and factored. Raises `TooHard` if it is very large."""
        if not expr.has(sympy.Add):
            return expr
        algebra = self._field(expr)
        return Tidy(algebra, self._signs(algebra))(algebra.of(expr))

    def sign(self, expr: Expr) -> int:
        """1 or -1 if the expression has that sign for all parameters within their ranges, and otherwise 0."""
        if expr.is_Mul:
            return math.prod(map(self.sign, expr.args))
        if expr.is_Pow and expr.exp.is_Integer:
            return self.sign(expr.base) ** (int(expr.exp) % 2 or 2)
        if expr in self.positive or expr.is_Number:
            return 1 if expr in self.positive else int(sympy.sign(expr))
        if expr not in self.signs:
            terms = set(map(self.sign, expr.args)) if expr.is_Add else {0}
            self.signs[expr] = (terms.pop() if len(terms) == 1 else 0) or self._proved_sign(expr)
        return self.signs[expr]

    def _is_rational(self, symbol: Symbol) -> bool:
        return all(power.exp.is_Integer for power in self.definitions[symbol].atoms(sympy.Pow))

    def _proved_sign(self, expr: Expr) -> int:
        """The symbols are written out a layer at a time, as the sign is often plain before the last."""
        while True:
            expr = self.expanded(expr, self.definitions.keys() - self.positive)
            if term_count(expr) > _MOST_TERMS_SIGNED:
                return 0
            try:
                algebra = self._field(expr)
                ratio, signs = algebra.of(expr), self._signs(algebra)
                sign = signs.of(ratio.top) * signs.of(ratio.bottom)
                sign = sign or (signs.of_ratio(ratio) if ratio and len(ratio) < 300 else 0)
            except TooHard:
                return 0
            present = [symbol for symbol in expr.free_symbols & self.definitions.keys() if self._is_rational(symbol)]
            if sign or not present:
                return sign
            later = [symbol for symbol in present if symbol not in self.sought]
            expr = expr.xreplace({symbol: self.definitions[symbol] for symbol in later or present})


@lru_cache(4096)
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


def with_symbol(expr: Basic, symbol: Expr, meaning: Expr) -> Basic:
    """Replaces the meaning wherever it occurs, also as some of the terms of a sum or the factors of a product."""
    if expr == meaning:
        return symbol
    if not expr.args:
        return expr
    expr = rebuilt(expr, [with_symbol(part, symbol, meaning) for part in expr.args])
    if expr.is_Add and meaning.is_Add and len(expr.args) >= len(meaning.args):
        terms, first = set(expr.args), meaning.args[0]
        # Each term of the meaning must occur in some term of the sum.
        factors = {factor for term in terms for factor in sympy.Mul.make_args(term)}
        is_there = all(
            part.is_Number or factors.issuperset(sympy.Mul.make_args(part.as_coeff_Mul()[1])) for part in meaning.args
        )
        for term in (term for term in expr.args if is_there and first.free_symbols <= term.free_symbols):
            multiple = term / first
            if size_of(multiple) <= size_of(term) and terms >= (same := {multiple * part for part in meaning.args}):
                return with_symbol(sympy.Add(*(terms - same)), symbol, meaning) + multiple * symbol
    if expr.is_Mul and meaning.is_Mul:
        for power in (1, -1):
            if set(expr.args) >= (same := {part**power for part in meaning.args}):
                return sympy.Mul(*(set(expr.args) - same), symbol**power)
    return expr
