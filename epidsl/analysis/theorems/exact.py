"""A model's equations as rational functions with exact coefficients, and the signs of those coefficients.

A proof runs in one of two ways. With the params fixed, every coefficient is a fraction. With the params as symbols,
their values only choose which way the proof goes, and each sign that does not follow from their ranges is recorded as
a condition of the theorem.
"""

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import cached_property, reduce
from math import isfinite, prod
from typing import Any

import sympy
from flint import arb, fmpq
from sympy import Dummy, Expr, Symbol
from sympy.logic.boolalg import Boolean

from epidsl.analysis.equilibria.conditions import Conditions, Requirement
from epidsl.analysis.program import value_of
from epidsl.analysis.theorem_findings import star
from epidsl.ir.forms.intervals import Interval
from epidsl.symbolic.algebra import exact as as_fraction
from epidsl.symbolic.equations import substituted, terms_of
from epidsl.symbolic.field import Field, Poly, Ratio, TooHard, atoms_of, indices_in
from epidsl.symbolic.signs import Signs, limit_parts
from epidsl.symbolic.system import System
from epidsl.symbolic.tidy import Tidy

Monomial = tuple[int, ...]
Terms = dict[Monomial, Ratio]
# A fraction, an interval that holds a number, or a formula.
Scalar = Any

_MOST_CLEARED_TERMS = 3000


class NotProved(Exception):
    """A method does not apply, or found no certificate. The message is a clause that says why."""


@dataclass(frozen=True)
class Problem:
    """What a proof needs to know of a model.

    `losses` are the rows of V, and `start` is the initial state without infection. `exit_rates` has the steady rate per
    head of each timed arrow, to a relative `error`. `ranges` has the symbols that stand for what changes with time.
    `remainders` are new compartments for the susceptible who have none, and `corrections` puts them into the rates.
    In discrete time a rate is the change in a step, and `windows` has each window's length times its newest term.
    """

    system: System
    values: Mapping[Symbol, float]
    infected: tuple[Symbol, ...] = ()
    losses: Mapping[Symbol, Expr] = field(default_factory=dict)
    start: Mapping[Symbol, Expr] = field(default_factory=dict)
    exit_rates: Mapping[Symbol, float] = field(default_factory=dict)
    error: float = 0.0
    ranges: Mapping[Symbol, Interval] = field(default_factory=dict)
    remainders: Mapping[Symbol, Expr] = field(default_factory=dict)
    corrections: Mapping[Symbol, Mapping[Symbol, Expr]] = field(default_factory=dict)
    windows: Mapping[Symbol, Expr] = field(default_factory=dict)

    @cached_property
    def rates(self) -> dict[Symbol, Expr]:
        rates = dict(self.system.equations.rates)
        for name in self.remainders:
            rates |= {state: rates[state] + change for state, change in self.corrections[name].items()}
        for name, count in self.remainders.items():
            rates[name] = sympy.Add(*(count.diff(state) * rates[state] for state in count.free_symbols & rates.keys()))
        return rates

    @cached_property
    def faces(self) -> list[tuple[Symbol, Expr]]:
        """Expressions that must not be negative if no compartment is to fall below 0."""
        if self.system.equations.discrete:
            return [*((state, state + rate) for state, rate in self.rates.items()), *self.windows.items()]
        stays = {stay.compartment: stay for stay in self.system.equations.stays}
        faces = []
        for state, rate in self.rates.items():
            if stay := stays.get(state):
                faces.append((state, stay.entries))
                rate = rate - stay.entries + sum(way.flux for way in stay.exits)
            faces.append((state, substituted(rate, {state: sympy.S.Zero})))
        return faces


