"""Any node of a network as an ordinary sympy expression in the states, the params and the time."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from fractions import Fraction
from functools import cache
from itertools import pairwise

import sympy
from sympy import Expr

from epidsl.ir.forms.symbolic import as_number
from epidsl.ir.operations import SYMPY
from epidsl.model import expressions as ex
from epidsl.model import network as net
from epidsl.model.constants import Binding, Member
from epidsl.model.evaluate import apply
from epidsl.model.extent import check_written_out
from epidsl.model.parameters import ConstantFolder
from epidsl.model.spec import Family, Formula
from epidsl.syntax.spelling import member_name

TIME = sympy.Symbol("t")
LAG, INTEGRAL = sympy.Function("lag"), sympy.Function("integral")


@dataclass(frozen=True)
class Parameter:
    """A member of a param that is not derived from others. `limits` are its declared range."""

    symbol: sympy.Symbol
    value: float | None
    limits: tuple[Expr, Expr] | None


def exact(value: float) -> Expr:
    """The shortest decimal that gives the float, as a fraction."""
    return sympy.Rational(Fraction(repr(float(value)))) if math.isfinite(value) else sympy.Float(value)


def symbols_in(exprs: Iterable[Expr]) -> set[sympy.Symbol]:
    return set().union(*(expr.free_symbols for expr in exprs))


class Algebra(ConstantFolder[Expr]):
    """Symbols are plain, and named as the language writes them: `I[0,1]`, `count(infection)`.

    A param that is derived from others is written out. `parameters` has those that have come up so far, and `draws`
    the distribution that each dummy stands for.
    """

    faulty = 0.0

    def __init__(self, network: net.Network) -> None:
        super().__init__(network.constants, SYMPY, is_strict=True)
        check_written_out(network.spec, network.constants.order, network.constants.assignments)
        self.network = network
        self.states = [sympy.Symbol(network.state(state).name) for state in range(network.time)]
        self.parameters: dict[sympy.Symbol, Parameter] = {}
        self.draws: dict[sympy.Dummy, net.Draw] = {}
        self._expressions: dict[int, Expr] = dict(enumerate([*self.states, TIME]))
        self.named = cache(self._named)

    def node(self, root: int) -> Expr:
        for index in self.network.needs([root], stop=self._expressions.__contains__):
            if index not in self._expressions:
                node = self.network.nodes[index]
                self._expressions[index] = self._build(node, [self._expressions[operand] for operand in node.operands])
        return self._expressions[root]

    def values(self) -> dict[sympy.Symbol, Expr]:
        return {symbol: exact(param.value) for symbol, param in self.parameters.items() if param.value is not None}

    def _build(self, node: net.Node, operands: list[Expr]) -> Expr:
        match node:
            case net.Constant():
                return self.fold(*node.origin) if node.origin else exact(node.value or 0.0)
            case net.Computed():
                return as_number(apply(node.shape, SYMPY, operands))
            case net.Sum():
                return sympy.Add(*operands)
            case net.WeightedSum():
                return sympy.Add(*self.weighted_terms(node, operands))
            case net.Curve():
                numbers = [self.fold(part, dict(node.origin[1])) for part in node.origin[0].operands]
                return _curve(node.linear, numbers[: len(node.knots)], numbers[len(node.knots) :])
            case net.Firings():
                return sympy.Symbol(node.name)
            case net.Lag() | net.Integral():
                return LAG(*operands[:2]) if isinstance(node, net.Lag) else INTEGRAL(*operands)
            case net.Draw():
                dummy = sympy.Dummy("draw")
                self.draws[dummy] = node
                return dummy
        return sympy.Function("past" if isinstance(node, net.Past) else "increase")(*operands)

    def fold(self, expr: Expr, binding: Binding) -> Expr:
        return as_number(super().fold(expr, binding))

    def number(self, value: float) -> Expr:
        return exact(value)

    def written(self, number: Expr) -> Expr:
        return number

    def member(self, name: str, member: Member) -> Expr:
        return self.named(name, member)

    def total(self, terms: list[Expr]) -> Expr:
        return sympy.Add(*terms)

    def _named(self, name: str, member: Member) -> Expr:
        """A member of a param, or of a let that is constant."""
        family = self.network.spec.families[name]
        _, value, binding = self.sources(name).get(member, (None, None, {}))
        if isinstance(value, Formula) and (family.kind != "param" or _names_others(value.expr)):
            return self.fold(value.expr, binding)
        symbol = sympy.Symbol(member_name(name, member))
        known = self.network.constants.known(name, member)
        self.parameters[symbol] = Parameter(symbol, known, self._limits(family, member))
        return symbol

    def _limits(self, family: Family, member: Member) -> tuple[Expr, Expr] | None:
        if family.limits is None:
            return None
        binding = dict(zip(family.repeat.indices, member, strict=True))
        return self.fold(family.limits.low.expr, binding), self.fold(family.limits.high.expr, binding)


def _names_others(expr: Expr) -> bool:
    return any(isinstance(part, ex.Reference) for part in ex.walk(expr))


def _curve(linear: bool, knots: list[Expr], heights: list[Expr]) -> Expr:
    pieces = [(heights[0], knots[0] > TIME)] if linear else []
    for (start, end), (first, last) in zip(pairwise(knots), pairwise(heights), strict=True):
        if start != end:
            pieces.append((first + (last - first) * (TIME - start) / (end - start) if linear else first, end > TIME))
        elif not pieces:
            pieces.append((first, end > TIME))
    return sympy.Piecewise(*pieces, (heights[-1], True))
