"""Laplace transforms of laws, and the means and transforms of stays that are made of them, as formulas."""

from collections.abc import Mapping
from dataclasses import dataclass

import sympy
from sympy import Expr, Symbol, exp

from epidsl.maths.laws import LAWS, Form
from epidsl.model.means import mean


@dataclass(frozen=True)
class Drawn:
    """The sum of `copies` draws of a law."""

    form: Form
    copies: Expr
    arguments: tuple[Expr, ...]

    def replaced(self, values: Mapping[Symbol, Expr]) -> "Drawn":
        return Drawn(self.form, self.copies.xreplace(values), tuple(it.xreplace(values) for it in self.arguments))

    @property
    def mean(self) -> Expr:
        return self.copies * mean(self.form, self.arguments)

    @property
    def written(self) -> Expr:
        """For display."""
        law = LAWS[self.form]
        named = (it if law.positional else sympy.Eq(Symbol(name), it, evaluate=False) for name, it in self._named())
        one = sympy.Function(law.name)(*(self.arguments if law.positional else named))
        return one if self.copies == 1 else sympy.Function("SumOf")(self.copies, one)

    def _named(self) -> list[tuple[str, Expr]]:
        return list(zip(LAWS[self.form].arguments, self.arguments, strict=False))


Draws = Mapping[Symbol, Drawn]


def gamma_form(draw: Drawn) -> tuple[Expr, Expr] | None:
    """The shape and the scale, if the law is a Gamma or an Exponential."""
    first, last = draw.arguments[0], draw.arguments[-1]
    forms = {
        Form.EXPONENTIAL_RATE: (1, 1 / first),
        Form.EXPONENTIAL_MEAN: (1, first),
        Form.GAMMA_MEAN: (first, last / first),
        Form.GAMMA_RATE: (first, 1 / last),
        Form.GAMMA_SCALE: (first, last),
        Form.GAMMA_MOMENTS: ((first / last) ** 2, last**2 / first),
    }
    return (draw.copies * forms[draw.form][0], forms[draw.form][1]) if draw.form in forms else None


def _choices(draw: Drawn) -> list[tuple[Expr, Expr]]:
    half = len(draw.arguments) // 2
    total = sympy.Add(*draw.arguments[half:])
    return [(value, weight / total) for value, weight in zip(draw.arguments, draw.arguments[half:], strict=False)]


def _transform(draw: Drawn, s: Expr) -> Expr | None:
    if gamma := gamma_form(draw):
        return (1 + gamma[1] * s) ** -gamma[0]
    first, last, z = draw.arguments[0], draw.arguments[-1], exp(-s)
    match draw.form:
        case Form.UNIFORM:
            one = z**first if first == last else (exp(-s * first) - exp(-s * last)) / (s * (last - first))
        case Form.DISCRETE_UNIFORM:
            one = (exp(-s * first) - exp(-s * (last + 1))) / ((1 - z) * (last - first + 1))
        case Form.POISSON:
            one = exp(first * (z - 1))
        case Form.BINOMIAL | Form.BERNOULLI:
            one = (1 - last + last * z) ** (first if draw.form is Form.BINOMIAL else 1)
        case Form.GEOMETRIC_P | Form.GEOMETRIC_MEAN:
            p = first if draw.form is Form.GEOMETRIC_P else 1 / first
            one = p * z / (1 - (1 - p) * z)
        case Form.NEGATIVE_BINOMIAL:
            one = (1 + first / last * (1 - z)) ** -last
        case Form.CHOICE:
            one = sympy.Add(*(share * exp(-s * value) for value, share in _choices(draw)))
        case _:
            return None
    return one**draw.copies


def with_mean_draws(expr: Expr, draws: Draws) -> Expr:
    while present := expr.free_symbols & draws.keys():
        expr = expr.xreplace({symbol: draws[symbol].mean for symbol in present})
    return expr


def affine_parts(duration: Expr, draws: Draws) -> tuple[Expr, dict[Symbol, Expr]] | None:
    """The constant and each draw's coefficient, if the duration is such a sum of independent draws."""
    present = sorted(duration.free_symbols & draws.keys(), key=sympy.default_sort_key)
    slopes = {symbol: duration.diff(symbol) for symbol in present}
    inner = [part for symbol in present for part in (slopes[symbol], draws[symbol].copies, *draws[symbol].arguments)]
    if any(part.has(*draws) for part in inner) or any(it.has(*present) for it in duration.atoms(sympy.Function)):
        return None
    return duration.xreplace(dict.fromkeys(present, sympy.S.Zero)), slopes


def stay_mean(duration: Expr, draws: Draws) -> Expr | None:
    return None if affine_parts(duration, draws) is None else with_mean_draws(duration, draws)


def stay_transform(duration: Expr, draws: Draws, s: Expr) -> Expr | None:
    """The mean of exp(-s * duration), where that has a closed form."""
    parts = affine_parts(duration, draws)
    if parts is None:
        return None
    factors = [_transform(draws[symbol], s * slope) for symbol, slope in parts[1].items()]
    return None if None in factors else exp(-s * parts[0]) * sympy.Mul(*factors)
