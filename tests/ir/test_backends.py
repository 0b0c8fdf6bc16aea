"""Every operation gives one value in every back end, and has the derivatives that differences give."""

import itertools
import math
from xml.etree.ElementTree import Element, tostring

import libsbml
import numpy as np
import pytest
import sympy

import epidsl
from epidsl.ir.backends import table
from epidsl.ir.backends.complex_step import COMPLEX_ARRAYS
from epidsl.ir.backends.source import Lines
from epidsl.ir.derivatives import Derivative
from epidsl.ir.forms import intervals, scalars
from epidsl.ir.forms.symbolic import as_number
from epidsl.ir.operations import ARRAYS, FUNCTIONS, OPERATIONS, SYMPY
from epidsl.ir.program import Program, Stage
from epidsl.methods.discrete.source import _Pairs
from epidsl.methods.job import Watcher
from epidsl.methods.ode import solver
from epidsl.sbml import terms

VALUES = [-2.5, 0.0, 0.3, 0.875, 1.75]
operations = pytest.mark.parametrize("name", OPERATIONS)


def finite_cases(name, values=VALUES):
    with np.errstate(all="ignore"):
        rows = itertools.product(values, repeat=OPERATIONS[name].arity)
        cases = [(row, float(getattr(scalars, name)(*row))) for row in rows]
    return [
        (row, value) for row, value in cases if math.isfinite(value) and not (name in ("over", "mod") and not row[1])
    ]


def in_source(name, row):
    code = Lines("scalars")
    result = getattr(code, name)(*map(repr, row))
    scope = {"scalars": scalars}
    exec("\n".join(code.lines), scope)
    return scope[result]


def in_table(name, row):
    function = solver.load(table.values_source(), Watcher()).value.ctypes
    arrays = np.arange(3, dtype=np.uint32), np.array([*row, np.nan])
    pointers = (array.ctypes.data_as(kind) for array, kind in zip(arrays, function.argtypes[2:], strict=True))
    function(table.OPCODES[OPERATIONS[name]], len(row), *pointers)
    return arrays[1][-1]


def in_mathml(name, row):
    root = Element("math", xmlns="http://www.w3.org/1998/Math/MathML")
    root.append(terms.as_number(getattr(terms.MATHML, name)(*map(terms.number, row))).element)
    return libsbml.SBMLTransforms.evaluateASTNode(libsbml.readMathMLFromString(tostring(root, encoding="unicode")))


def in_intervals(name, row):
    low, high = getattr(intervals, name)(*((value, value) for value in row))
    assert low == high
    return low


def folded(name, row):
    program = Program()
    return program.values[getattr(program, name)(*map(program.literal, row))]


def bound(name, row):
    program = Program()
    result = getattr(program, name)(*(program.parameter(position, 1.0) for position in range(len(row))))
    return program.bind(row)[result]


BACKENDS = {
    "arrays": lambda name, row: getattr(ARRAYS, name)(*np.array(row)[:, None])[0],
    "complex arrays": lambda name, row: np.real(getattr(COMPLEX_ARRAYS, name)(*np.array(row, complex)[:, None])[0]),
    "intervals": in_intervals,
    "sympy": lambda name, row: as_number(getattr(SYMPY, name)(*(sympy.Rational(str(value)) for value in row))),
    "compensated": lambda name, row: sum(getattr(_Pairs(), name)(*((value, 0.0) for value in row))),
    "source": in_source,
    "table": in_table,
    "mathml": in_mathml,
    "folded": folded,
    "bound": bound,
}


@operations
@pytest.mark.parametrize("backend", BACKENDS)
def test_an_operation_has_one_value_in_every_back_end(name, backend):
    if backend == "mathml" and name in ("erf", "lgamma", "polygamma"):
        with pytest.raises(terms.NoMathML):
            in_mathml(name, [1.0] * OPERATIONS[name].arity)
        return
    cases = finite_cases(name)
    assert len(cases) >= 2
    for row, expected in cases:
        with np.errstate(all="ignore"):
            assert float(BACKENDS[backend](name, row)) == pytest.approx(expected, rel=1e-14, abs=1e-15), row


@pytest.mark.parametrize("method", ["exact", "tau", "ode", "sde", "langevin"])
def test_a_function_has_one_value_under_every_method(method):
    calls = {name: f"{name}({', '.join('xyz'[: operation.arity])})" for name, operation in FUNCTIONS.items()}
    lines = [f"var v_{name}\nat 1: set v_{name} = {call}" for name, call in calls.items()]
    model = epidsl.parse("\n".join(["var x = 0.75, y = 0.3, z = 2", "compartment A", "0 -> A @ 1", *lines]))
    result = model.run(method, until=2, seed=1)
    for name, operation in FUNCTIONS.items():
        expected = getattr(scalars, operation.name)(*(0.75, 0.3, 2.0)[: operation.arity])
        assert result[f"v_{name}"][0, -1] == pytest.approx(expected, rel=1e-14), name


@operations
def test_first_and_second_derivatives_equal_differences(name):
    program, step = Program(), 1e-5
    inputs = [program.input(Stage.STATE) for _ in range(OPERATIONS[name].arity)]
    value = getattr(program, name)(*inputs)
    # A product of the inputs gives the second derivative of a linear operation something to do.
    root = program.times(value, program.total(inputs))
    along = [Derivative(program, {register: program.literal(1.0)}) for register in inputs]
    pairs = [(root, first(root), k) for k, first in enumerate(along)]
    pairs += [(first, second(first), k) for _, first, _ in list(pairs) for k, second in enumerate(along)]
    rows = [row for row, _ in finite_cases(name, [0.3, 0.7, 1.75, 2.6]) if len(set(row)) == len(row)]
    if name == "polygamma":
        rows, pairs = [(0.0, 0.3), (2.0, 2.6)], [pairs[1], pairs[5]]
    assert rows
    for row in rows:
        for function, derivative, k in pairs:
            points = np.array(row)[:, None] + np.outer(np.arange(len(row)) == k, [-step, 0, step])
            values, exact = program.evaluate(ARRAYS, [function, derivative], dict(zip(inputs, points, strict=True)))
            values, exact = np.broadcast_to(values, 3), np.broadcast_to(exact, 3)
            assert exact[1] == pytest.approx((values[2] - values[0]) / (2 * step), rel=1e-6, abs=1e-8), row


@pytest.mark.parametrize(
    "backend", [scalars, intervals, ARRAYS, COMPLEX_ARRAYS, SYMPY, Program(), Lines("scalars"), terms.MATHML, _Pairs()]
)
def test_an_unknown_operation_raises(backend):
    with pytest.raises(AttributeError, match="no_such"):
        backend.no_such  # noqa: B018


def test_an_unknown_function_in_a_formula_raises():
    from epidsl.analysis.program import Evaluator as Compiled
    from epidsl.analysis.program import UnknownFunction

    with pytest.raises(UnknownFunction, match="besselj"):
        Compiled([sympy.besselj(0, sympy.Symbol("x"))])