class ExactSystem:
    """The `rates` are Laurent polynomials in the `variables`, none of which is negative.

    These are the compartments, each sum that a rate divides by, each timed arrow's flux, and a symbol for whatever is
    not rational. Such a symbol is free to take any value in its range, so a proof holds for the true one.
    """

    def __init__(self, problem: Problem, fixed: Collection[Symbol], extra: Iterable[Expr] = ()) -> None:
        self.problem, system = problem, problem.system
        self.fixed = {symbol: as_fraction(problem.values[symbol]) for symbol in fixed}
        self.general = len(self.fixed) < len(system.parameters)
        self.parameters = system.fixed(fixed).parameters if self.general else {}
        self.states = tuple(problem.rates)
        self.live = (*system.live, *problem.remainders)
        self.fluxes = {way.flux: state for state, ways in system.equations.exits.items() for way in ways}
        self.discrete = system.equations.discrete
        self._moving = {*self.states, *self.fluxes, *problem.ranges, *problem.windows}
        self._divisors: dict[Expr, Symbol] = {}
        self._relaxed: dict[Expr, Expr] = {}
        # Symbols between 0 and 1, and those that are only known not to be negative, with what each stands for.
        self.shares: dict[Symbol, Expr] = {}
        self.unknowns: dict[Symbol, Expr] = {}
        per_head = {flux: Dummy() if self.general else as_fraction(rate) for flux, rate in problem.exit_rates.items()}
        exprs = [*problem.rates.values(), *problem.windows.values(), *(stay.entries for stay in system.equations.stays)]
        exprs += [*system.initial.values(), *problem.start.values(), *problem.remainders.values(), *per_head.values()]
        self._is_for_signs = True
        faces = [(state, self._prepare(face)) for state, face in problem.faces]
        self._is_for_signs = False
        self._prepared = {expr: self._prepare(sympy.S(expr)) for expr in (*exprs, *problem.losses.values())}
        self._prepared |= {expr: expr.xreplace(self.fixed) for expr in extra if expr not in self._prepared}
        others = (*self._divisors.values(), *self.fluxes, *problem.windows, *self.shares, *self.unknowns)
        self.variables = (*self.states, *others)
        symbols = [*self.variables, *map(star, self.states), *self._divisors, *limit_parts(self.parameters)]
        symbols += [face for _, face in faces]
        self.field = Field([*self._prepared.values(), *symbols])
        self.zero, self.one = self.field.zero, self.field.one
        self.signs = Signs(self.field, self.parameters)
        self.rates = {state: self.of(rate) for state, rate in problem.rates.items()}
        self.faces = [(state, self.field.of(face)) for state, face in faces]
        self.divisors = {symbol: self.field.of(base) for base, symbol in self._divisors.items()}
        self.per_head = {flux: self.of(rate) for flux, rate in per_head.items()}
        self._indices = [self.field.index[symbol] for symbol in self.variables]
        known = {**problem.values, **{per_head[flux]: rate for flux, rate in problem.exit_rates.items()}}
        constants = set(self.field.atoms) - {*self.variables, *map(star, self.states)}
        self._numbers = {self.field.index[atom]: _fraction_of(atom, known) for atom in constants}
        self.conditions: list[Ratio] = []
        # An equilibrium: an interval for each count, and ways to rewrite a formula by the equations that hold there.
        self.point: dict[int, Scalar] = {}
        self.rewritings: list[list[tuple[int, Ratio]]] = []

    def _prepare(self, expr: Expr) -> Expr:
        expr = self._relax(sympy.Add(*terms_of(substituted(expr, self.fixed))))
        # An irrational constant counts as the float that a simulation would use.
        irrational = (atom for atom in atoms_of(expr) if atom.is_number and atom.is_real)
        return expr.xreplace({atom: as_fraction(float(atom)) for atom in irrational})

    def _relax(self, expr: Expr) -> Expr:
        if not expr.free_symbols & self._moving or (expr.is_Symbol and expr not in self.problem.ranges):
            return expr
        if expr.is_Add or expr.is_Mul:
            return expr.func(*map(self._relax, expr.args))
        if expr.is_Pow and expr.exp.is_Integer and abs(expr.exp) <= 8:
            base = self._prepare(expr.base)
            return (base if expr.exp > 0 else self._divisors.setdefault(base, Dummy())) ** expr.exp
        if isinstance(expr, sympy.Piecewise) and expr.args[-1].cond is sympy.true:
            result = self._relax(expr.args[-1].expr)
            for value, test in reversed(expr.args[:-1]):
                share = self._symbol(sympy.Piecewise((1, test), (0, True)), (0, 1))
                result = share * self._relax(value) + (1 - share) * result
            return result
        base, exponent = expr.as_base_exp()
        if not (self._is_for_signs or base.free_symbols & self._moving) and self._range(expr) == (0, 1):
            # For y ≥ 0, exp(-y) is 1 - u y with some u between 0 and 1, and u is 1 where y is 0.
            y = -sympy.log(base) * exponent
            return 1 - self._symbol(
                sympy.Piecewise((1, sympy.Eq(y, 0)), ((1 - expr) / y, True)), (0, 1)
            ) * self._prepare(y)
        return self._symbol(expr, self.problem.ranges.get(expr) or self._range(expr))

    def _range(self, expr: Expr) -> Interval:
        def signed(symbol: Symbol) -> Symbol:
            param = self.parameters.get(symbol)
            low = self.problem.ranges.get(symbol, (0,))[0]
            if param is not None:
                low = -1 if (param.limits and not param.limits[0].is_nonnegative) or (param.value or 0) < 0 else 0
            return Dummy(positive=True) if low >= 0 else Dummy(real=True)

        expr = expr.xreplace({symbol: signed(symbol) for symbol in expr.free_symbols})
        base, exponent = expr.as_base_exp()
        if base.is_number and base > 0 and (exponent.is_nonnegative if base < 1 else exponent.is_nonpositive):
            return 0, 1
        is_power = expr.is_Pow and expr.base.is_nonnegative
        return 0 if is_power or expr.is_nonnegative else -float("inf"), float("inf")

    def _symbol(self, expr: Expr, limits: Interval) -> Expr:
        if expr not in self._relaxed:
            (low, high), symbol = limits, Dummy()
            if isfinite(low) and isfinite(high):
                self.shares[symbol] = expr
                self._relaxed[expr] = as_fraction(low) + (as_fraction(high) - as_fraction(low)) * symbol
            else:
                self.unknowns[symbol] = expr
                if not isfinite(low):
                    self.unknowns[other := Dummy()] = expr
                self._relaxed[expr] = symbol + (as_fraction(low) if isfinite(low) else -other)
        return self._relaxed[expr]

    def of(self, expr: Expr) -> Ratio:
        """A number, a variable, or one of the expressions that the system was made with."""
        return self.field.of(self._prepared.get(expr, expr))

    def sum(self, parts: Iterable[Ratio]) -> Ratio:
        return sum(parts, self.zero)

    def read_by(self, ratio: Ratio) -> set[Symbol]:
        """The variables in the ratio, and those in the sums that it divides by."""
        atoms = {self.field.atoms[index] for index in indices_in(ratio.top) | indices_in(ratio.bottom)}
        inner = (self.read_by(self.divisors[symbol]) for symbol in atoms & self.divisors.keys())
        return atoms.intersection(self.variables).union(*inner)

    def replaced(self, ratio: Ratio, values: Mapping[Symbol, Ratio]) -> Ratio:
        present = indices_in(ratio.top) | indices_in(ratio.bottom)
        for symbol, value in values.items():
            if ratio and (index := self.field.index[symbol]) in present:
                ratio = ratio.substituted(index, value)
        return ratio

    def whole(self, ratio: Ratio) -> Ratio:
        """The ratio with the sums that it divides by written out."""
        divisors = [symbol for symbol in reversed(self.divisors) if symbol in self.read_by(ratio)]
        if prod(len(self.divisors[symbol].top) for symbol in divisors) > _MOST_CLEARED_TERMS:
            raise TooHard("the rates divide by too many different sums")
        for symbol in divisors:
            ratio = self.replaced(ratio, {symbol: self.divisors[symbol]})
        return ratio

    def partial(self, ratio: Ratio, symbol: Symbol) -> Ratio:
        """The derivative, with the chain rule for the divisors."""
        read = self.read_by(ratio)
        if symbol not in read:
            return self.zero
        inner = [(name, self.partial(base, symbol)) for name, base in self.divisors.items() if name in read]
        chained = (ratio.derivative(self.field.index[name]) * change for name, change in inner if change)
        return ratio.derivative(self.field.index[symbol]) + self.sum(chained)

    def at(self, ratio: Ratio, state: Mapping[Symbol, Ratio]) -> Ratio:
        """The ratio with these values for some variables, also within its divisors, none of which may then be 0."""
        ratio = self.replaced(ratio, {symbol: value for symbol, value in state.items() if not value})
        for symbol in reversed(self.divisors):
            if symbol in self.read_by(ratio) and not self.read_by(self.divisors[symbol]).isdisjoint(state):
                ratio = self.replaced(ratio, {symbol: self.at(self.divisors[symbol], state)})
        return self.replaced(ratio, state)

    def terms(self, ratio: Ratio) -> Terms:
        """The coefficient of each monomial in the variables. The denominator must be one such monomial."""
        indices, context = self._indices, self.field.context

        def split(poly: Poly) -> dict[Monomial, Poly]:
            groups: dict[Monomial, dict[Monomial, fmpq]] = {}
            for powers, number in poly.terms():
                rest = list(map(int, powers))
                key = tuple(rest[index] for index in indices)
                for index in indices:
                    rest[index] = 0
                groups.setdefault(key, {})[tuple(rest)] = number
            return {key: context.from_dict(group) for key, group in groups.items()}

        (shift, bottom), *others = split(ratio.bottom).items()
        if others:
            raise NotProved("a rate is not a polynomial")
        return {tuple(map(int.__sub__, key, shift)): Ratio.of(top, bottom) for key, top in split(ratio.top).items()}

    def factors(self, monomial: Monomial) -> dict[Symbol, int]:
        return {symbol: power for symbol, power in zip(self.variables, monomial, strict=True) if power}

    def product(self, monomial: Monomial) -> Ratio:
        return prod((self.of(symbol) ** power for symbol, power in self.factors(monomial).items()), start=self.one)

    def value(self, scalar: Scalar) -> Scalar:
        """A fraction, or an interval if it depends on the `point`."""
        if not isinstance(scalar, Ratio):
            return scalar
        top, bottom = self._evaluated(scalar.top), self._evaluated(scalar.bottom)
        if bottom == 0:
            raise NotProved("a rate is 0/0")
        return top / bottom

    def _evaluated(self, poly: Poly) -> Scalar:
        if self._numbers and not poly.is_constant():
            poly = poly.subs({index: self._numbers[index] for index in indices_in(poly) & self._numbers.keys()})
        present = indices_in(poly)
        products = (prod((self.point[k] ** int(n[k]) for k in present if n[k]), start=a) for n, a in poly.terms())
        return sum(products, fmpq(0))

    def number(self, scalar: Scalar) -> float:
        return float(arb(self.value(scalar)))

    def _proved_sign(self, ratio: Ratio) -> int | None:
        """The sign for all values of the params within their ranges, if it can be told."""
        if sign := self.signs.of(ratio.top) * self.signs.of(ratio.bottom):
            return sign
        for steps in [*self.rewritings, []]:
            with suppress(TooHard):
                form = reduce(lambda form, step: form and form.substituted(*step), steps, ratio)
                if not form or (sign := self.signs.of_ratio(form)):
                    return sign if form else 0
        return None

    def is_positive(self, scalar: Scalar) -> bool:
        """False means only that it is not shown. So it is for the next two."""
        if not self.value(scalar) > 0:
            return False
        if self.general and isinstance(scalar, Ratio) and self._proved_sign(scalar) != 1:
            self.conditions.append(scalar)
        return True

    def is_zero(self, scalar: Scalar) -> bool:
        if not isinstance(scalar, Ratio):
            return bool(scalar == 0)
        return not scalar or (self.general and not self.is_clear(scalar) and self._proved_sign(scalar) == 0)

    def is_nonnegative(self, scalar: Scalar) -> bool:
        if self.is_clear(scalar):
            return self.is_positive(scalar)
        return self.is_zero(scalar) or (self.general and self._proved_sign(scalar) == 1)

    def is_clear(self, scalar: Scalar) -> bool:
        """Whether it is certainly not 0 at these values."""
        value = self.value(scalar)
        return bool(value > 0 or value < 0)

    def is_surely_nonnegative(self, ratio: Ratio) -> bool:
        """As `is_nonnegative`, but without a condition on the params."""
        with self.aside() as conditions:
            return self.is_nonnegative(ratio) and not conditions

    @contextmanager
    def aside(self) -> Iterator[list[Ratio]]:
        """Gathers the conditions of a step apart from the others, since the step may fail or go unused."""
        outer, self.conditions = self.conditions, []
        try:
            yield self.conditions
        finally:
            self.conditions = outer

    @cached_property
    def _tidy(self) -> Tidy:
        return Tidy(self.field, self.signs)

    def written(self, scalar: Scalar) -> Expr:
        """As a formula in the model's own symbols."""
        if not isinstance(scalar, Ratio):
            return as_fraction(self.number(scalar))
        return self.restored(self._tidy(scalar) if self.general else self.field.plain(scalar))

    def restored(self, expr: Expr) -> Expr:
        meanings = {symbol: base for base, symbol in self._divisors.items()}
        while expr.free_symbols & meanings.keys():
            expr = expr.xreplace(meanings)
        return expr.xreplace({**self.shares, **self.unknowns}).xreplace(dict(self.problem.remainders))

    def reduced(self, conditions: Sequence[Ratio], given: Iterable[Ratio] = ()) -> tuple[Boolean, ...]:
        """The conditions, without those that follow from the others or from what is `given` as positive."""
        if not conditions:
            return ()
        reduction = Conditions(self.field, Signs(self.field, self.parameters), self._tidy, {})
        for ratio in given:
            reduction.assume(ratio)
        reduction.require(list(map(Requirement, {str(ratio): ratio for ratio in conditions}.values())))
        return reduction.result()


def _fraction_of(atom: Expr, values: Mapping[Symbol, float]) -> fmpq:
    value = values[atom] if atom in values else value_of(atom, values)
    if value is None:
        raise NotProved("a rate has no finite value")
    fraction = as_fraction(value)
    return fmpq(int(fraction.p), int(fraction.q))
