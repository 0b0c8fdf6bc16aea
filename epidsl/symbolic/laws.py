"""The means and the Laplace transforms of stays, as formulas, from those of the distributions in them."""

from collections.abc import Mapping
from dataclasses import dataclass

import sympy
from sympy import Expr, Symbol, exp

from epidsl.distributions.record import FAR
from epidsl.distributions.table import DISTRIBUTIONS, Form


@dataclass(frozen=True)
class Drawn:
    """The sum of `copies` draws from one distribution."""

    form: Form
    copies: Expr
    arguments: tuple[Expr, ...]

    def replaced(self, values: Mapping[Symbol, Expr]) -> "Drawn":
        return Drawn(self.form, self.copies.xreplace(values), tuple(value.xreplace(values) for value in self.arguments))

    @property
    def mean(self) -> Expr:
        return self.copies * DISTRIBUTIONS[self.form].mean(*self.arguments)

    @property
    def written(self) -> Expr:
        """The draw as a model would write it, for display."""
        distribution = DISTRIBUTIONS[self.form]
        values = [value * sympy.oo if value.is_Number and abs(value) >= FAR else value for value in self.arguments]
        pairs = zip(distribution.arguments, values, strict=False)
        named = (sympy.Eq(Symbol(name), value, evaluate=False) for name, value in pairs)
        one = sympy.Function(distribution.name)(*(self.arguments if distribution.positional else named))
        return one if self.copies == 1 else sympy.Function("SumOf")(self.copies, one)


Draws = Mapping[Symbol, Drawn]


def _transform(draw: Drawn, s: Expr) -> Expr | None:
    """The transform of a sum of independent draws is the product of their transforms."""
    if (transform := DISTRIBUTIONS[draw.form].transform) is None:
        return None
    one = transform(s, *draw.arguments)
    return one.base ** (one.exp * draw.copies) if one.is_Pow else one**draw.copies


def with_mean_draws(expr: Expr, draws: Draws) -> Expr:
    while present := expr.free_symbols & draws.keys():
        expr = expr.xreplace({symbol: draws[symbol].mean for symbol in present})
    return expr


def affine_parts(duration: Expr, draws: Draws) -> tuple[Expr, dict[Symbol, Expr]] | None:
    """The constant and each draw's coefficient, if the duration is such a sum of independent draws."""
    present = sorted(duration.free_symbols & draws.keys(), key=sympy.default_sort_key)
    slopes = {symbol: duration.diff(symbol) for symbol in present}
    inner = [part for symbol in present for part in (slopes[symbol], draws[symbol].copies, *draws[symbol].arguments)]
    if any(part.has(*draws) for part in inner) or any(call.has(*present) for call in duration.atoms(sympy.Function)):
        return None
    return duration.xreplace(dict.fromkeys(present, sympy.S.Zero)), slopes


def stay_mean(duration: Expr, draws: Draws) -> Expr | None:
    is_formula = all(
        DISTRIBUTIONS[draws[symbol].form].mean_is_formula for symbol in duration.free_symbols & draws.keys()
    )
    return with_mean_draws(duration, draws) if is_formula and affine_parts(duration, draws) else None


def stay_transform(duration: Expr, draws: Draws, s: Expr) -> Expr | None:
    """The mean of exp(-s * duration), where that has a closed form."""
    parts = affine_parts(duration, draws)
    if parts is None:
        return None
    factors = [_transform(draws[symbol], s * slope) for symbol, slope in parts[1].items()]
    return None if None in factors else exp(-s * parts[0]) * sympy.Mul(*factors)
