import math

import pytest
import sympy
from sympy import Piecewise, Rational, Symbol

import epidsl
from epidsl.symbolic.printing import as_epi, as_python, python_names

a, b, c = Symbol("lambda"), Symbol("E"), Symbol('I["0-4"]')
VALUES = {a: 1.7, b: 0.3, c: 2.5}
EXPRESSIONS = [
    Rational(7, 20) * a / b - c / 3,
    a ** Rational(3, 2) / sympy.sqrt(b) + (a + b) ** -2 + a / (b + c) ** 2 + 1 / (a * b),
    (a**b) ** c - a ** (b**c) - Rational(1, 3) ** a + c ** Rational(-1, 3),
    sympy.E * sympy.pi * sympy.exp(-a) * sympy.log(c),
    b * Piecewise((a, (a > 1) & ((b > 2) | sympy.Ne(c, 1))), (b, sympy.Eq(a, 2)), (0, True)),
    sympy.Max(a, b, c) - sympy.Min(a, b) * abs(b - a) + sympy.ceiling(c) / sympy.Mod(c, a),
    sympy.Max(a, 1).diff(a) + sympy.sign(b - a),
    Rational(123456789, 10**20) * a + Rational(1084, 16250003) * b,
    sympy.factor(-a / 2 - b / 2),
]


@pytest.mark.parametrize("expr", EXPRESSIONS, ids=range(len(EXPRESSIONS)))
def test_a_formula_has_the_same_value_in_a_model_and_in_python(expr):
    expected = pytest.approx(float(expr.subs(VALUES)), rel=1e-13, abs=0)
    head = 'index g in {"0-4"}\nparam lambda = 1.7, E = 0.3, I[g] = 2.5\n'
    model = epidsl.parse(f"{head}param x = {as_epi(expr)}\ncompartment X\n0 -> X @ abs(x)")
    assert model._network(None, None).constants.known("x", ()) == expected
    names = python_names(VALUES)
    assert eval(as_python(expr, names), {"math": math} | {names[it]: value for it, value in VALUES.items()}) == expected


def test_decimals_stay_decimals():
    assert as_epi(Rational(4, 10**6) * a + Rational(1, 3)) == "4e-6*lambda + 1/3"


def test_python_names_are_distinct_identifiers():
    names = python_names(map(Symbol, ["I[0,1]", "I_0_1", "class", "math", 'S["a b"]', 'S["a-b"]', "µ", "μ"]))
    scope = {}
    exec("\n".join(f"{name} = 0" for name in names.values()), {}, scope)
    assert len(scope) == 8
    assert "math" not in scope
